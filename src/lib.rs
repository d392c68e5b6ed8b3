//! The daemon and the commands of epg-cache.
//!
//! This library is internal: it exists for the binary, its tests and the benchmarks. Programs that
//! use the cache depend on `epg-cache-client`.
//!
//! Imports run one way: `cli` → `server` → `feed` → `hub` → `engine` → the `arena` crate. `cli` also
//! starts `media`, which knows nothing of those and shares `net` and `config` with them.

pub mod cli;
pub mod config;
pub mod engine;
pub mod feed;
mod hub;
mod log;
pub mod media;
mod net;
pub mod server;
