//! The eviction policies, which choose the entry to evict when a new one needs room.
//!
//! A policy sees entries only through [`Entries`], so the same code orders the blocks of the arena
//! and the objects of a [`Simulation`].
//!
//! | module | job |
//! |---|---|
//! | `lru` | evicts the least recently used entry |
//! | `adaptive` | evicts the entry that saves the least load time for its size |
//! | `simulation` | runs a policy on keys and sizes alone, for the miss-ratio curve and for traces |

mod adaptive;
mod lru;
mod simulation;

use std::time::Duration;

use epg_cache_arena::{Function, Offset};

pub use self::simulation::{Object, Simulation};
use self::{adaptive::Adaptive, lru::Lru};
use super::list::Links;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// Evicts the least recently used entry.
    Lru,
    /// Evicts the entry that saves the least load time for its size.
    Adaptive,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Adaptive => "adaptive",
        }
    }

    /// The memory that the policy needs outside the entries, in a cache of this size.
    pub(super) fn overhead_bytes(self, capacity_bytes: u64) -> u64 {
        match self {
            Self::Lru => 0,
            Self::Adaptive => adaptive::overhead_bytes(capacity_bytes),
        }
    }

    /// Creates the policy's state, which may use `overhead_bytes` of memory outside the entries.
    pub(super) fn build<E: Entries>(
        self,
        capacity_bytes: u64,
        overhead_bytes: u64,
    ) -> Box<dyn Eviction<E>> {
        match self {
            Self::Lru => Box::new(Lru::default()),
            Self::Adaptive => Box::new(Adaptive::new(capacity_bytes, overhead_bytes)),
        }
    }
}

/// Why an entry is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RemovalReason {
    Replaced,
    Evicted,
    Expired,
    Invalidated,
}

/// What a policy can find out about an entry.
#[derive(Debug, Clone, Copy)]
pub struct EntryInfo {
    /// The hash of the entry's key.
    pub hash: u32,
    pub function: Function,
    pub bytes: u64,
    /// How much of the capacity the entry uses. This exceeds `bytes` for a sampled entry that
    /// represents other entries too.
    pub charged_bytes: u64,
}

/// How many bits a policy may store with each entry, in addition to the entry's list links.
pub const POLICY_BITS: u32 = 29;

/// What a policy knows of an entry besides its place in the order. The state file stores it, and
/// may bring it to another policy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rank(pub Option<u32>);

pub trait Entries: Links {
    fn info(&self, at: Offset) -> EntryInfo;
    fn policy_bits(&self, at: Offset) -> u32;
    fn set_policy_bits(&mut self, at: Offset, policy_bits: u32);
}

/// The interface of an eviction policy. Every call but `ranked` takes a bounded time, however many
/// entries there are.
pub trait Eviction<E>: Send {
    /// Adds a new entry. `load_time` is how long its value took to load, if that is known.
    fn insert(&mut self, entries: &mut E, at: Offset, load_time: Option<Duration>);

    fn hit(&mut self, entries: &mut E, at: Offset);

    /// Moves an entry to the back of the eviction order, without counting a read.
    fn defer_eviction(&mut self, entries: &mut E, at: Offset);

    /// Tells the policy that an entry was moved to this offset, with its links and its policy bits.
    fn moved(&mut self, entries: &mut E, to: Offset);

    fn remove(&mut self, entries: &mut E, at: Offset, reason: RemovalReason);

    /// The entry to evict next.
    fn victim(&self) -> Option<Offset>;

    /// Lists the entries in reverse eviction order.
    fn ranked(&self, entries: &E) -> Vec<(Offset, Rank)>;

    /// Adds an entry from such a list. It is evicted before those that were restored earlier.
    fn restore(&mut self, entries: &mut E, at: Offset, rank: Rank);

    /// Checks the policy's structures, and returns the entries in reverse eviction order.
    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset>;
}
