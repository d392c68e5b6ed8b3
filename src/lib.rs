//! The daemon and the commands of epg-cache.
//!
//! This library is internal: it exists for the binary, its tests and the benchmarks. Programs that
//! use the cache depend on `epg-cache-client`.
//!
//! Imports run one way: `cli` → `server` → `feed` → `cache` → `engine` → the `arena` crate. `cli` also
//! starts `media`, which knows nothing of those and shares `net` and `config` with them.

pub mod cli;
pub mod config;
mod log;
pub mod server;
