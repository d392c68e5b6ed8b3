//! The cache itself: the one writer of a segment. It has no threads and does no I/O, and its clock
//! is passed in, so a seed replays any run.
//!
//! | module | job |
//! |---|---|
//! | `get`, `batch`, `put` | the calls |
//! | `terms` | what a put asks for |
//! | `admission`, `outcome` | whether a put may be stored, and what follows from the answer |
//! | `scopes`, `drops` | invalidation stamps, and what only puts need to know of invalidations |
//! | `invalidation_log` | the latest invalidations in order, and the held scopes |
//! | `leases`, `stats` | who loads what, and counts |
//! | `store` | entries in the index and in eviction order |
//! | `eviction`, `sizing` | which entry goes, and what another size would change |
//! | `plan` | how the memory is divided |
//! | `clearing`, `compaction`, `sweep` | making room: on demand, periodically, and from dead entries |
//! | `heap`, `list` | blocks |

mod admission;
mod batch;
mod drops;
mod eviction;
mod get;
mod invalidation_log;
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
    CasId, Clock, Function, HintCollector, KeyRef, LIVENESS, Moment, Segment, Stamp, Ticket, Writer,
};

pub use self::{
    batch::{BATCH_KEYS, Batch, Batched},
    eviction::{Object, Policy, Simulation},
    get::{Answer, Get, Lease, Lookup, MAX_HANDED_BYTES},
    leases::{Claim, MAX_WAITERS, Owner, WaiterId},
    options::{Lifetime, Mode, Outcome, Presence, Put, PutOptions},
    plan::Plan,
    put::{Started, Upload},
    scopes::Scope,
    sizing::{Curve, Point},
    stats::{Memory, Usage},
};
use self::{
    drops::Drops,
    eviction::Loss,
    invalidation_log::InvalidationLog,
    leases::Leases,
    scopes::Scopes,
    store::{Store, compaction::Compaction, heap, sweep::Sweep},
};

/// Long work is cut into slices that take about as long as copying this much.
pub const SLICE_BYTES: usize = 256 << 10;
const SLICE_WORDS: u64 = SLICE_BYTES as u64 / heap::WORD_BYTES;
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
    sweep: Sweep,
    compaction: Compaction,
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
            sweep: Sweep::new(geometry.buckets()),
            compaction: Compaction::default(),
            wakeups: Vec::new(),
            log: InvalidationLog::default(),
            is_stopped: false,
        };
        engine.beat();
        engine
    }

    pub fn segment(&self) -> &Segment {
        self.store.segment()
    }

    pub fn new_ticket(&self) -> Ticket {
        self.segment().ticket(self.store.clock.now())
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
            self.follow_hints();
        }
        for key in keys() {
            self.remove_key(key, Loss::Invalidated);
            self.store.sizing.note_drop(self.segment().hash(key), Loss::Invalidated);
        }
        let tick = self.store.heap.writer.invalidate(stamps.iter().copied());
        for digest in keys().map(|key| self.scopes.digest(key)) {
            self.drops.note_delete(digest, tick, author);
            self.leases.note_key_change(digest, tick);
        }
        if stamps.contains(&Stamp::EVERYTHING) {
            self.drops.note_flush(tick, author);
        }
        for stamp in stamps {
            self.sweep.note_invalidation(stamp);
            self.log.note(stamp, tick);
        }
    }

    pub fn presence(&self, key: KeyRef<'_>) -> Presence {
        let found = self.store.heap.writer.find(key);
        let Some(entry) = found.filter(|entry| self.store.cause_of_death(entry).is_none()) else {
            return Presence::Absent;
        };
        if self.segment().deadlines_valid(entry.validity().ignores_database, self.store.clock.now())
        {
            Presence::Live(entry.item_meta().cas_id)
        } else {
            Presence::Hidden
        }
    }

    /// Removes a key's value, whose successor could not be stored. No put is overtaken by this.
    pub fn discard(&mut self, key: KeyRef<'_>) {
        self.remove_key(key, Loss::Replaced);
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
        let tick = self.store.heap.writer.invalidate(changed.iter().copied());
        for stamp in changed {
            self.sweep.note_invalidation(stamp);
            self.log.toggle_hold(stamp, tick);
        }
        self.leases.unmark_suspended();
        true
    }

    /// Past this moment, what follows the database is neither served nor stored. Report its changes
    /// first. Until this is called, there is no such moment.
    pub fn set_fresh_until(&mut self, deadline: Moment) {
        if !self.is_stopped {
            self.move_deadline(|writer| writer.set_fresh_until(deadline));
        }
    }

    /// As [`Self::set_fresh_until`], for every entry.
    pub fn set_in_fleet_until(&mut self, deadline: Moment) {
        self.move_deadline(|writer| writer.set_in_fleet_until(deadline));
    }

    fn move_deadline(&mut self, set: impl FnOnce(&mut Writer)) {
        let now = self.store.clock.now();
        let was_in_step = self.segment().deadlines_valid(false, now);
        set(&mut self.store.heap.writer);
        if !was_in_step && self.segment().deadlines_valid(false, now) {
            self.leases.unmark_suspended();
        }
    }

    /// A daemon that was frozen need not wait for its next maintenance to trust its own entries.
    pub fn wake(&mut self) {
        if self.store.clock.now() >= self.segment().alive_until() {
            self.beat();
        }
    }

    /// Does one slice of the periodic work, and returns whether more is waiting. Call it many times
    /// within [`LIVENESS`], or readers take the daemon for dead.
    pub fn maintain(&mut self) -> bool {
        self.beat();
        self.end_overdue_leases();
        self.follow_hints();
        let now = self.store.clock.now();
        if self.store.sizing.is_due_to_halve(now) {
            let total = self.stats().total;
            self.store.sizing.halve(&total, now);
        }
        let store = &mut self.store;
        let has_more = store.sizing.sweep(store.heap.writer.segment(), &store.clock);
        self.sweep.advance(store) || self.compaction.advance(store) || has_more
    }

    /// From now on every read misses, no put is stored, and nobody waits.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.store.heap.writer.set_alive_until(Moment::PAST);
        self.store.heap.writer.set_fresh_until(Moment::PAST);
        while let Some(digest) = self.leases.overdue(Moment::NEVER) {
            self.dismiss_waiters(digest, true);
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    pub fn stats(&mut self) -> Stats {
        self.hints.collect(|function, direct| {
            self.store.ledger.count(function, |usage| {
                // The counts come from strangers, and must not bring a total near overflow.
                let add = |total: &mut u64, count: u64| *total = (*total + count).min(u64::MAX / 2);
                add(&mut usage.hits, direct.hits);
                add(&mut usage.direct_hits, direct.hits);
                add(&mut usage.misses, direct.misses);
            });
        });
        let (store, (leases, waiters)) = (&self.store, self.leases.counts());
        let (total, functions) = (store.ledger.total(), store.ledger.rows());
        let (memory, curve) = (store.memory(), store.sizing.curve(&total));
        Stats { memory, total, functions, leases, waiters, curve }
    }

    /// The percentage in use of each of some hundreds of equal parts of the arena, rounded up.
    pub fn fill_by_cell(&self) -> Vec<u8> {
        let cells = self.store.heap.free_map().cells();
        cells.map(|(free, all)| (100 * (all - free)).div_ceil(all) as u8).collect()
    }

    fn beat(&mut self) {
        if !self.is_stopped {
            self.store.heap.writer.set_alive_until(self.store.clock.now().after(LIVENESS));
        }
    }

    /// Applies hits to the eviction order. A hint names a place, so this comes before a move.
    fn follow_hints(&mut self) {
        self.store.sizing.begin_drain();
        self.store.follow_last_hit();
        self.hints.drain(|hint, hits| self.store.touch(hint, hits));
    }

    fn remove_key(&mut self, key: KeyRef<'_>, loss: Loss) {
        if let Some(at) = self.store.offset_of(key) {
            self.store.remove(at, loss);
        }
    }

    /// Checks every structure, and returns the entries with the last to be evicted first.
    #[cfg(test)]
    fn validate(&self) -> Vec<epg_cache_arena::Entry<'_>> {
        self.leases.validate();
        self.store.validate()
    }
}
