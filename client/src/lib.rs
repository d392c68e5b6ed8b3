//! The Rust client of epg-cache.
//!
//! On the daemon's host, a hit is a *direct read*: the value is copied straight from shared memory,
//! with no system call and no lock. On other hosts the same calls go over one connection. The
//! client connects, maps the shared memory and reconnects by itself. While the daemon is
//! unavailable, every read misses at once.
//!
//! ```no_run
//! use epg_cache_client::{Client, Entry, Key};
//!
//! # async fn query(_: &str) -> std::io::Result<Vec<u8>> { Ok(vec![]) }
//! # async fn page() -> Result<(), Box<dyn std::error::Error>> {
//! let cache = Client::connect("127.0.0.1:7411").await?;
//! let key = Key::builder(1, 2).param("channel", "bbc1").param("hour", 20).build();
//! let rows = cache
//!     .get_or_load(&key, async || query("bbc1").await.map(|rows| Entry::new(rows).table("programme")))
//!     .await?;
//! # Ok(()) }
//! ```
//!
//! [`Client`] needs a Tokio runtime. [`blocking::Client`] has the same calls and needs none.
//!
//! # Terms
//!
//! - A [`Ticket`] records the moment before a query. The daemon refuses a put that carries one if
//!   the entry has been invalidated since, so a slow query cannot cache stale rows.
//! - A *lease* makes one caller load a missing key, while the other callers wait for its value.
//! - An entry's *grace* keeps its *previous value* after a database change or its expiry, for the
//!   callers of [`Client::accept_previous`].
//! - A *fleet* is a group of daemons that share their invalidations.
//!
//! [`Client::get_or_load`] handles the ticket and the lease for you.
//!
//! # Source layout
//!
//! | module | job |
//! |---|---|
//! | `client`, `load`, `admin` | The async client: plain reads and writes, `get_or_load`, and admin calls. |
//! | `batch` | Plain reads of many keys. |
//! | `previous` | `get_or_load` for callers that accept the previous value. |
//! | `blocking`, `process` | The blocking client, and its background thread in each process. |
//! | `key`, `entry`, `values`, `rows`, `options`, `stats`, `error` | The types that calls take and return. |
//! | `connection` | The connections, the shared-memory mapping, and reconnection. |
//! | `binding` | The unstable interface that the C and Python wrappers use. |

mod admin;
mod batch;
#[doc(hidden)]
pub mod binding;
pub mod blocking;
mod client;
mod connection;
mod entry;
mod error;
mod key;
mod load;
mod options;
mod previous;
mod process;
mod rows;
mod stats;
mod values;

pub use admin::Invalidation;
pub use client::{Client, Lookup};
pub use connection::Status;
pub use entry::{Entry, PutOutcome, Ticket};
pub use epg_cache_proto::DEFAULT_ADDRESS;
pub use error::Error;
pub use key::{Key, KeyBuilder};
pub use options::Options;
pub use previous::{AcceptPrevious, Loaded};
pub use rows::{Rows, TableConfig};
pub use stats::{
    Feed, FunctionUsage, Import, Member, Memory, Sizing, SizingPoint, Stats, TableUsage, Usage,
};
pub use values::Values;
