//! Which entry makes room for a new one.
//!
//! A policy sees entries only through [`Entries`], so the same code orders the blocks of the arena
//! and the objects of a [`Simulation`].

mod adaptive;
mod lru;
mod simulation;

use std::time::Duration;

use epg_cache_arena::{Clock, Function, Offset, Segment, Stamp, Validity};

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

    /// What it keeps outside the entries, in a cache of this size.
    pub(super) fn own_bytes(self, capacity_bytes: u64) -> u64 {
        match self {
            Self::Lru => 0,
            Self::Adaptive => adaptive::own_bytes(capacity_bytes),
        }
    }

    /// `own_bytes` is what it may take outside the entries.
    pub(super) fn start<E: Entries>(
        self,
        capacity_bytes: u64,
        own_bytes: u64,
    ) -> Box<dyn Eviction<E>> {
        match self {
            Self::Lru => Box::new(Lru::default()),
            Self::Adaptive => Box::new(Adaptive::new(capacity_bytes, own_bytes)),
        }
    }
}

/// Why an entry goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Replaced,
    Evicted,
    Expired,
    Invalidated,
}

impl Loss {
    /// What an entry has died of; `None` if it is still good.
    pub(super) fn of(
        validity: &Validity,
        stamps: impl Iterator<Item = Stamp>,
        segment: &Segment,
        clock: &impl Clock,
    ) -> Option<Self> {
        if segment.is_invalidated(validity, stamps) {
            return Some(Self::Invalidated);
        }
        validity.expiry?.has_passed(clock.now(), clock).then_some(Self::Expired)
    }
}

/// What a policy may know of an entry.
#[derive(Debug, Clone, Copy)]
pub struct Profile {
    /// Of its key.
    pub hash: u32,
    pub function: Function,
    pub bytes: u64,
    /// What it takes of the capacity: more than `bytes` if it is a sample that stands for others too.
    pub room_bytes: u64,
}

/// The bits that a policy may keep with each entry, beside its links.
pub const BADGE_BITS: u32 = 29;

pub trait Entries: Links {
    fn profile(&self, at: Offset) -> Profile;
    fn badge(&self, at: Offset) -> u32;
    fn set_badge(&mut self, at: Offset, badge: u32);
}

/// An order of entries. Every call takes a bounded time, however many there are.
pub trait Eviction<E>: Send {
    /// `load` is how long the value took to make, if that is known.
    fn insert(&mut self, entries: &mut E, at: Offset, load: Option<Duration>);

    fn hit(&mut self, entries: &mut E, at: Offset);

    /// Makes an entry the last to go, though nobody has read it.
    fn spare(&mut self, entries: &mut E, at: Offset);

    /// An entry has moved here, with its links and its badge.
    fn moved(&mut self, entries: &mut E, to: Offset);

    fn remove(&mut self, entries: &mut E, at: Offset, loss: Loss);

    /// The next to go.
    fn victim(&self) -> Option<Offset>;

    /// Checks its structures, and returns the entries with the last to go first.
    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset>;
}
