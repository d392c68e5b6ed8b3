//! What the daemon and the video cache share: sockets, TLS, tokens, metrics and warnings.

mod access;
pub mod admins;
mod listener;
mod scrape;
mod warnings;

use std::time::Duration;

pub use self::{
    access::{
        Access, AccessError, AccessFiles, Certificates, Credential, Denied, Protocol, Role, Stream,
        trusted_roots,
    },
    listener::{Admission, BindError, Listener, Places, Shutdown, Socket, origin},
    scrape::Scrape,
    warnings::Warnings,
};

/// How long a peer may stall in the middle of something.
pub const STALL: Duration = Duration::from_secs(10);
