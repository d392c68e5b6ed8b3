//! The entries: each is in a block of the heap, in the index, in the eviction order and in the
//! counts, and this module changes the four together.

pub mod compaction;
pub mod heap;
pub mod reclaim;
pub mod sweep;

use epg_cache_arena::{
    Clock, Entry, Function, Hint, Hits, KeyRef, MAX_CHAIN, Offset, Segment, Writer,
};

use self::heap::{Block, Heap, WORD_BYTES};
use crate::{
    Plan,
    eviction::{Entries, Eviction, Loss},
    list::List,
    sizing::{Origin, Sizing},
    stats::{Ledger, Memory},
};

pub struct Store<C> {
    pub heap: Heap,
    pub ledger: Ledger,
    pub clock: C,
    pub sizing: Sizing,
    plan: Plan,
    order: Box<dyn Eviction<Heap>>,
    /// The latest served hit, which has yet to move its entry in that order.
    last_hit: Option<Hint>,
    moved_words: u64,
    freed_words: u64,
}

impl<C: Clock> Store<C> {
    pub fn new(plan: Plan, writer: Writer, clock: C) -> Self {
        Self {
            heap: Heap::new(writer),
            ledger: Ledger::default(),
            sizing: Sizing::new(plan, clock.now()),
            clock,
            plan,
            order: plan.policy.start(plan.arena_bytes(), plan.policy_bytes),
            last_hit: None,
            moved_words: 0,
            freed_words: 0,
        }
    }

    pub fn offset_of(&self, key: KeyRef<'_>) -> Option<Offset> {
        self.heap.writer.find(key).map(|entry| entry.offset())
    }

    pub fn segment(&self) -> &Segment {
        self.heap.writer.segment()
    }

    /// The sizes of all the blocks whose entries have gone, since the start.
    pub fn freed_words(&self) -> u64 {
        self.freed_words
    }

    /// Publishes the finished entry in a pinned block. Its key must be absent.
    pub fn insert(&mut self, block: Block, origin: Origin) {
        self.shorten_chain(block.at);
        self.heap.occupy(block);
        self.order.insert(&mut self.heap, block.at, origin.load);
        self.heap.writer.link(block.at);
        let entry = self.heap.writer.entry(block.at);
        self.sizing.note_put(&entry, origin, self.heap.writer.segment(), &self.clock);
        self.ledger.count(entry.function(), |usage| {
            usage.entries += 1;
            usage.payload_bytes += entry.payload_bytes() as u64;
        });
    }

    /// Makes a place in a full chain. Keys forged to share a hash displace each other first.
    fn shorten_chain(&mut self, newcomer: Offset) {
        let writer = &self.heap.writer;
        let (hash, bucket) = (writer.entry(newcomer).hash(), writer.bucket_of(newcomer));
        let oldest = writer.chain(bucket).nth(MAX_CHAIN - 1);
        if let Some(oldest) = oldest {
            let twin = writer.chain(bucket).filter(|entry| entry.hash() == hash).last();
            self.remove(twin.unwrap_or(oldest).offset(), Loss::Evicted);
        }
    }

    /// An entry that was already dead is counted by what killed it, whatever `loss` says. Returns
    /// the hole that it leaves.
    pub fn remove(&mut self, at: Offset, loss: Loss) -> Block {
        let entry = self.heap.writer.entry(at);
        let loss = self.cause_of_death(&entry).unwrap_or(loss);
        self.ledger.count(entry.function(), |usage| {
            usage.entries -= 1;
            usage.payload_bytes -= entry.payload_bytes() as u64;
            match loss {
                Loss::Replaced => {}
                Loss::Evicted => usage.evicted += 1,
                Loss::Expired => usage.expired += 1,
                Loss::Invalidated => usage.invalidated += 1,
            }
        });
        if loss == Loss::Replaced {
            self.sizing.note_replacement(&entry);
        }
        self.heap.writer.unlink(at);
        self.order.remove(&mut self.heap, at, loss);
        let block = self.heap.block(at);
        self.freed_words += u64::from(block.words);
        self.heap.free(block)
    }

    /// `None` for an entry that is still good.
    pub fn cause_of_death(&self, entry: &Entry<'_>) -> Option<Loss> {
        Loss::of(&entry.validity(), entry.stamps(), self.segment(), &self.clock)
    }

    /// Removes the policy's victim. Returns false if there is none.
    pub fn evict(&mut self) -> bool {
        self.order.victim().map(|victim| self.remove(victim, Loss::Evicted)).is_some()
    }

    /// Starts to fetch what the next eviction will change.
    pub fn prefetch_victim(&self) {
        if let Some(victim) = self.order.victim() {
            let writer = &self.heap.writer;
            writer.prefetch_bucket(writer.bucket_of(victim));
            writer.entry(victim).prefetch(0);
            writer.prefetch(Some(self.heap.block(victim).end()));
            self.prefetch_neighbours(victim);
        }
    }

    /// Starts to fetch the chain that the next eviction will walk.
    pub fn prefetch_victims_chain(&self) {
        let writer = &self.heap.writer;
        writer.prefetch(self.order.victim().and_then(|it| writer.first_in(writer.bucket_of(it))));
    }

    /// Starts to fetch what moving an entry in the order will change.
    pub fn prefetch_neighbours(&self, at: Offset) {
        List::neighbours(&self.heap.writer, at)
            .into_iter()
            .for_each(|it| self.heap.writer.prefetch(it));
    }

    /// Notes a hit that the daemon served. Its neighbours are fetched while its answer is sent.
    pub fn count_hit(&mut self, function: Function, hint: Hint) {
        self.follow_last_hit();
        self.prefetch_neighbours(hint.offset);
        self.last_hit = Some(hint);
        self.ledger.count(function, |usage| usage.hits += 1);
    }

    pub fn follow_last_hit(&mut self) {
        if let Some(hint) = self.last_hit.take() {
            self.touch(hint, Hits::One);
        }
    }

    /// Notes a hit. The hint is followed only if the index confirms it.
    pub fn touch(&mut self, hint: Hint, hits: Hits) {
        let segment = self.heap.writer.segment();
        let mut chain = self.heap.writer.chain(segment.geometry().bucket_of(hint.hash));
        if let Some(entry) = chain.find(|it| it.offset() == hint.offset && it.hash() == hint.hash) {
            drop(chain);
            // The estimate needs a fair sample of the hits, which one without repeats is not.
            if hits == Hits::One {
                self.sizing.note_hit(&entry, segment, &self.clock);
            }
            self.order.hit(&mut self.heap, hint.offset);
        }
    }

    /// Makes an entry the last to be evicted.
    pub fn spare(&mut self, at: Offset) {
        self.order.spare(&mut self.heap, at);
    }

    /// Moves the entry in a block to a hole that fits it, if there is one, and returns the hole
    /// that it leaves.
    pub fn move_to_hole(&mut self, block: Block) -> Option<Block> {
        let home = self.heap.allocate(self.heap.writer.entry(block.at).words())?;
        let badge = self.heap.badge(block.at);
        self.heap.writer.relocate(block.at, home.at);
        self.heap.occupy(home);
        self.note_move(home.at, badge);
        Some(self.heap.free(block))
    }

    /// As [`Heap::slide`].
    pub fn slide(&mut self, window: Block) -> Block {
        let badge = self.heap.badge(window.end());
        let behind = self.heap.slide(window);
        self.note_move(window.at, badge);
        behind
    }

    fn note_move(&mut self, to: Offset, badge: u32) {
        self.heap.set_badge(to, badge);
        self.order.moved(&mut self.heap, to);
        self.moved_words += u64::from(self.heap.block(to).words);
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

    /// Checks that heap, index, order and counts hold the same entries, and returns them with the
    /// last to be evicted first.
    #[cfg(test)]
    pub fn validate(&self) -> Vec<Entry<'_>> {
        use epg_cache_arena::{Bucket, KeyRef};

        use self::heap::State;

        let writer = &self.heap.writer;
        let blocks = self.heap.validate().into_iter().filter(|block| block.state == State::Used);
        let used: Vec<_> = blocks.map(|block| block.at).collect();
        let order = self.order.validate(&self.heap);
        let buckets = (0..self.segment().geometry().buckets()).map(Bucket);
        let indexed = buckets.flat_map(|it| writer.chain(it)).map(|it| it.offset()).collect();
        for mut offsets in [order.clone(), indexed] {
            offsets.sort_unstable();
            assert_eq!(offsets, used);
        }
        let entries: Vec<_> = order.into_iter().map(|at| writer.entry(at)).collect();
        for entry in &entries {
            assert!(self.heap.block(entry.offset()).words - entry.words() < 3);
            let found = writer.find(KeyRef { function: entry.function(), params: &entry.params() });
            assert_eq!(found.map(|it| it.offset()), Some(entry.offset()));
        }
        let rows = self.ledger.rows().into_iter().map(|(function, usage)| (Some(function), usage));
        for (function, usage) in rows.chain([(None, self.ledger.total())]) {
            let own = entries.iter().filter(|it| function.is_none_or(|id| it.function() == id));
            assert_eq!(own.clone().count() as u64, usage.entries);
            assert_eq!(own.map(|it| it.payload_bytes() as u64).sum::<u64>(), usage.payload_bytes);
        }
        entries
    }
}
