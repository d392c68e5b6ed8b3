//! System tests, which use the real binary, real clients and real processes. Tests marked `ignore`
//! need something beyond Rust, such as a database server, and `scripts/test` runs them.
//!
//! Shared code:
//!
//! - `harness`: starts daemons and connects clients to them.
//! - `checker`: the staleness checker, which `feeds` and `fleet` run.
//!
//! Tests:
//!
//! - `background_puts`: the puts that `get_or_load` does not wait for.
//! - `bad_input`: requests that are invalid or past a limit.
//! - `commands`: the command-line tools.
//! - `crashes`: clients of a dead or frozen daemon.
//! - `feeds`: following real databases.
//! - `fleet`: sharing invalidations through Redis.
//! - `floods`: HTTP/2 clients that stall, flood or send corrupt messages.
//! - `frames`: the plain framing, as the daemon sees it.
//! - `loading`: leases, which let many callers share one load.
//! - `log`: a log that nobody reads.
//! - `long_loads`: leases that are renewed while their loader lives.
//! - `memcached`: the memcached port.
//! - `overload`: the limits on connections, calls and waiters.
//! - `previous`: the previous value during an entry's grace.
//! - `protocol`: the gRPC API, through a generated client.
//! - `readers`: direct reads from other processes.
//! - `stale_data`: invalidation, tickets and expiry.
//! - `starting`: start-up, options and shutdown.
//! - `transports`: our client over plain frames, and its fallback to gRPC.
//! - `values`: keys, value sizes and statistics.
//! - `warm_restart`: the state file, with no database.

mod background_puts;
mod bad_input;
mod checker;
mod commands;
mod crashes;
mod feeds;
mod fleet;
mod floods;
mod frames;
mod harness;
mod loading;
mod log;
mod long_loads;
mod memcached;
mod overload;
mod previous;
mod protocol;
mod readers;
mod stale_data;
mod starting;
mod transports;
mod values;
mod warm_restart;
