//! The video cache: an HTTP caching proxy that stores an origin's files in chunks, in memory and on
//! disk.
//!
//! A *file* is one version of the resource at a URL. Its chunks are stored under an id that no
//! other version ever has, and every response from the origin is checked against that version, so
//! two versions cannot mix. A *title* is a file, or the segments of one playlist. A *target* is the
//! path and query of a URL, and is the cache key. A *head* is the headers of the origin's response.
//!
//! | module | job |
//! |---|---|
//! | `settings`, `server`, `admin` | the options, the listening ports, and `PURGE` and `/metrics` |
//! | `respond` | answers a viewer's request, from its headers to the last byte |
//! | `lookup`, `catalog`, `playlists`, `file` | find the current version of a target, and its title |
//! | `reader` | reads a file's chunks from memory, the disk or the origin |
//! | `fetch`, `in_flight`, `fetcher` | fetch each chunk once, and share its bytes as they arrive |
//! | `prefetch` | fetches chunks ahead of a viewer when the origin is slow |
//! | `cache`, `metrics` | the state and the counters that all tasks share |
//! | `origin`, `disk` | the HTTP client for the origin, and the disk tier |
//! | `http`, `formats`, `policy` | logic with no I/O: HTTP's rules, playlists and containers, and eviction |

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

/// The size of a chunk. Changing it changes the on-disk format.
pub const CHUNK_BYTES: u64 = 256 << 10;
pub const DEFAULT_HOT_TITLES: usize = 20;
/// The default period over which viewings are counted. It is a whole day, so that the evening peak
/// does not look like a trend.
pub const DEFAULT_PERIOD: Duration = Duration::from_secs(86_400);
