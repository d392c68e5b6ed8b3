//! The chunks in memory. Each has a rank, and the highest goes first, be it the one that just came.
//!
//! A chunk is ranked when it is read, and again every few seconds, since viewers come and go.

use std::{
    collections::{BTreeSet, VecDeque},
    hash::Hash,
};

use ordered_float::OrderedFloat;
use slab::Slab;

use super::{Map, Seconds, Stretch, Title, TitleId, ahic::Ahic, audience::Audience, next_use};

const RANK_LASTS: Seconds = 5.0;
/// The most chunks that one call of [`Memory::maintain`] ranks again.
const RANKS_PER_SLICE: usize = 2048;
/// Chunks that nobody is expected to read rank from here down, the least recently read highest.
const UNWANTED: f64 = 1e12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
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
    stretch: Stretch,
    read_at: Seconds,
    rank: f64,
    /// Tells it from others that have had its slot.
    serial: u64,
}

pub struct Memory<K, V> {
    audience: Audience,
    ranker: Ranker,
    chunks: Slab<Chunk<K, V>>,
    slots: Map<K, usize>,
    ranks: BTreeSet<(OrderedFloat<f64>, usize)>,
    /// When to rank which slot again, and the serial of the chunk that is meant.
    due: VecDeque<(Seconds, usize, u64)>,
    last_serial: u64,
    capacity_bytes: u64,
    used_bytes: u64,
}

impl<K: Copy + Eq + Hash, V> Memory<K, V> {
    pub fn new(rule: Rule, capacity_bytes: u64, now: Seconds) -> Self {
        Self {
            audience: Audience::new(now),
            ranker: match rule {
                Rule::NextUse => Ranker::NextUse,
                Rule::Ahic { hot_titles } => {
                    Ranker::Ahic(Ahic::new(hot_titles, capacity_bytes, now))
                }
                Rule::Lru => Ranker::Lru,
            },
            chunks: Slab::new(),
            slots: Map::default(),
            ranks: BTreeSet::new(),
            due: VecDeque::new(),
            last_serial: 0,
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
        self.audience.crowds().map(|it| it.behind(1.0, now).count()).sum()
    }

    /// A viewer reads this stretch. Say so before asking for its chunk.
    pub fn watch(&mut self, title: Title, stretch: Stretch, now: Seconds) {
        self.audience.watch(title, stretch, now);
    }

    pub fn get(&mut self, key: K, now: Seconds) -> Option<&V> {
        let slot = *self.slots.get(&key)?;
        self.chunks[slot].read_at = now;
        self.rank_again(slot, now, 0.0);
        Some(&self.chunks[slot].value)
    }

    /// Keeps a chunk of this many bytes, unless all the others are worth more.
    pub fn offer(
        &mut self,
        key: K,
        (value, bytes): (V, u64),
        place: (TitleId, Stretch),
        now: Seconds,
    ) {
        let (title, stretch) = place;
        let rank = self.rank(title, stretch, now, now);
        let is_last = self.ranks.last().is_none_or(|(highest, _)| rank >= highest.0);
        if self.slots.contains_key(&key) || is_last && self.used_bytes + bytes > self.capacity_bytes
        {
            return;
        }
        self.last_serial += 1;
        let serial = self.last_serial;
        let slot = self.chunks.insert(Chunk {
            key,
            value,
            bytes,
            title,
            stretch,
            read_at: now,
            rank,
            serial,
        });
        self.slots.insert(key, slot);
        self.ranks.insert((rank.into(), slot));
        self.due.push_back((now + RANK_LASTS, slot, serial));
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
            let Some((_, slot, serial)) = self.due.pop_front_if(|it| it.0 <= now) else {
                return false;
            };
            if self.chunks.get(slot).is_some_and(|it| it.serial == serial) {
                self.rank_again(slot, now, RANK_LASTS / 2.0);
                self.due.push_back((now + RANK_LASTS, slot, serial));
            }
        }
        true
    }

    /// A change within the tolerance is not worth a move.
    fn rank_again(&mut self, slot: usize, now: Seconds, tolerance: Seconds) {
        let Chunk { title, stretch, read_at, rank: old, .. } = self.chunks[slot];
        let rank = self.rank(title, stretch, read_at, now);
        if (rank - old).abs() > tolerance {
            self.ranks.remove(&(old.into(), slot));
            self.ranks.insert((rank.into(), slot));
            self.chunks[slot].rank = rank;
        }
    }

    fn rank(&self, title: TitleId, chunk: Stretch, read_at: Seconds, now: Seconds) -> f64 {
        let rank = match &self.ranker {
            Ranker::NextUse => next_use::wait(&self.audience, title, chunk, now).map(|it| now + it),
            Ranker::Ahic(ahic) => ahic.interval(&self.audience, title, chunk, (read_at, now)),
            Ranker::Lru => None,
        };
        rank.unwrap_or(f64::INFINITY).min(UNWANTED - read_at)
    }
}
