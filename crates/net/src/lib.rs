//! What the daemon, its feeds and the video cache share: sockets, TLS, tokens, metrics and warnings.

mod access;
pub mod admins;
pub mod budget;
mod file;
mod listener;
pub mod pem;
mod scrape;
mod shutdown;
mod socket_file;
mod warnings;

use std::time::Duration;

pub use self::{
    access::{
        Access, AccessError, AccessFiles, Certificates, Credential, Denied, Protocol, Role, Stream,
    },
    file::{FileError, read_bytes, read_text},
    listener::{Admission, BindError, ConnectionLimit, Listener, Socket, peer_name},
    scrape::Scrape,
    shutdown::Shutdown,
    warnings::Warnings,
};

/// How long a peer may stall in the middle of something.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
