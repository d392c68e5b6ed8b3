//! The engine: the one writer of a segment. It stores and evicts entries, invalidates them, hands
//! out tickets and leases, and counts.
//!
//! It has no threads and does no I/O, and it knows nothing of connections or protocols. Its clock is
//! passed in, so a seed replays any run. In the daemon, only `epg-cache-cache` calls it.
//!
//! | module | job |
//! |---|---|
//! | `get`, `batch` | lookups, and the leases and waits that follow a miss |
//! | `put`, `options` | the steps of a put, and what a put can ask for |
//! | `admission`, `outcome` | whether a put may be stored, and what follows from the answer |
//! | `scopes` | which stamp stands for which page, function, table or tag |
//! | `drops` | when each key was last deleted or overwritten |
//! | `invalidation_log` | the latest invalidations in order, and the held scopes |
//! | `leases`, `stats` | who loads which key and who waits, and the counts |
//! | `store` | the entries: in blocks, in the index and in eviction order |
//! | `eviction`, `list` | the policies that choose a victim, and their linked lists |
//! | `sizing` | the miss-ratio curve: how often a cache of another size would miss |
//! | `plan` | how the memory is divided |

mod admission;
mod batch;
mod eviction;
mod get;
mod invalidation_log;
mod key_history;
mod leases;
mod list;
mod options;
mod outcome;
mod plan;
mod put;
mod scopes;
mod sizing;
mod stats;
mod store;
#[cfg(test)]
mod tests;

use std::{collections::HashSet, time::Duration};

use epg_cache_arena::{
    CasId, Clock, Function, HintCollector, KeyRef, LIVENESS_PERIOD, Moment, Segment, Stamp, Ticket,
    Writer,
};

pub use self::{
    batch::{BATCH_KEYS, Batch},
    eviction::{Object, Policy, Simulation},
    get::{Answer, Get, Lease, Lookup, MAX_HANDED_BYTES},
    leases::{Claim, MAX_WAITERS, Owner, WaiterId},
    options::{Lifetime, Mode, Outcome, Presence, Put, PutOptions, WriterGroup},
    plan::Plan,
    put::{Started, Upload},
    scopes::Scope,
    sizing::{Curve, Point},
    stats::{Memory, Usage},
};
use self::{
    invalidation_log::InvalidationLog,
    key_history::Drops,
    leases::Leases,
    scopes::Scopes,
    store::{Deadline, Store},
};

/// Long work is cut into slices that take about as long as copying this much.
pub const SLICE_BYTES: usize = 256 << 10;
const SLICE_WORDS: u64 = SLICE_BYTES as u64 / WORD_BYTES;
/// The unit of every size and offset in the arena.
const WORD_BYTES: u64 = 8;
/// From the start of one sweep to that of the next, however often the database changes.
const SWEEP_PERIOD: Duration = Duration::from_millis(400);

#[derive(Debug, Clone, PartialEq)]
pub struct Stats {
    pub memory: Memory,
    pub total: Usage,
    /// In the order of their ids.
    pub functions: Vec<(Function, Usage)>,
    pub leases: u64,
    pub waiters: u64,
    pub curve: Curve,
}

pub struct Engine<C> {
    store: Store<C>,
    hints: HintCollector,
    scopes: Scopes,
    drops: Drops,
    last_cas_id: CasId,
    /// When the tickets of some recent puts were issued.
    spent_tickets: [Moment; admission::SPENT_TICKETS],
    leases: Leases,
    wakeups: Vec<(WaiterId, Answer)>,
    log: InvalidationLog,
    is_stopped: bool,
}

impl<C: Clock> Engine<C> {
    /// Takes over an empty segment with the plan's geometry.
    pub fn new(plan: Plan, mut writer: Writer, hints: HintCollector, clock: C) -> Self {
        let (instance, geometry) = (writer.segment().instance(), *writer.segment().geometry());
        writer.set_fresh_until(Moment::NEVER);
        let mut engine = Self {
            // Serials start at the time in microseconds. A put takes longer than one, so a serial that
            // a client brings back after a restart is never given out again.
            last_cas_id: CasId(clock.unix_ms().saturating_mul(1000)),
            store: Store::new(plan, writer, clock),
            spent_tickets: [Moment::NEVER; _],
            drops: Drops::default(),
            hints,
            scopes: Scopes::new(instance, geometry.stamps()),
            leases: Leases::default(),
            wakeups: Vec::new(),
            log: InvalidationLog::default(),
            is_stopped: false,
        };
        engine.renew_liveness();
        engine
    }

    pub fn segment(&self) -> &Segment {
        self.store.segment()
    }

    pub fn new_ticket(&self) -> Ticket {
        self.segment().ticket(self.store.now())
    }

    /// Drops what the scopes cover, in a time that does not depend on how much that is.
    pub fn invalidate(&mut self, scopes: &[Scope<'_>]) {
        self.invalidate_as(None, scopes);
    }

    /// The author's own later puts are not overtaken by its dropping of a key or of everything.
    pub fn invalidate_as(&mut self, author: Option<Owner>, scopes: &[Scope<'_>]) {
        let stamps: Vec<_> = scopes.iter().flat_map(|&it| self.scopes.written_by(it)).collect();
        // Keys go first: whoever sees the new tick must find them gone.
        let keys = || {
            scopes.iter().filter_map(|it| if let Scope::Key(key) = it { Some(*key) } else { None })
        };
        if keys().next().is_some() {
            // Or the policy would take their entries for ones that were never read.
            self.apply_hints();
        }
        keys().for_each(|key| self.store.delete(key));
        let tick = self.store.invalidate(&stamps);
        for digest in keys().map(|key| self.scopes.digest(key)) {
            self.drops.note_delete(digest, tick, author);
            self.leases.note_key_change(digest, tick);
        }
        if stamps.contains(&Stamp::EVERYTHING) {
            self.drops.note_flush(tick, author);
        }
        for stamp in stamps {
            self.log.note(stamp, tick);
        }
    }

    pub fn presence(&self, key: KeyRef<'_>) -> Presence {
        let Some(entry) = self.store.find_live(key) else { return Presence::Absent };
        if self.segment().deadlines_valid(entry.validity().ignores_database, self.store.now()) {
            Presence::Live(entry.item_meta().cas_id)
        } else {
            Presence::Hidden
        }
    }

    /// Removes a key's value, whose successor could not be stored. No put is overtaken by this.
    pub fn discard(&mut self, key: KeyRef<'_>) {
        self.store.discard(key);
    }

    /// Lets nothing be cached under these scopes, until the next call names others. A scope is
    /// invalidated when it is taken, and again when it is let go: a load may span the hold.
    /// Returns whether the hold has changed.
    pub fn hold(&mut self, scopes: &[Scope<'_>]) -> bool {
        let held: HashSet<_> = scopes.iter().flat_map(|&it| self.scopes.written_by(it)).collect();
        let changed = self.log.hold_changes(&held);
        if changed.is_empty() {
            return false;
        }
        let tick = self.store.invalidate(&changed);
        for stamp in changed {
            self.log.toggle_hold(stamp, tick);
        }
        self.leases.unmark_suspended();
        true
    }

    /// Past this moment, what follows the database is neither served nor stored. Report its changes
    /// first. Until this is called, there is no such moment.
    pub fn set_fresh_until(&mut self, deadline: Moment) {
        if !self.is_stopped {
            self.move_deadline(Deadline::Database, deadline);
        }
    }

    /// As [`Self::set_fresh_until`], for every entry.
    pub fn set_in_fleet_until(&mut self, deadline: Moment) {
        self.move_deadline(Deadline::Fleet, deadline);
    }

    fn move_deadline(&mut self, deadline: Deadline, until: Moment) {
        let now = self.store.now();
        let were_valid = self.segment().deadlines_valid(false, now);
        self.store.set_deadline(deadline, until);
        if !were_valid && self.segment().deadlines_valid(false, now) {
            self.leases.unmark_suspended();
        }
    }

    /// A daemon that was frozen need not wait for its next maintenance to trust its own entries.
    pub fn renew_lapsed_liveness(&mut self) {
        if self.store.now() >= self.segment().alive_until() {
            self.renew_liveness();
        }
    }

    /// Does one slice of the periodic work, and returns whether more is waiting. Call it many times
    /// within [`LIVENESS_PERIOD`], or readers take the daemon for dead.
    pub fn maintain(&mut self) -> bool {
        self.renew_liveness();
        self.end_overdue_leases();
        self.apply_hints();
        if self.store.is_halving_due() {
            self.collect_direct_counts();
            self.store.halve_sizing_counts();
        }
        self.store.maintain()
    }

    /// From now on every read misses, no put is stored, and nobody waits.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.store.set_deadline(Deadline::Alive, Moment::PAST);
        self.store.set_deadline(Deadline::Database, Moment::PAST);
        while let Some(digest) = self.leases.overdue(Moment::NEVER) {
            self.dismiss_waiters(digest, true);
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    pub fn stats(&mut self) -> Stats {
        self.collect_direct_counts();
        let (store, (leases, waiters)) = (&self.store, self.leases.counts());
        let (total, functions) = (store.ledger().total(), store.ledger().rows());
        let (memory, curve) = (store.memory(), store.miss_ratio_curve());
        Stats { memory, total, functions, leases, waiters, curve }
    }

    /// Cuts the arena into some hundreds of equal parts, and returns the percentage of each that is
    /// in use, rounded up.
    pub fn memory_map(&self) -> Vec<u8> {
        self.store.memory_map()
    }

    /// Adds the hits and misses that direct readers have counted in the hint segment.
    fn collect_direct_counts(&mut self) {
        self.hints.collect(|function, direct| {
            self.store.count(function, |usage| {
                // The counts come from strangers, and must not bring a total near overflow.
                let add = |total: &mut u64, count: u64| *total = (*total + count).min(u64::MAX / 2);
                add(&mut usage.hits, direct.hits);
                add(&mut usage.direct_hits, direct.hits);
                add(&mut usage.misses, direct.misses);
            });
        });
    }

    fn renew_liveness(&mut self) {
        if !self.is_stopped {
            self.store.set_deadline(Deadline::Alive, self.store.now().after(LIVENESS_PERIOD));
        }
    }

    fn apply_hints(&mut self) {
        self.store.apply_hints(&mut self.hints);
    }

    /// Checks every structure, and returns the entries with the last to be evicted first.
    #[cfg(test)]
    fn validate(&self) -> Vec<epg_cache_arena::Entry<'_>> {
        self.leases.validate();
        self.store.validate()
    }
}
