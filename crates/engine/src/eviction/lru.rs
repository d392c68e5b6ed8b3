//! The LRU policy, which evicts the least recently used entry.

use std::time::Duration;

use epg_cache_arena::Offset;

use super::{Entries, Eviction, Rank, RemovalReason};
use crate::list::List;

/// All the entries, with the most recently used first.
#[derive(Default)]
pub struct Lru(List);

impl<E: Entries> Eviction<E> for Lru {
    fn insert(&mut self, entries: &mut E, at: Offset, _: Option<Duration>) {
        self.0.push_first(entries, at);
    }

    fn hit(&mut self, entries: &mut E, at: Offset) {
        if self.0.first() != Some(at) {
            self.0.remove(entries, at);
            self.0.push_first(entries, at);
        }
    }

    fn defer_eviction(&mut self, entries: &mut E, at: Offset) {
        self.hit(entries, at);
    }

    fn moved(&mut self, entries: &mut E, to: Offset) {
        self.0.relink(entries, to);
    }

    fn remove(&mut self, entries: &mut E, at: Offset, _: RemovalReason) {
        self.0.remove(entries, at);
    }

    fn victim(&self) -> Option<Offset> {
        self.0.last()
    }

    fn ranked(&self, entries: &E) -> Vec<(Offset, Rank)> {
        self.0.iter(entries).map(|at| (at, Rank::default())).collect()
    }

    fn restore(&mut self, entries: &mut E, at: Offset, _: Rank) {
        self.0.push_last(entries, at);
    }

    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset> {
        self.0.validate(entries)
    }
}
