//! What the daemon and its clients agree on: the messages of `cache.proto`, the fixed limits of a
//! request, and the spelling of an address and of a file of tokens.
//!
//! This crate is internal. `cache.proto` is the stable interface: generate your own code from it.

mod address;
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
