//! The cache engine, which is the only writer of a segment. It stores, evicts and invalidates
//! entries, hands out tickets and leases, and keeps statistics.
//!
//! The engine has no threads, does no I/O, and knows nothing of networks or protocols. The clock is
//! passed in, so a test can replay any run from its seed. In the daemon, only `epg-cache-cache`
//! calls the engine.
//!
//! | module | job |
//! |---|---|
//! | `get` | lookups, and the leases and waits that follow a miss |
//! | `put`, `options` | the steps of a put, and what a put can ask for |
//! | `put_check` | whether a put may be stored |
//! | `put_finish` | what happens to the statistics, the old value and the waiters when a put ends |
//! | `scopes` | which stamp stands for which page, function, table, tag or row value |
//! | `rows`, `fingerprint` | some rows of a table, and how an entry stores its tags and rows |
//! | `staleness` | whether an entry is stale, or only shares a stamp with something that is |
//! | `revalidation` | the calls by which a feed lets stale entries become valid again |
//! | `comparison`, `scan`, `checksums` | the compared tables, and the checksums of their rows |
//! | `retention`, `change_times` | what is remembered of an entry that may stay while it is stale |
//! | `previous` | lookups that accept the previous value |
//! | `saved` | saving the entries at a stop, and restoring them |
//! | `key_history` | when each key was last deleted or overwritten |
//! | `invalidation_log` | the latest invalidations in order, and the held scopes |
//! | `leases` | who is loading which key, and who is waiting for it |
//! | `stats`, `table_stats`, `imports` | counts of hits, misses, puts and removals, and of what each table's changes cost |
//! | `store` | the entries: their blocks, the index and the eviction order |
//! | `eviction`, `list` | the eviction policies, and the linked lists that they and the free blocks use |
//! | `sizing` | the miss-ratio curve: how often a cache of another size would miss |
//! | `plan` | how the memory is divided between the segment and the policy |

mod change_times;
mod checksums;
mod comparison;
mod eviction;
mod fingerprint;
mod get;
mod imports;
mod invalidation_log;
mod key_history;
mod leases;
mod list;
mod options;
mod plan;
mod previous;
mod put;
mod put_check;
mod put_finish;
mod retention;
mod revalidation;
mod rows;
mod saved;
mod scan;
mod scopes;
mod sizing;
mod staleness;
mod stats;
mod store;
mod table_stats;
#[cfg(test)]
mod tests;

use std::time::Duration;

use epg_cache_arena::{
    CasId, Clock, Function, HintCollector, HintWriter, KeyRef, LIVENESS_PERIOD, Moment, Segment,
    Stamp, Ticket, Writer,
};

pub use self::{
    comparison::PendingScan,
    eviction::{Object, Policy, Rank, Simulation},
    get::{Answer, Get, Lease, Lookup, MAX_WAITER_VALUE_BYTES},
    imports::Import,
    leases::{LeaseRequest, MAX_WAITERS, Owner, WaiterId},
    options::{Lifetime, Mode, Outcome, Presence, Put, PutOptions, WriterGroup},
    plan::MemoryPlan,
    previous::{CopyProgress, Previous},
    put::{PutProgress, SlicedPut},
    revalidation::Heartbeat,
    rows::{Rows, Window},
    saved::{Restore, RestoreOutcome, SavedEntry},
    scan::{Scan, Scanned, ScopeValue, TooManyGroups},
    scopes::Scope,
    sizing::{Curve, CurvePoint},
    stats::{Memory, Usage},
    table_stats::TableUsage,
};
use self::{
    key_history::KeyHistory,
    leases::Leases,
    saved::WrittenKeys,
    scopes::Scopes,
    store::{Deadline, Store},
};

/// Long work is cut into slices that take about as long as copying this much.
pub const SLICE_BYTES: usize = 256 << 10;
const SLICE_WORDS: u64 = SLICE_BYTES as u64 / WORD_BYTES;
/// The unit of every size and offset in the arena.
const WORD_BYTES: u64 = 8;
/// The shortest time between the starts of two sweeps, however often the database changes. A sweep
/// is a background pass that frees invalidated and expired entries.
const SWEEP_PERIOD: Duration = Duration::from_millis(400);

#[derive(Debug, Clone, PartialEq)]
pub struct Stats {
    pub memory: Memory,
    pub total: Usage,
    /// The usage of each function, sorted by id.
    pub functions: Vec<(Function, Usage)>,
    pub leases: u64,
    pub waiters: u64,
    pub curve: Curve,
}

pub struct Engine<C> {
    store: Store<C>,
    hints: HintCollector,
    /// The hints of the daemon's own lock-free reads, where no client can write.
    served_hints: Option<HintCollector>,
    scopes: Scopes,
    key_history: KeyHistory,
    last_cas_id: CasId,
    /// The issue times of the tickets that recent puts used. A ticket that many puts share then
    /// gives only one sample of load time.
    recent_ticket_times: [Moment; put_check::RECENT_TICKET_SLOTS],
    leases: Leases,
    /// Answers for waiters, until [`Self::take_wakeups`] collects them.
    wakeups: Vec<(WaiterId, Answer)>,
    /// Set while entries are being restored.
    written_keys: Option<WrittenKeys>,
    is_stopped: bool,
}

impl<C: Clock> Engine<C> {
    /// Creates an engine on an empty segment, which must have the plan's geometry.
    pub fn new(plan: MemoryPlan, mut writer: Writer, hints: HintCollector, clock: C) -> Self {
        let (instance, geometry) = (writer.segment().instance(), *writer.segment().geometry());
        writer.set_database_deadline(Moment::NEVER);
        let mut engine = Self {
            // CAS ids start at the current time in microseconds. A put takes longer than a
            // microsecond, so a restarted daemon never reuses a CAS id that a client still has.
            last_cas_id: CasId(clock.unix_ms().saturating_mul(1000)),
            store: Store::new(plan, writer, clock),
            recent_ticket_times: [Moment::NEVER; _],
            key_history: KeyHistory::default(),
            hints,
            served_hints: None,
            scopes: Scopes::new(instance, geometry.stamps()),
            leases: Leases::default(),
            wakeups: Vec::new(),
            written_keys: None,
            is_stopped: false,
        };
        engine.renew_liveness();
        engine
    }

    pub fn segment(&self) -> &Segment {
        self.store.segment()
    }

    /// Returns the writer for the hits that the daemon serves without calling the engine. Call it
    /// only once.
    pub fn open_served_hints(&mut self) -> HintWriter {
        let (collector, writer) = HintCollector::on_heap();
        self.served_hints = Some(collector);
        writer
    }

    pub fn new_ticket(&self) -> Ticket {
        self.segment().ticket(self.store.now())
    }

    /// Invalidates every entry that the scopes cover, for good. The time that this takes does not
    /// depend on the number of entries.
    pub fn invalidate(&mut self, scopes: &[Scope<'_>]) {
        self.invalidate_as(None, scopes);
    }

    /// Like [`Self::invalidate`], but records who asked. If an author deletes a key or flushes the
    /// cache, that does not overtake the same author's later puts.
    pub fn invalidate_as(&mut self, author: Option<Owner>, scopes: &[Scope<'_>]) {
        let writes = self.scopes.written_by(scopes);
        // Delete the keys before advancing the tick: a reader that sees the new tick must not find
        // them.
        let keys = || {
            scopes
                .iter()
                .filter_map(|scope| if let Scope::Key(key) = scope { Some(*key) } else { None })
        };
        if keys().next().is_some() {
            // Apply pending hits first, or the policy would think that these entries were never
            // read.
            self.apply_hints();
        }
        for key in keys() {
            self.store.delete(key);
            self.note_write_during_restore(key);
        }
        let tick = self.store.invalidate(&writes);
        self.store.table_stats_mut().count_changes(&writes);
        for digest in keys().map(|key| self.scopes.digest(key)) {
            self.key_history.note_delete(digest, tick, author);
            self.leases.note_key_change(digest, tick);
        }
        if scopes.contains(&Scope::Everything) {
            self.key_history.note_flush(tick, author);
        }
    }

    /// Decides whether the key's entry is a bystander or stale, for a caller that will read the
    /// segment itself.
    pub fn revalidate(&mut self, key: KeyRef<'_>) {
        self.store.revalidate(key);
    }

    pub fn presence(&self, key: KeyRef<'_>) -> Presence {
        let Some(entry) = self.store.find_live(key) else { return Presence::Absent };
        if self.segment().deadlines_valid(entry.validity().ignores_database, self.store.now()) {
            Presence::Live(entry.item_meta().cas_id)
        } else {
            Presence::Unverified
        }
    }

    /// Removes a key's value because the value that should replace it could not be stored. Unlike
    /// an invalidation, this overtakes no put.
    pub fn discard(&mut self, key: KeyRef<'_>) {
        self.store.discard(key);
        self.note_write_during_restore(key);
    }

    /// Replaces the set of held scopes, under which nothing may be cached. A scope is invalidated
    /// when its hold begins, and again when the hold ends, because a load may span the hold.
    /// Returns whether the set has changed.
    pub fn set_held_scopes(&mut self, scopes: &[Scope<'_>]) -> bool {
        let has_changed = self.store.set_holds(&self.scopes.written_by(scopes));
        if has_changed {
            self.leases.clear_hit_for_miss_of_suspended_keys();
        }
        has_changed
    }

    /// Sets the deadline after which entries that depend on the database are neither served nor
    /// stored. Report the database's changes before extending it. Until the first call there is no
    /// deadline.
    pub fn set_database_deadline(&mut self, deadline: Moment) {
        if !self.is_stopped {
            self.move_deadline(Deadline::Database, deadline);
        }
    }

    /// Like [`Self::set_database_deadline`], but for the fleet's deadline, which covers every entry.
    pub fn set_fleet_deadline(&mut self, deadline: Moment) {
        self.move_deadline(Deadline::Fleet, deadline);
    }

    fn move_deadline(&mut self, deadline: Deadline, until: Moment) {
        let now = self.store.now();
        let were_valid = self.segment().deadlines_valid(false, now);
        self.store.set_deadline(deadline, until);
        // Once puts are no longer suspended, waiting for another caller's load is worthwhile again.
        if !were_valid && self.segment().deadlines_valid(false, now) {
            self.leases.clear_hit_for_miss_of_suspended_keys();
        }
    }

    /// Renews the liveness deadline if it has passed, so that a daemon that was frozen can serve
    /// its entries again without waiting for the next call of [`Self::maintain`].
    pub fn renew_lapsed_liveness(&mut self) {
        let deadline = self.segment().alive_until();
        if self.store.clock().upper_bound(deadline).now >= deadline && self.store.now() >= deadline
        {
            self.renew_liveness();
        }
    }

    /// Does one slice of the periodic work, and returns whether more is waiting. Call it many times
    /// in each [`LIVENESS_PERIOD`], or readers will assume that the daemon has died.
    pub fn maintain(&mut self) -> bool {
        self.renew_liveness();
        self.end_overdue_leases();
        self.apply_hints();
        if self.store.is_sizing_decay_due() {
            self.collect_counts();
            self.store.decay_sizing_counts();
        }
        self.store.maintain()
    }

    /// From now on every read misses, no put is stored, and nobody waits.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.store.set_deadline(Deadline::Alive, Moment::PAST);
        self.store.set_deadline(Deadline::Database, Moment::PAST);
        // Every lease is overdue by the end of time, so this ends them all.
        while let Some(digest) = self.leases.overdue(Moment::NEVER) {
            let was_suspended = true;
            self.dismiss_waiters(digest, was_suspended);
        }
    }

    /// Counts a change of each of these tables, for a caller that holds tables instead of
    /// invalidating them. One hold can last for many changes.
    pub fn count_table_changes(&mut self, scopes: &[Scope<'_>]) {
        let writes = self.scopes.written_by(scopes);
        self.store.table_stats_mut().count_changes(&writes);
    }

    /// Returns the counts of the tables that have any, in no particular order. Only the first 1,024
    /// tables have a stamp of their own, and are counted.
    pub fn table_usage(&self) -> Vec<(String, TableUsage)> {
        let named = self.scopes.tables().filter(|(name, _)| !name.is_empty());
        let row = |(name, stamp): (&String, _)| {
            self.store.table_stats().usage(stamp).map(|usage| (name.clone(), usage))
        };
        named.filter_map(row).collect()
    }

    /// How many entries and puts were lost to invalidations of all tables.
    pub fn losses_to_all_tables(&self) -> u64 {
        self.store
            .table_stats()
            .usage(Stamp::DATABASE)
            .map_or(0, |usage| usage.losses_naming_no_table)
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    pub fn stats(&mut self) -> Stats {
        self.collect_counts();
        let store = &self.store;
        let (leases, waiters) = self.leases.counts();
        let (total, functions) = (store.usage_table().total(), store.usage_table().rows());
        let (memory, curve) = (store.memory(), store.miss_ratio_curve());
        Stats { memory, total, functions, leases, waiters, curve }
    }

    /// Divides the arena into at most 512 equal parts, and returns the percentage of each that is
    /// in use, rounded up.
    pub fn memory_map(&self) -> Vec<u8> {
        self.store.memory_map()
    }

    /// Adds the hits and misses that lock-free readers have counted.
    fn collect_counts(&mut self) {
        if let Some(served) = &mut self.served_hints {
            served.collect(|function, served| {
                self.store.count(function, |usage| usage.hits += served.hits);
            });
        }
        self.hints.collect(|function, direct| {
            self.store.count(function, |usage| {
                // Any reader can write these counts, so cap the totals well below overflow.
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
        self.store.apply_hints([&mut self.hints].into_iter().chain(&mut self.served_hints));
    }

    /// Checks every structure, and returns the entries in reverse eviction order.
    #[cfg(test)]
    fn validate(&self) -> Vec<epg_cache_arena::Entry<'_>> {
        self.leases.validate();
        self.store.validate()
    }
}
