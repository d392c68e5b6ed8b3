//! The video edge cache: an HTTP proxy that keeps an origin's files in chunks.
//!
//! A *file* is one version of what a URL names. Its chunks are kept under an id that no other version
//! ever has, and each answer of the origin is checked against it, so versions cannot mix. A *title* is
//! a file, or the segments of one playlist.
//!
//! | module | job |
//! |---|---|
//! | `settings`, `server`, `admin` | the options, the ports, and `PURGE` and metrics |
//! | `respond` | a viewer's request, from its head to the last byte |
//! | `lookup`, `catalog`, `playlists`, `file` | which version a URL names now |
//! | `chunks`, `fetch`, `ahead` | getting a chunk: from the tiers, from the origin, and before it is asked for |
//! | `edge`, `fetcher`, `flight` | what those share |
//! | `origin`, `disk` | the I/O |
//! | `http`, `formats`, `policy` | the rules of HTTP, of playlists and containers, and of what to keep |

mod admin;
mod cache;
mod catalog;
mod disk;
mod fetch;
mod fetcher;
mod file;
mod formats;
mod http;
mod in_flight;
mod lookup;
mod metrics;
mod origin;
mod playlists;
pub mod policy;
mod prefetch;
mod reader;
mod respond;
mod server;
mod settings;

use std::time::Duration;

pub use self::{
    server::{Proxy, StartError},
    settings::{DiskSettings, OriginUrl, Settings},
};

/// A part of the disk's format.
pub const CHUNK_BYTES: u64 = 256 << 10;
pub const DEFAULT_HOT_TITLES: usize = 20;
/// A whole day, so that the evening peak does not look like a trend.
pub const DEFAULT_PERIOD: Duration = Duration::from_secs(86_400);
