//! The latest invalidations in order, and the stamps that are held.
//!
//! A stamp tells only its last invalidation. To share an overtaken value with the callers who asked
//! in time, the engine needs the first one after the value's ticket.

use std::collections::{HashMap, HashSet, VecDeque};

use epg_cache_arena::{Stamp, Tick};

const MAX_RECORDS: usize = 4096;

struct Record {
    stamp: Stamp,
    tick: Tick,
    /// The same tick, except at the end of a hold: nothing that was read during one can be trusted.
    effective_from: Tick,
}

#[derive(Default)]
pub struct InvalidationLog {
    records: VecDeque<Record>,
    /// Every invalidation after this tick has its records.
    complete_after: Tick,
    /// The stamps under which nothing may be stored just now, and since when.
    held: HashMap<Stamp, Tick>,
}

impl InvalidationLog {
    pub fn note(&mut self, stamp: Stamp, tick: Tick) {
        self.push(Record { stamp, tick, effective_from: tick });
    }

    /// The stamps that would be taken or let go, if these were the held ones.
    pub fn hold_changes(&self, held: &HashSet<Stamp>) -> Vec<Stamp> {
        let taken = held.iter().filter(|stamp| !self.held.contains_key(stamp));
        taken.chain(self.held.keys().filter(|stamp| !held.contains(stamp))).copied().collect()
    }

    /// Takes a stamp that is not held, or lets go of one that is.
    pub fn toggle_hold(&mut self, stamp: Stamp, tick: Tick) {
        match self.held.remove(&stamp) {
            Some(taken) => self.push(Record { stamp, tick, effective_from: taken }),
            None => _ = self.held.insert(stamp, tick),
        }
    }

    pub fn holds_any(&self, mut stamps: impl Iterator<Item = Stamp>) -> bool {
        !self.held.is_empty() && stamps.any(|stamp| self.held.contains_key(&stamp))
    }

    /// The tick from which a value with these stamps, loaded after `loaded`, is out of date. `None`
    /// if it is still current.
    pub fn stale_from(&self, stamps: &[Stamp], loaded: Tick) -> Option<Tick> {
        if loaded < self.complete_after {
            return Some(Tick::default());
        }
        let later = self.records.iter().rev().take_while(|record| record.tick > loaded);
        let covering = later.filter(|record| stamps.contains(&record.stamp));
        let holds = stamps.iter().filter_map(|stamp| self.held.get(stamp).copied());
        covering.map(|record| record.effective_from).chain(holds).min()
    }

    fn push(&mut self, record: Record) {
        if self.records.len() == MAX_RECORDS
            && let Some(forgotten) = self.records.pop_front()
        {
            self.complete_after = forgotten.tick;
        }
        self.records.push_back(record);
    }
}
