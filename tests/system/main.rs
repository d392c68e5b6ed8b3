//! The real binary, real clients and real processes. Tests marked `ignore` need something beyond
//! Rust, and `scripts/test` runs them.

mod bad_input;
mod checker;
mod commands;
mod crashes;
mod feeds;
mod fleet;
mod floods;
mod harness;
mod late_puts;
mod loading;
mod log;
mod memcached;
mod old_data;
mod overload;
mod protocol;
mod readers;
mod starting;
mod values;
