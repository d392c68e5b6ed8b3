//! The latest invalidations in order, and the scopes that are held.
//!
//! A stamp holds only the tick of its latest invalidation, and many tags and rows share it. This
//! log knows exactly what each recent invalidation was meant for, and so answers two questions:
//!
//! - Did one of them cover this entry, or is the entry a bystander that only shares a stamp?
//! - Which was the *first* that covered it? An overtaken value may still be given to the waiters
//!   who asked before that.
//!
//! The records lie in a ring, and those of each stamp are chained from the newest to the oldest.
//! Where the log does not reach back far enough, the entry counts as covered. The sweep gives
//! bystanders a new tick, so the log need only reach back to the last sweep.

use std::collections::{HashMap, HashSet};

use epg_cache_arena::{Stamp, Tick};

use crate::{
    Window,
    fingerprint::Fingerprint,
    scopes::{ANY_TABLE, EntryScopes, StampWrite, is_table},
    table_stats::ChargedTable,
};

/// The ring grows to this size, which is 4 MiB.
const MAX_RECORDS: u64 = 1 << 17;
/// The walk along one stamp's chain compares at most this many of an entry's words, since it holds
/// the engine's lock.
const MAX_WORDS_COMPARED: usize = 8192;

struct Record {
    fingerprint: Fingerprint,
    window: Window,
    /// The tick of the stamp's previous record, which is then known even if that is overwritten.
    previous_tick: Tick,
    /// How many records earlier that one is. It saturates, and then points outside the ring.
    previous_distance: u32,
    /// If the record ends a hold, the number of ticks for which that lasted. It saturates too.
    held_ticks: u32,
}

const _: () = assert!(size_of::<Record>() == 32);

/// An invalidation that has covered an entry.
#[derive(Debug, Clone, Copy)]
pub struct Covering {
    pub write: StampWrite,
    /// The tick from which the entry is stale. For the end of a hold that is its start, because
    /// nothing that was read during a hold can be trusted.
    stale_from: Tick,
}

pub struct InvalidationLog {
    records: Vec<Record>,
    /// The number of records so far, including those that were overwritten.
    count: u64,
    /// The number and the tick of each stamp's latest record. These are plain words so that the
    /// table starts as zeroed memory pages.
    latest: Vec<[u64; 2]>,
    /// The scopes under which nothing may be stored at present, each with the tick when its hold
    /// began.
    held: HashMap<StampWrite, Tick, foldhash::fast::RandomState>,
}

impl InvalidationLog {
    pub fn new(stamps: u32) -> Self {
        let latest = vec![[0; 2]; stamps as usize];
        Self { records: Vec::new(), count: 0, latest, held: HashMap::default() }
    }

    pub fn note(&mut self, write: StampWrite, tick: Tick) {
        self.push(write, tick, tick);
    }

    /// Returns the writes whose hold would begin or end if these became the held ones.
    pub fn hold_changes(&self, held: &[StampWrite]) -> Vec<StampWrite> {
        let stays: HashSet<_, foldhash::fast::RandomState> = held.iter().collect();
        let added = held.iter().filter(|write| !self.held.contains_key(write));
        added.chain(self.held.keys().filter(|write| !stays.contains(write))).copied().collect()
    }

    /// Begins a hold that does not exist, or ends one that does.
    pub fn toggle_hold(&mut self, write: StampWrite, tick: Tick) {
        let held_since = self.held.remove(&write);
        if held_since.is_none() {
            self.held.insert(write, tick);
        }
        self.push(write, tick, held_since.unwrap_or(tick));
    }

    /// The holds that cover an entry, with their starts. `unlisted` are further stamps that cover
    /// it.
    pub fn holds_on(
        &self,
        scopes: &EntryScopes,
        unlisted: &[Stamp],
    ) -> impl Iterator<Item = (StampWrite, Tick)> {
        self.held.iter().map(|(&write, &since)| (write, since)).filter(|(write, _)| {
            (scopes.stamps.contains(&write.stamp) || unlisted.contains(&write.stamp))
                && write.fingerprint.covers(write.window, &scopes.fingerprints)
        })
    }

    /// Finds a held table that suspends a put with these scopes: the one that was held first.
    pub fn holding_table(&self, scopes: &EntryScopes) -> Option<ChargedTable> {
        let entry_names_no_table = scopes.stamps.contains(&ANY_TABLE);
        let held_stamps = self.held.keys().map(|write| write.stamp);
        let unnamed =
            Vec::from_iter(held_stamps.filter(|&stamp| entry_names_no_table && is_table(stamp)));
        let holds = self.holds_on(scopes, &unnamed);
        let (_, table) = holds.filter_map(|(write, since)| Some((since, write.table()?))).min()?;
        Some(ChargedTable { table, entry_names_no_table })
    }

    /// Returns the tick from which a value with these scopes, whose load began at the tick
    /// `loaded`, is stale. Returns `None` if it is still current.
    pub fn stale_from(
        &self,
        scopes: &EntryScopes,
        unlisted: &[Stamp],
        loaded: Tick,
    ) -> Option<Tick> {
        let stamps = scopes.stamps.iter().chain(unlisted);
        let covering =
            stamps.flat_map(|&stamp| self.covering_in(stamp, &scopes.fingerprints, loaded));
        let holds = self.holds_on(scopes, unlisted).map(|(_, since)| since);
        covering.map(|covering| covering.stale_from).chain(holds).min()
    }

    /// Whether any invalidation after `tick` has covered an entry.
    pub fn covers(&self, scopes: &EntryScopes, unlisted: &[Stamp], tick: Tick) -> bool {
        let mut stamps = scopes.stamps.iter().chain(unlisted);
        stamps.any(|&stamp| self.covering_in(stamp, &scopes.fingerprints, tick).next().is_some())
    }

    /// Whether a hold covers any rows of this table.
    pub fn is_table_held(&self, table: Stamp) -> bool {
        let mut stamps = [table, Stamp::DATABASE].into_iter();
        stamps.any(|stamp| self.held.contains_key(&StampWrite::for_all(stamp)))
    }

    /// For each of an entry's stamps, finds the latest invalidation after `tick` that has covered
    /// it.
    pub fn covering(&self, scopes: &EntryScopes, tick: Tick) -> impl Iterator<Item = Covering> {
        let latest_in = move |&stamp| self.covering_in(stamp, &scopes.fingerprints, tick).next();
        scopes.stamps.iter().filter_map(latest_in)
    }

    /// Walks one stamp's chain back to the tick `after`, and yields the records that cover an entry
    /// with these fingerprints. A chain that cannot be read that far covers it from the beginning
    /// of time.
    fn covering_in(
        &self,
        stamp: Stamp,
        fingerprints: &[u64],
        after: Tick,
    ) -> impl Iterator<Item = Covering> {
        let [mut number, mut tick] = self.latest[usize::from(stamp.0)];
        let mut records_left = MAX_WORDS_COMPARED / fingerprints.len().max(1);
        std::iter::from_fn(move || {
            while tick > after.0 {
                let Some(record) = self.record(number).filter(|_| records_left > 0) else {
                    tick = 0;
                    let write = StampWrite::for_all(stamp);
                    return Some(Covering { write, stale_from: Tick::default() });
                };
                let &Record { fingerprint, window, held_ticks, .. } = record;
                let stale_from =
                    Tick(if held_ticks == u32::MAX { 0 } else { tick - u64::from(held_ticks) });
                records_left -= 1;
                number = number.saturating_sub(record.previous_distance.into());
                tick = record.previous_tick.0;
                if fingerprint.covers(window, fingerprints) {
                    return Some(Covering {
                        write: StampWrite { stamp, fingerprint, window },
                        stale_from,
                    });
                }
            }
            None
        })
    }

    fn record(&self, number: u64) -> Option<&Record> {
        (self.count - number <= MAX_RECORDS).then(|| &self.records[(number % MAX_RECORDS) as usize])
    }

    fn push(&mut self, write: StampWrite, tick: Tick, stale_from: Tick) {
        let latest = &mut self.latest[usize::from(write.stamp.0)];
        let [previous, previous_tick] = std::mem::replace(latest, [self.count, tick.0]);
        let saturated = |distance| u32::try_from(distance).unwrap_or(u32::MAX);
        let record = Record {
            fingerprint: write.fingerprint,
            window: write.window,
            previous_tick: Tick(previous_tick),
            previous_distance: saturated(self.count - previous),
            held_ticks: saturated(tick.0 - stale_from.0),
        };
        match self.records.get_mut((self.count % MAX_RECORDS) as usize) {
            Some(oldest) => *oldest = record,
            None => self.records.push(record),
        }
        self.count += 1;
    }
}
