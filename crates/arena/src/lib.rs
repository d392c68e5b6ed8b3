//! The shared-memory segments of epg-cache: their layout, and the lock-free read routine that both
//! the daemon and direct readers use.
//!
//! There are two segments. The main segment holds the index and the entries, and only the daemon
//! writes to it. In the hint segment, direct readers record their hits and misses.
//!
//! This crate is internal. Neither its API nor the layout is stable: a client that finds a
//! different [`LAYOUT_VERSION`] falls back to gRPC. All of the project's `unsafe` code, except for
//! the C library's, is here, behind a safe API.
//!
//! | module | job |
//! |---|---|
//! | `layout`, `entry` | The layout of the main segment, and of an entry in its block. |
//! | `read`, `write` | The two sides of the version protocol, which is a seqlock for each bucket. |
//! | `prefetch` | Overlaps the waits for memory of a batch's reads. |
//! | `hints` | The hint segment, where direct readers record recency and counts. |
//! | `key`, `ticket`, `clock` | Hashes, tickets and times, which the daemon and readers must compute identically. |
//! | `words` | Memory as atomic words, and copies to and from it. |
//! | `shm` | Creates, maps and removes the segments' files in `/dev/shm`. |
//! | `sigbus` | Keeps a process alive when a mapped file is truncated. |
//! | `signals`, `fork` | Signal masks and fork detection, for the client's background thread. |
//! | `allocator` | Tunes glibc's allocator for the daemon. |
//! | `loom_tests` | Model-checks the version protocol. |

mod allocator;
mod clock;
mod entry;
mod hints;
mod key;
mod layout;
mod prefetch;
mod read;
mod ticket;
mod words;
mod write;

#[cfg(not(loom))]
mod fork;
#[cfg(not(loom))]
pub mod shm;
#[cfg(not(loom))]
mod sigbus;
#[cfg(not(loom))]
mod signals;

#[cfg(all(test, loom))]
mod loom_tests;

pub use allocator::return_large_buffers_to_os;
pub use clock::{BatchClock, Clock, Expiry, Moment, Reading, SystemClock};
pub use entry::{
    BLOCK_LINKS_WORD, BLOCK_TAG_WORD, CasId, Entry, ItemMeta, NewEntry, Trailer, Validity,
};
#[cfg(not(loom))]
pub use fork::fork_generation;
pub use hints::{DirectCounts, Hint, HintCollector, HintWriter, Hits, Stripe};
pub use key::{Function, HashedKey, KeyHash, KeyRef};
pub use layout::{Bucket, Geometry, LAYOUT_VERSION, MAX_CHAIN, MAX_SEGMENT_BYTES, Offset, Stamp};
pub use prefetch::{PREFETCHED_KEYS, Prefetch};
pub use read::{Read, Segment, Sink};
#[cfg(not(loom))]
pub use signals::without_signals;
pub use ticket::{InstanceId, LeaseId, MalformedTicket, Tick, Ticket};
pub use words::prefetch_value;
pub use write::Writer;

/// How far ahead a daemon sets its liveness deadline. A new daemon waits this long before it
/// confirms any invalidation, because readers that still map its predecessor's segment cannot see
/// new invalidations.
pub const LIVENESS_PERIOD: std::time::Duration = std::time::Duration::from_secs(1);
