//! What the daemon and its clients must agree on: the messages of `cache.proto`, the fixed limits
//! on a request, and the syntax of addresses and token files.
//!
//! This crate is internal. `cache.proto` is the stable interface: generate your own code from it.
//!
//! | module | job |
//! |---|---|
//! | `generated` | The messages and the gRPC client, generated from `cache.proto` by `build.rs`. |
//! | `limits` | The limits on a request, and the checks that both sides run. |
//! | `framing` | The plain frames in which our own clients carry the `Pipeline`. |
//! | `address` | Parses `HOST:PORT` and `unix:PATH`. |
//! | `tokens` | Parses a file of bearer tokens. |

mod address;
pub mod framing;
pub mod limits;
pub mod tokens;

pub use address::{Address, AddressError, DEFAULT_ADDRESS};
pub use generated::*;

mod generated {
    tonic::include_proto!("epgcache.v1");
}

/// The full name of the service, as routes and health checks spell it.
pub const SERVICE_NAME: &str = "epgcache.v1.Cache";

/// The encoded descriptors of `cache.proto`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
