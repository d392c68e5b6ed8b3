//! Whose term ends first, with no heap.
//!
//! PutOptions come in classes, each a fifth longer than the one before. Within a class they end in the
//! order in which they began, so a class is a queue, and only the queues' ends are compared.
//!
//! Time passes only when an entry is evicted, and then up to the first end of a term. So no entry is
//! older than its term, and eight bits say when it began.

use std::iter;

use epg_cache_arena::Offset;

use super::policy_bits::{Badge, CLASSES};
use crate::{eviction::Entries, list::List};

pub const CLASSES_IN_AN_OCTAVE: u8 = 4;
/// The terms of an octave's classes, in that octave's unit of time.
const TERMS: [u8; CLASSES_IN_AN_OCTAVE as usize] = [128, 152, 181, 215];

/// Wide enough never to wrap.
type Time = u128;

pub struct Queues {
    lists: [List; CLASSES],
    /// When the term of each queue's oldest entry ends.
    ends: [Time; CLASSES],
    in_use: u128,
    /// The class with the least of those ends, if any is in use.
    first: u8,
    now: Time,
}

impl Default for Queues {
    fn default() -> Self {
        Self { lists: [List::default(); _], ends: [0; _], in_use: 0, first: 0, now: 0 }
    }
}

impl Queues {
    pub fn class_near(level: f32) -> u8 {
        ((level + 0.5) as u8).min(CLASSES as u8 - 1)
    }

    pub fn highest_class(&self) -> u8 {
        self.in_use.checked_ilog2().unwrap_or(0) as u8
    }

    pub fn first_to_end(&self) -> Option<Offset> {
        self.lists[usize::from(self.first)].last()
    }

    pub fn end_first_term(&mut self) {
        self.now = self.now.max(self.ends[usize::from(self.first)]);
    }

    /// Begins a term of the badge's class.
    pub fn push(&mut self, entries: &mut impl Entries, at: Offset, badge: Badge) {
        let class = badge.class;
        Badge { began: (self.now >> (class / CLASSES_IN_AN_OCTAVE)) as u8, ..badge }
            .pin(entries, at);
        self.lists[usize::from(class)].push_first(entries, at);
        if self.in_use >> class & 1 == 0 {
            self.note_new_end(entries, class);
        }
    }

    pub fn remove(&mut self, entries: &mut impl Entries, at: Offset) {
        let class = Badge::of(entries, at).class;
        let list = &mut self.lists[usize::from(class)];
        let was_oldest = list.last() == Some(at);
        list.remove(entries, at);
        if was_oldest {
            self.note_new_end(entries, class);
        }
    }

    pub fn adopt(&mut self, entries: &mut impl Entries, at: Offset) {
        self.lists[usize::from(Badge::of(entries, at).class)].adopt(entries, at);
    }

    fn end_of(&self, Badge { class, began, .. }: Badge) -> Time {
        let octave = class / CLASSES_IN_AN_OCTAVE;
        let (now, term) = (self.now >> octave, TERMS[usize::from(class % CLASSES_IN_AN_OCTAVE)]);
        (now - Time::from((now as u8).wrapping_sub(began)) + Time::from(term)) << octave
    }

    fn note_new_end(&mut self, entries: &impl Entries, class: u8) {
        self.in_use &= !(1 << class);
        if let Some(oldest) = self.lists[usize::from(class)].last() {
            self.in_use |= 1 << class;
            self.ends[usize::from(class)] = self.end_of(Badge::of(entries, oldest));
        }
        let rests = iter::successors(Some(self.in_use), |&bits| Some(bits & bits.checked_sub(1)?));
        let classes = rests.take_while(|&bits| bits != 0).map(|bits| bits.trailing_zeros() as u8);
        self.first = classes.min_by_key(|&it| self.ends[usize::from(it)]).unwrap_or(0);
    }

    /// Checks the queues, and returns the entries with the latest end first.
    #[cfg(test)]
    pub fn validate(&self, entries: &impl Entries) -> Vec<Offset> {
        let end = |&at: &Offset| self.end_of(Badge::of(entries, at));
        let mut all = Vec::new();
        for (class, list) in self.lists.iter().enumerate().rev() {
            let queue = list.validate(entries);
            assert_eq!(self.in_use >> class & 1 == 0, queue.is_empty());
            assert!(queue.iter().all(|&at| usize::from(Badge::of(entries, at).class) == class));
            assert!(queue.iter().rev().map(end).is_sorted());
            assert!(queue.last().is_none_or(|it| end(it) == self.ends[class]));
            all.extend(queue);
        }
        all.sort_by_key(|it| std::cmp::Reverse(end(it)));
        assert_eq!(all.last().copied(), self.first_to_end());
        assert!(all.last().is_none_or(|it| end(it) >= self.now));
        all
    }
}
