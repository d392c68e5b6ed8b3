//! The latest invalidations in order, and the stamps that are held.
//!
//! A stamp holds only the tick of its latest invalidation. But an overtaken value may still be
//! given to the waiters who asked before it became stale, and for that the engine needs the *first*
//! invalidation after the value's ticket. This log keeps enough recent ones to find it.

use std::collections::{HashMap, HashSet, VecDeque};

use epg_cache_arena::{Stamp, Tick};

use crate::{
    scopes::{ANY_TABLE, is_table},
    table_stats::ChargedTable,
};

const MAX_RECORDS: usize = 4096;

struct Record {
    stamp: Stamp,
    tick: Tick,
    /// The tick from which values are stale. This equals `tick`, except at the end of a hold. There
    /// it is the start of the hold, because nothing that was read during a hold can be trusted.
    effective_from: Tick,
}

#[derive(Default)]
pub struct InvalidationLog {
    records: VecDeque<Record>,
    /// The log is complete after this tick. Earlier records have been discarded.
    complete_after: Tick,
    /// The stamps under which nothing may be stored at present, each with the tick when its hold
    /// began.
    held: HashMap<Stamp, Tick>,
}

impl InvalidationLog {
    pub fn note(&mut self, stamp: Stamp, tick: Tick) {
        self.push(Record { stamp, tick, effective_from: tick });
    }

    /// Returns the stamps whose hold would begin or end if `held` became the set of held stamps.
    pub fn hold_changes(&self, held: &HashSet<Stamp>) -> Vec<Stamp> {
        let added = held.iter().filter(|stamp| !self.held.contains_key(stamp));
        added.chain(self.held.keys().filter(|stamp| !held.contains(stamp))).copied().collect()
    }

    /// Begins a hold on a stamp that is not held, or ends the hold on one that is.
    pub fn toggle_hold(&mut self, stamp: Stamp, tick: Tick) {
        match self.held.remove(&stamp) {
            Some(held_since) => self.push(Record { stamp, tick, effective_from: held_since }),
            None => _ = self.held.insert(stamp, tick),
        }
    }

    pub fn holds_any(&self, mut stamps: impl Iterator<Item = Stamp>) -> bool {
        !self.held.is_empty() && stamps.any(|stamp| self.held.contains_key(&stamp))
    }

    /// Finds a held table that suspends a put with these stamps: the one that was held first.
    pub fn holding_table(&self, stamps: &[Stamp]) -> Option<ChargedTable> {
        let entry_names_no_table = stamps.contains(&ANY_TABLE);
        let applies =
            |stamp: &Stamp| is_table(*stamp) && (entry_names_no_table || stamps.contains(stamp));
        let held = self.held.iter().filter(|(stamp, _)| applies(stamp));
        let (&table, _) = held.min_by_key(|&(stamp, since)| (since, stamp.0))?;
        Some(ChargedTable { table, entry_names_no_table })
    }

    /// Returns the tick from which a value with these stamps, whose load began at the tick
    /// `loaded`, is stale. Returns `None` if it is still current. If the log does not reach back
    /// far enough, the value counts as stale from the beginning.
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
            && let Some(discarded) = self.records.pop_front()
        {
            self.complete_after = discarded.tick;
        }
        self.records.push_back(record);
    }
}
