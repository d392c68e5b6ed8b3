//! Holds the entries. The rest of the engine reaches them only through [`Store`].
//!
//! Each entry has a block in the heap, is linked in the index and in the eviction order, and is
//! counted in the statistics. This module always changes those four together.
//!
//! | module | job |
//! |---|---|
//! | `write` | writing a value into a block and publishing it, at once or in slices |
//! | `validity` | invalidating, and telling stale entries from bystanders |
//! | `review`, `retained` | stale entries that stay, for their grace or to be revalidated |
//! | `saved` | listing the entries for the state file, and restoring them |
//! | `hits` | applying hits to the eviction order |
//! | `reclaim` | making room for one put |
//! | `compaction`, `sweep` | periodic work: gathering free space, freeing stale entries, and revalidating bystanders |
//! | `prefetch` | prefetching memory into the CPU cache before it is needed |
//! | `heap` | the allocator, which divides the arena into blocks |

mod compaction;
mod heap;
mod hits;
mod prefetch;
mod reclaim;
mod retained;
mod review;
mod saved;
mod sweep;
mod validity;
mod write;

use epg_cache_arena::{
    CasId, Clock, Entry, Function, KeyRef, MAX_CHAIN, Moment, Offset, Segment, Writer,
};

#[cfg(test)]
pub use self::reclaim::SLACK_DIVISOR;
pub use self::write::{NewValue, SlicedWrite, WriteProgress};
use self::{
    compaction::Compaction,
    heap::{Block, Heap},
    retained::{EvictedFirst, Unconfirmed},
    sweep::Sweep,
};
use crate::{
    Curve, MemoryPlan, Usage, WORD_BYTES,
    change_times::ChangeTimes,
    comparison::Comparison,
    eviction::{Entries, Eviction, RemovalReason},
    invalidation_log::InvalidationLog,
    retention::Retention,
    scopes::EntryScopes,
    sizing::Sizing,
    staleness::Staleness,
    stats::{Memory, UsageTable},
    table_stats::TableStats,
};

/// One of the deadlines in the segment's header. Once it has passed, readers miss what it covers.
#[derive(Debug, Clone, Copy)]
pub enum Deadline {
    /// The daemon is alive. It covers every entry.
    Alive,
    /// The database's feed is up to date. It covers the entries that follow the database.
    Database,
    /// The fleet's feed is up to date. It covers every entry.
    Fleet,
}

pub struct Store<C> {
    heap: Heap,
    log: InvalidationLog,
    /// Only the invalidations that did not come from the database. Nothing outlives those.
    explicit_log: InvalidationLog,
    change_times: ChangeTimes,
    database_deadline: Moment,
    comparison: Comparison,
    /// The latest put that a heartbeat has followed.
    confirmed: CasId,
    unconfirmed: Unconfirmed,
    evicted_first: EvictedFirst,
    usage_table: UsageTable,
    table_stats: TableStats,
    clock: C,
    sizing: Sizing,
    sweep: Sweep,
    compaction: Compaction,
    plan: MemoryPlan,
    order: Box<dyn Eviction<Heap>>,
    moved_words: u64,
    /// The total size of the blocks whose entries were removed, since the start.
    freed_words: u64,
}

impl<C: Clock> Store<C> {
    pub fn new(plan: MemoryPlan, writer: Writer, clock: C) -> Self {
        Self {
            sweep: Sweep::new(writer.segment().geometry().buckets()),
            log: InvalidationLog::new(writer.segment().geometry().stamps()),
            explicit_log: InvalidationLog::new(writer.segment().geometry().stamps()),
            change_times: ChangeTimes::default(),
            database_deadline: Moment::NEVER,
            comparison: Comparison::default(),
            confirmed: CasId::default(),
            unconfirmed: Unconfirmed::default(),
            evicted_first: EvictedFirst::default(),
            compaction: Compaction::default(),
            heap: Heap::new(writer),
            usage_table: UsageTable::default(),
            table_stats: TableStats::default(),
            sizing: Sizing::new(plan, clock.now()),
            clock,
            plan,
            order: plan.policy.build(plan.arena_bytes(), plan.policy_bytes),
            moved_words: 0,
            freed_words: 0,
        }
    }

    pub fn segment(&self) -> &Segment {
        self.heap.segment()
    }

    pub fn clock(&self) -> &C {
        &self.clock
    }

    pub fn now(&self) -> Moment {
        self.clock.now()
    }

    /// The key's entry, even if that is invalidated or expired.
    pub fn find(&self, key: KeyRef<'_>) -> Option<Entry<'_>> {
        self.writer().find(key)
    }

    /// The key's entry, unless that is invalidated or expired.
    pub fn find_live(&self, key: KeyRef<'_>) -> Option<Entry<'_>> {
        self.find(key).filter(|entry| self.stale_reason(entry).is_none())
    }

    pub fn set_deadline(&mut self, deadline: Deadline, until: Moment) {
        let writer = self.heap.writer_mut();
        match deadline {
            Deadline::Alive => writer.set_alive_until(until),
            Deadline::Database => {
                writer.set_database_deadline(until);
                self.database_deadline = until;
            }
            Deadline::Fleet => writer.set_fleet_deadline(until),
        }
    }

    /// Removes a key's entry because the key was invalidated.
    pub fn delete(&mut self, key: KeyRef<'_>) {
        self.remove_key(key, RemovalReason::Invalidated);
        self.sizing.note_removal(self.segment().hash(key), RemovalReason::Invalidated);
    }

    /// Removes a key's entry because a put meant to replace it.
    pub fn discard(&mut self, key: KeyRef<'_>) {
        self.remove_key(key, RemovalReason::Replaced);
    }

    /// Changes the counts of a function, and the total.
    #[inline]
    pub fn count(&mut self, function: impl Into<Option<Function>>, change: impl Fn(&mut Usage)) {
        self.usage_table.count(function, change);
    }

    /// Does one slice of the periodic work, and returns whether more is waiting.
    pub fn maintain(&mut self) -> bool {
        let (sizing, _, staleness) = self.sizing_with_entries();
        let sizing_has_more = sizing.sweep(&staleness);
        self.advance_sweep() || self.advance_compaction() || sizing_has_more
    }

    /// Whether [`Self::decay_sizing_counts`] should be called now.
    pub fn is_sizing_decay_due(&self) -> bool {
        self.sizing.is_due_to_halve(self.now())
    }

    /// Halves the counts behind the miss-ratio curve, so that recent traffic weighs more.
    pub fn decay_sizing_counts(&mut self) {
        self.sizing.halve(&self.usage_table.total(), self.now());
    }

    pub fn usage_table(&self) -> &UsageTable {
        &self.usage_table
    }

    pub fn table_stats(&self) -> &TableStats {
        &self.table_stats
    }

    pub fn table_stats_mut(&mut self) -> &mut TableStats {
        &mut self.table_stats
    }

    pub fn miss_ratio_curve(&self) -> Curve {
        self.sizing.curve(&self.usage_table.total())
    }

    pub fn memory(&self) -> Memory {
        let bytes = |words: u32| u64::from(words) * WORD_BYTES;
        let heap = &self.heap;
        Memory {
            capacity_bytes: self.plan.memory_bytes(),
            used_bytes: bytes(heap.words() - heap.free_words()),
            free_bytes: bytes(heap.free_words()),
            free_blocks: heap.hole_count().into(),
            largest_free_block_bytes: heap.largest_hole().map_or(0, |hole| bytes(hole.words)),
            moved_bytes: self.moved_words * WORD_BYTES,
        }
    }

    /// Divides the arena into at most 512 equal parts, and returns the percentage of each that is
    /// in use, rounded up.
    pub fn memory_map(&self) -> Vec<u8> {
        let cells = self.heap.free_map().cells();
        cells.map(|(free, all)| (100 * (all - free)).div_ceil(all) as u8).collect()
    }

    #[inline]
    fn writer(&self) -> &Writer {
        self.heap.writer()
    }

    #[inline]
    fn writer_mut(&mut self) -> &mut Writer {
        self.heap.writer_mut()
    }

    /// Borrows the sizing models together with what they look at.
    fn sizing_with_entries(&mut self) -> (&mut Sizing, &Writer, Staleness<'_, C>) {
        let (writer, log, clock) = (self.heap.writer(), &self.log, &self.clock);
        (&mut self.sizing, writer, Staleness { segment: writer.segment(), log, clock })
    }

    /// Publishes the finished entry in a pinned block. Its key must have no entry. It must be
    /// valid, unless it is a restored entry that awaits a verdict.
    fn insert(&mut self, block: Block, value: &NewValue<'_>) {
        self.shorten_chain(block.at);
        self.heap.occupy(block);
        match value.saved_rank {
            Some(rank) => self.order.restore(&mut self.heap, block.at, rank),
            None => self.order.insert(&mut self.heap, block.at, value.load_info.load_time),
        }
        let entry = self.writer().entry(block.at);
        let retention = Retention::of(&entry);
        if retention.is_none_or(|retention| retention.import.is_none())
            && self.staleness().has_later_stamp(&entry)
        {
            self.writer_mut().revalidate(block.at);
        }
        self.writer_mut().link(block.at);
        retention.inspect(|&retention| self.add_retained(block.at, retention));
        if value.saved_rank.is_none() {
            let (sizing, writer, staleness) = self.sizing_with_entries();
            sizing.note_put(&writer.entry(block.at), value.load_info, &staleness);
        }
        let writer = self.heap.writer();
        let entry = writer.entry(block.at);
        self.sweep.note_entry(writer.bucket_of(block.at), &entry, &self.clock);
        self.usage_table.count(entry.function(), |usage| {
            usage.entries += 1;
            usage.payload_bytes += entry.payload_bytes() as u64;
        });
    }

    /// Evicts an entry from the new entry's chain, if that chain is full. It prefers one with the
    /// same hash, so that keys which were forged to collide displace only each other.
    fn shorten_chain(&mut self, new: Offset) {
        let writer = self.writer();
        let (hash, bucket) = (writer.entry(new).hash(), writer.bucket_of(new));
        let oldest = writer.chain(bucket).nth(MAX_CHAIN - 1);
        if let Some(oldest) = oldest {
            let same_hash = writer.chain(bucket).filter(|entry| entry.hash() == hash).last();
            self.remove(same_hash.unwrap_or(oldest).offset(), RemovalReason::Evicted);
        }
    }

    fn remove_key(&mut self, key: KeyRef<'_>, reason: RemovalReason) {
        if let Some(entry) = self.find(key) {
            self.remove(entry.offset(), reason);
        }
    }

    /// Removes an entry, and returns the hole that it leaves. An entry that was already invalidated
    /// or expired is counted as such, whatever `reason` says.
    fn remove(&mut self, at: Offset, reason: RemovalReason) -> Block {
        Retention::of(&self.writer().entry(at)).inspect(|&kept| self.remove_retained(at, kept));
        let entry = self.heap.writer().entry(at);
        let reason = self.stale_reason(&entry).unwrap_or(reason);
        let charged = (reason == RemovalReason::Invalidated)
            .then(|| {
                self.table_stats.changed_table(
                    &entry.validity(),
                    &EntryScopes::of(&entry),
                    &self.staleness(),
                )
            })
            .flatten();
        if let Some(charged) = charged {
            self.table_stats.count_dropped_entry(charged);
        }
        self.usage_table.count(entry.function(), |usage| {
            usage.entries -= 1;
            usage.payload_bytes -= entry.payload_bytes() as u64;
            usage.invalidated_by_any_table +=
                u64::from(charged.is_some_and(|charged| charged.entry_names_no_table));
            match reason {
                RemovalReason::Replaced => {}
                RemovalReason::Evicted => usage.evicted += 1,
                RemovalReason::Expired => usage.expired += 1,
                RemovalReason::Invalidated => usage.invalidated += 1,
            }
        });
        if reason == RemovalReason::Replaced {
            self.sizing.note_replacement(&entry);
        }
        self.writer_mut().unlink(at);
        self.order.remove(&mut self.heap, at, reason);
        let block = self.heap.block(at);
        self.freed_words += u64::from(block.words);
        self.heap.free(block)
    }

    /// Evicts one entry. Returns false if there is none.
    fn evict(&mut self) -> bool {
        self.next_victim().map(|victim| self.remove(victim, RemovalReason::Evicted)).is_some()
    }

    /// Moves the entry in a block to a hole that fits it, if there is one, and returns the hole
    /// that it leaves.
    fn move_to_hole(&mut self, block: Block) -> Option<Block> {
        let target = self.heap.allocate(self.writer().entry(block.at).words())?;
        let policy_bits = self.heap.policy_bits(block.at);
        self.writer_mut().relocate(block.at, target.at);
        self.heap.occupy(target);
        self.note_move(target.at, policy_bits);
        Some(self.heap.free(block))
    }

    /// Calls [`Heap::slide`], and tells the policy where the entry went.
    fn slide(&mut self, window: Block) -> Block {
        let policy_bits = self.heap.policy_bits(window.end());
        let behind = self.heap.slide(window);
        self.note_move(window.at, policy_bits);
        behind
    }

    fn note_move(&mut self, to: Offset, policy_bits: u32) {
        self.heap.set_policy_bits(to, policy_bits);
        self.order.moved(&mut self.heap, to);
        self.moved_words += u64::from(self.heap.block(to).words);
    }

    /// Checks that the heap, the index, the eviction order and the statistics agree on the entries,
    /// and returns the entries in reverse eviction order.
    #[cfg(test)]
    pub fn validate(&self) -> Vec<Entry<'_>> {
        use epg_cache_arena::Bucket;

        use self::heap::State;

        let writer = self.writer();
        let blocks = self.heap.validate().into_iter().filter(|block| block.state == State::Used);
        let used: Vec<_> = blocks.map(|block| block.at).collect();
        let order = self.order.validate(&self.heap);
        let buckets = (0..self.segment().geometry().buckets()).map(Bucket);
        let indexed =
            buckets.flat_map(|bucket| writer.chain(bucket)).map(|entry| entry.offset()).collect();
        for mut offsets in [order.clone(), indexed] {
            offsets.sort_unstable();
            assert_eq!(offsets, used);
        }
        let entries: Vec<_> = order.into_iter().map(|at| writer.entry(at)).collect();
        self.validate_retained(&entries);
        for entry in &entries {
            assert!(self.heap.block(entry.offset()).words - entry.words() < 3);
            let found = writer.find(KeyRef { function: entry.function(), params: &entry.params() });
            assert_eq!(found.map(|found| found.offset()), Some(entry.offset()));
        }
        let rows =
            self.usage_table.rows().into_iter().map(|(function, usage)| (Some(function), usage));
        for (function, usage) in rows.chain([(None, self.usage_table.total())]) {
            let own =
                entries.iter().filter(|entry| function.is_none_or(|id| entry.function() == id));
            assert_eq!(own.clone().count() as u64, usage.entries);
            assert_eq!(
                own.map(|entry| entry.payload_bytes() as u64).sum::<u64>(),
                usage.payload_bytes
            );
        }
        entries
    }
}
