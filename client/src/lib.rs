//! The Rust client of epg-cache.
//!
//! On the daemon's host a hit is copied straight from shared memory, with no system call and no
//! lock. Elsewhere the same calls go over one gRPC stream. The client connects, attaches and
//! reconnects by itself, and while the daemon is away every read is a prompt miss.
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

mod admin;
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
mod process;
mod stats;

pub use admin::Invalidation;
pub use client::{Client, Lookup};
pub use connection::Status;
pub use entry::{Entry, PutOutcome, Ticket};
pub use epg_cache_proto::DEFAULT_ADDRESS;
pub use error::Error;
pub use key::{Key, KeyBuilder};
pub use options::Options;
pub use stats::{Feed, FunctionUsage, Member, Memory, Sizing, SizingPoint, Stats, Usage};
