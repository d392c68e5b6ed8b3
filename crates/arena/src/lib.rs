//! The shared segments of epg-cache: their layout, and the one read routine that the daemon and
//! every direct reader use.
//!
//! This crate is internal. Neither its API nor the layout is stable: a client that meets another
//! [`LAYOUT_VERSION`] uses gRPC. It holds all `unsafe` code but the C boundary, behind a safe API.
//!
//! | module | job |
//! |---|---|
//! | `layout`, `entry` | what lies where in the main segment, and in a block |
//! | `read`, `write` | the two sides of the version protocol |
//! | `hints` | the second segment, where readers leave recency and counts |
//! | `key`, `ticket`, `clock` | values that both sides must compute alike |
//! | `words` | memory as atomic words, and copies to and from it |
//! | `shm`, `sigbus`, `signals`, `fork`, `allocator` | the operating system |

mod allocator;
mod clock;
mod entry;
mod hints;
mod key;
mod layout;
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
pub use clock::{Clock, Expiry, Moment, SystemClock};
pub use entry::{BLOCK_LINKS_WORD, BLOCK_TAG_WORD, CasId, Entry, ItemMeta, NewEntry, Validity};
#[cfg(not(loom))]
pub use fork::fork_generation;
pub use hints::{DirectCounts, Hint, HintCollector, HintWriter, Hits, Stripe};
pub use key::{Function, KeyHash, KeyRef};
pub use layout::{Bucket, Geometry, LAYOUT_VERSION, MAX_CHAIN, MAX_SEGMENT_BYTES, Offset, Stamp};
pub use read::{Read, Segment, Sink};
#[cfg(not(loom))]
pub use signals::without_signals;
pub use ticket::{InstanceId, LeaseId, MalformedTicket, Tick, Ticket};
pub use write::Writer;

/// How far ahead a daemon sets the deadline that says that it lives. A successor holds back its
/// answers to invalidations for as long, since readers of the old segment cannot hear of them.
pub const LIVENESS: std::time::Duration = std::time::Duration::from_secs(1);
