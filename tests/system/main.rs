//! The real binary, real clients and real processes. Tests marked `ignore` need something beyond
//! Rust, and `scripts/test` runs them.

mod background_puts;
mod bad_input;
mod checker;
mod commands;
mod crashes;
mod feeds;
mod fleet;
mod floods;
mod harness;
mod loading;
mod log;
mod memcached;
mod overload;
mod protocol;
mod readers;
mod stale_data;
mod starting;
mod values;
