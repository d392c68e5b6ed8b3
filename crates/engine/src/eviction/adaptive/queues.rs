//! Finds the entry whose time runs out first, without the cost of a binary heap.
//!
//! An entry's *eviction time* is the time when it was last stored or hit, plus its priority.
//! Priorities are rounded to classes, each about a fifth higher than the one before. The entries of
//! one class have the same priority, so their eviction times are in the order of their arrival.
//! Each class is therefore a FIFO queue, and only the oldest entries of the queues need comparing.
//!
//! Time is virtual, like GreedyDual's inflation value. It advances only when an entry is evicted,
//! and then only to the earliest eviction time. So no entry's age exceeds its priority. Each class
//! measures time in a unit in which its priority is under 256, so eight bits are enough to record
//! when an entry joined its queue.

use std::{cmp::Reverse, iter};

use epg_cache_arena::Offset;

use super::policy_bits::{CLASSES, PolicyBits};
use crate::{eviction::Entries, list::List};

pub const CLASSES_PER_DOUBLING: u8 = 4;
/// The priorities of the four classes within one doubling. The unit of time doubles with every four
/// classes, so the same numbers serve for all of them.
const PRIORITIES: [u8; CLASSES_PER_DOUBLING as usize] = [128, 152, 181, 215];

/// The virtual time, which is wide enough never to wrap around.
type Time = u128;

/// A class's priority, in its own unit of time.
fn priority(class: u8) -> u8 {
    PRIORITIES[usize::from(class % CLASSES_PER_DOUBLING)]
}

pub struct Queues {
    lists: [List; CLASSES],
    /// The eviction time of each queue's oldest entry.
    eviction_times: [Time; CLASSES],
    /// A bit for each queue that is not empty.
    in_use: u128,
    /// The class with the earliest of those eviction times, unless all the queues are empty.
    first: u8,
    now: Time,
}

impl Default for Queues {
    fn default() -> Self {
        Self { lists: [List::default(); _], eviction_times: [0; _], in_use: 0, first: 0, now: 0 }
    }
}

impl Queues {
    /// Rounds a level to the nearest class that exists.
    pub fn class_near(level: f32) -> u8 {
        ((level + 0.5) as u8).min(CLASSES as u8 - 1)
    }

    pub fn highest_class(&self) -> u8 {
        self.in_use.checked_ilog2().unwrap_or(0) as u8
    }

    pub fn victim(&self) -> Option<Offset> {
        self.lists[usize::from(self.first)].last()
    }

    /// Advances the virtual time to the earliest eviction time.
    pub fn advance_to_victim(&mut self) {
        self.now = self.now.max(self.eviction_times[usize::from(self.first)]);
    }

    /// Adds an entry to the queue of `bits.class`, and stores its bits with the current time.
    pub fn push(&mut self, entries: &mut impl Entries, at: Offset, bits: PolicyBits) {
        let class = bits.class;
        PolicyBits { queued_at: (self.now >> (class / CLASSES_PER_DOUBLING)) as u8, ..bits }
            .store(entries, at);
        self.lists[usize::from(class)].push_first(entries, at);
        if self.in_use >> class & 1 == 0 {
            self.update_oldest(entries, class);
        }
    }

    /// Adds an entry as the oldest of its class. Its age is as given, as far as the order allows.
    pub fn push_oldest(
        &mut self,
        entries: &mut impl Entries,
        at: Offset,
        bits: PolicyBits,
        age: u8,
    ) {
        let (class, list) = (bits.class, self.lists[usize::from(bits.class)]);
        let oldest_age =
            list.last().map_or(0, |oldest| self.age(PolicyBits::load(entries, oldest)));
        let age = age.min(priority(class) - 1).max(oldest_age);
        let queued_at = ((self.now >> (class / CLASSES_PER_DOUBLING)) as u8).wrapping_sub(age);
        PolicyBits { queued_at, ..bits }.store(entries, at);
        self.lists[usize::from(class)].push_last(entries, at);
        self.update_oldest(entries, class);
    }

    /// The time since an entry joined its queue, in its class's unit.
    pub fn age(&self, PolicyBits { class, queued_at, .. }: PolicyBits) -> u8 {
        ((self.now >> (class / CLASSES_PER_DOUBLING)) as u8).wrapping_sub(queued_at)
    }

    /// Lists the entries with the latest eviction time first.
    pub fn ordered(&self, entries: &impl Entries) -> Vec<Offset> {
        let mut all = Vec::from_iter(self.lists.iter().rev().flat_map(|list| list.iter(entries)));
        all.sort_by_key(|&at| Reverse(self.eviction_time(PolicyBits::load(entries, at))));
        all
    }

    pub fn remove(&mut self, entries: &mut impl Entries, at: Offset) {
        let class = PolicyBits::load(entries, at).class;
        let list = &mut self.lists[usize::from(class)];
        let was_oldest = list.last() == Some(at);
        list.remove(entries, at);
        if was_oldest {
            self.update_oldest(entries, class);
        }
    }

    pub fn relink(&mut self, entries: &mut impl Entries, at: Offset) {
        self.lists[usize::from(PolicyBits::load(entries, at).class)].relink(entries, at);
    }

    fn eviction_time(&self, bits: PolicyBits) -> Time {
        let log2_unit = bits.class / CLASSES_PER_DOUBLING;
        let (now, priority) = (self.now >> log2_unit, Time::from(priority(bits.class)));
        (now + priority - Time::from(self.age(bits))) << log2_unit
    }

    /// Updates `in_use`, `eviction_times` and `first` after a queue's oldest entry has changed.
    fn update_oldest(&mut self, entries: &impl Entries, class: u8) {
        self.in_use &= !(1 << class);
        if let Some(oldest) = self.lists[usize::from(class)].last() {
            self.in_use |= 1 << class;
            self.eviction_times[usize::from(class)] =
                self.eviction_time(PolicyBits::load(entries, oldest));
        }
        let masks = iter::successors(Some(self.in_use), |&mask| Some(mask & mask.checked_sub(1)?));
        let classes = masks.take_while(|&mask| mask != 0).map(|mask| mask.trailing_zeros() as u8);
        self.first =
            classes.min_by_key(|&class| self.eviction_times[usize::from(class)]).unwrap_or(0);
    }

    /// Checks the queues, and returns the entries with the latest eviction time first.
    #[cfg(test)]
    pub fn validate(&self, entries: &impl Entries) -> Vec<Offset> {
        let eviction_time = |&at: &Offset| self.eviction_time(PolicyBits::load(entries, at));
        for (class, list) in self.lists.iter().enumerate().rev() {
            let queue = list.validate(entries);
            assert_eq!(self.in_use >> class & 1 == 0, queue.is_empty());
            assert!(
                queue.iter().all(|&at| usize::from(PolicyBits::load(entries, at).class) == class)
            );
            assert!(queue.iter().rev().map(eviction_time).is_sorted());
            assert!(
                queue
                    .last()
                    .is_none_or(|oldest| eviction_time(oldest) == self.eviction_times[class])
            );
        }
        let all = self.ordered(entries);
        assert_eq!(all.last().copied(), self.victim());
        assert!(all.last().is_none_or(|victim| eviction_time(victim) >= self.now));
        all
    }
}
