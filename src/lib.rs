//! The `epg-cache` program: the cache daemon, the commands that talk to it, and the command that
//! starts the video cache. This package reads options and speaks the network protocols. The caching
//! itself is done by the crates under `crates/`.
//!
//! This library is internal: it exists for the binary, its tests and the benchmarks. Programs that
//! use the cache depend on `epg-cache-client`.
//!
//! | module | job |
//! |---|---|
//! | `cli` | parses the command line, runs a command, and chooses the exit code |
//! | `config` | the options of `serve` and `media`, from flags, environment variables and a TOML file |
//! | `log` | writes the log to standard error without blocking on its reader |
//! | `server` | the daemon: its start and stop, and its gRPC, memcached and HTTP ports |
//!
//! Imports run in one direction:
//!
//! - `cli` imports `server`.
//! - `server` and `epg-cache-feed` import `epg-cache-cache`, which imports `epg-cache-engine`,
//!   which imports `epg-cache-arena`. `server` also starts the feeds.
//! - `epg-cache-net` is shared by `server`, the feeds and `epg-cache-media`, the video cache, which
//!   `cli` starts.
//!
//! This package has no dependency on `epg-cache-engine`, so it can reach the engine only through
//! `epg-cache-cache`.

pub mod cli;
pub mod config;
mod log;
pub mod server;
