//! The networking code that the daemon, its feeds and the video cache share: listening sockets,
//! TLS, tokens, limits on connections and memory, metrics and warnings. It knows nothing about
//! caching.
//!
//! | module | job |
//! |---|---|
//! | `listener`, `socket_file` | accept TCP and Unix connections, up to a limit |
//! | `unix_stream` | an accepted Unix socket that causes no needless wake-ups |
//! | `access` | checks tokens and performs TLS handshakes, from files that can be reloaded |
//! | `admin_auth` | checks that an HTTP request comes from an admin |
//! | `budget` | limits the memory of messages in flight |
//! | `file`, `pem` | read small files of settings, tokens, certificates and keys |
//! | `scrape` | renders metrics for Prometheus |
//! | `shutdown` | stops tasks gracefully |
//! | `warnings` | logs warnings, with a rate limit |

mod access;
pub mod admin_auth;
pub mod budget;
mod file;
mod listener;
pub mod pem;
mod scrape;
mod shutdown;
mod socket_file;
mod unix_stream;
mod warnings;

use std::time::Duration;

pub use self::{
    access::{
        Access, AccessError, AccessFiles, Certificates, Denied, Protocol, Role, Stream, TokenDigest,
    },
    file::{FileError, read_bytes, read_text},
    listener::{Admission, BindError, ConnectionLimit, Listener, Socket, peer_name},
    scrape::Scrape,
    shutdown::Shutdown,
    unix_stream::UnixStream,
    warnings::Warnings,
};

/// How long a peer may stall in the middle of an operation, such as a handshake or a message.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
