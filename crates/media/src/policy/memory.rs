//! The memory tier. Each chunk has a rank, and the chunk with the highest rank is evicted first,
//! even if it is the one that is being added.
//!
//! A chunk is ranked when it is read, and again every few seconds, since viewers come and go.

use std::{
    collections::{BTreeSet, VecDeque},
    hash::Hash,
};

use ordered_float::OrderedFloat;
use slab::Slab;

use super::{Map, Seconds, Title, TitleId, TitleRange, ahic::Ahic, audience::Audience, next_use};

const RERANK_INTERVAL: Seconds = 5.0;
/// The most chunks that one call of [`MemoryTier::maintain`] ranks again.
const RANKS_PER_SLICE: usize = 2048;
/// A chunk that nobody is expected to read has this rank minus the time of its last read, so such
/// chunks are evicted first, in LRU order.
const UNWANTED_RANK: f64 = 1e12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionPolicy {
    NextUse,
    Ahic { hot_titles: usize },
    Lru,
}

enum Ranker {
    NextUse,
    Ahic(Ahic),
    Lru,
}

struct Chunk<K, V> {
    key: K,
    value: V,
    bytes: u64,
    title: TitleId,
    title_range: TitleRange,
    read_at: Seconds,
    rank: f64,
    /// Distinguishes this chunk from earlier ones that had the same slot.
    generation: u64,
}

pub struct MemoryTier<K, V> {
    audience: Audience,
    ranker: Ranker,
    chunks: Slab<Chunk<K, V>>,
    slots: Map<K, usize>,
    ranks: BTreeSet<(OrderedFloat<f64>, usize)>,
    /// The queue of chunks to rank again: when each is due, its slot and its generation.
    due: VecDeque<(Seconds, usize, u64)>,
    last_generation: u64,
    capacity_bytes: u64,
    used_bytes: u64,
}

impl<K: Copy + Eq + Hash, V> MemoryTier<K, V> {
    pub fn new(policy: EvictionPolicy, capacity_bytes: u64, now: Seconds) -> Self {
        Self {
            audience: Audience::new(now),
            ranker: match policy {
                EvictionPolicy::NextUse => Ranker::NextUse,
                EvictionPolicy::Ahic { hot_titles } => {
                    Ranker::Ahic(Ahic::new(hot_titles, capacity_bytes, now))
                }
                EvictionPolicy::Lru => Ranker::Lru,
            },
            chunks: Slab::new(),
            slots: Map::default(),
            ranks: BTreeSet::new(),
            due: VecDeque::new(),
            last_generation: 0,
            capacity_bytes,
            used_bytes: 0,
        }
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn viewers(&self, now: Seconds) -> usize {
        self.audience
            .title_audiences()
            .map(|title_audience| title_audience.behind(1.0, now).count())
            .sum()
    }

    /// Records that a viewer reads this range. Call it before [`Self::get`] for the range's chunk.
    pub fn record_read(&mut self, title: Title, title_range: TitleRange, now: Seconds) {
        self.audience.record_read(title, title_range, now);
    }

    pub fn get(&mut self, key: K, now: Seconds) -> Option<&V> {
        let slot = *self.slots.get(&key)?;
        self.chunks[slot].read_at = now;
        self.rerank(slot, now, 0.0);
        Some(&self.chunks[slot].value)
    }

    /// Stores a chunk of `bytes` bytes, unless memory is full and no stored chunk has a higher
    /// rank.
    pub fn offer(
        &mut self,
        key: K,
        (value, bytes): (V, u64),
        place: (TitleId, TitleRange),
        now: Seconds,
    ) {
        let (title, title_range) = place;
        let rank = self.rank(title, title_range, now, now);
        let ranks_highest = self.ranks.last().is_none_or(|(highest, _)| rank >= highest.0);
        if self.slots.contains_key(&key)
            || ranks_highest && self.used_bytes + bytes > self.capacity_bytes
        {
            return;
        }
        self.last_generation += 1;
        let generation = self.last_generation;
        let slot = self.chunks.insert(Chunk {
            key,
            value,
            bytes,
            title,
            title_range,
            read_at: now,
            rank,
            generation,
        });
        self.slots.insert(key, slot);
        self.ranks.insert((rank.into(), slot));
        self.due.push_back((now + RERANK_INTERVAL, slot, generation));
        self.used_bytes += bytes;
        while let Some(&(_, slot)) =
            self.ranks.last().filter(|_| self.used_bytes > self.capacity_bytes)
        {
            self.remove(self.chunks[slot].key);
        }
    }

    pub fn remove(&mut self, key: K) {
        if let Some(slot) = self.slots.remove(&key) {
            let chunk = self.chunks.remove(slot);
            self.ranks.remove(&(chunk.rank.into(), slot));
            self.used_bytes -= chunk.bytes;
        }
    }

    /// Does one slice of the periodic work, and returns whether more is waiting. Call it at least
    /// once a second.
    pub fn maintain(&mut self, now: Seconds) -> bool {
        self.audience.review(now);
        if let Ranker::Ahic(ahic) = &mut self.ranker {
            ahic.review(&mut self.audience, now);
        }
        for _ in 0..RANKS_PER_SLICE {
            let Some((_, slot, generation)) = self.due.pop_front_if(|(due_at, ..)| *due_at <= now)
            else {
                return false;
            };
            if self.chunks.get(slot).is_some_and(|chunk| chunk.generation == generation) {
                self.rerank(slot, now, RERANK_INTERVAL / 2.0);
                self.due.push_back((now + RERANK_INTERVAL, slot, generation));
            }
        }
        true
    }

    /// Ranks a chunk again. A change within `tolerance` is ignored, to save moving the chunk in
    /// `ranks`.
    fn rerank(&mut self, slot: usize, now: Seconds, tolerance: Seconds) {
        let Chunk { title, title_range, read_at, rank: old, .. } = self.chunks[slot];
        let rank = self.rank(title, title_range, read_at, now);
        if (rank - old).abs() > tolerance {
            self.ranks.remove(&(old.into(), slot));
            self.ranks.insert((rank.into(), slot));
            self.chunks[slot].rank = rank;
        }
    }

    fn rank(&self, title: TitleId, chunk: TitleRange, read_at: Seconds, now: Seconds) -> f64 {
        let rank = match &self.ranker {
            Ranker::NextUse => {
                next_use::wait(&self.audience, title, chunk, now).map(|wait| now + wait)
            }
            Ranker::Ahic(ahic) => ahic.interval(&self.audience, title, chunk, (read_at, now)),
            Ranker::Lru => None,
        };
        rank.unwrap_or(f64::INFINITY).min(UNWANTED_RANK - read_at)
    }
}
