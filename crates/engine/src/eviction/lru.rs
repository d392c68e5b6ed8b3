//! The least recently used entry goes.

use std::time::Duration;

use epg_cache_arena::Offset;

use super::{Entries, Eviction, Loss};
use crate::list::List;

/// The most recently used first.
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

    fn spare(&mut self, entries: &mut E, at: Offset) {
        self.hit(entries, at);
    }

    fn moved(&mut self, entries: &mut E, to: Offset) {
        self.0.adopt(entries, to);
    }

    fn remove(&mut self, entries: &mut E, at: Offset, _: Loss) {
        self.0.remove(entries, at);
    }

    fn victim(&self) -> Option<Offset> {
        self.0.last()
    }

    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset> {
        self.0.validate(entries)
    }
}
