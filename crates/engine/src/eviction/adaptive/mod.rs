//! The adaptive policy, which keeps the entries that save the most load time for their size.
//!
//! As in GreedyDual, an entry gets a *priority* whenever it is stored or hit. The priority is how
//! long the entry may stay without another hit, and the entry whose time runs out first is evicted
//! first. So a valuable entry outlasts a cheap one, but even a valuable entry is evicted in the end
//! if nobody reads it. The priority is proportional to:
//!
//! ```text
//! load time ÷ size × stability × popularity ^ frequency weight
//! ```
//!
//! - *Stability* is the share of the function's entries that are hit before they are invalidated,
//!   expire or are replaced. It applies only until the entry's first hit.
//! - *Popularity* is 1/4 until the key is read a second time, as in S3-FIFO's quick demotion. From
//!   then on it is the number of repeat reads, up to seven.
//! - The *frequency weight* is between 0 and 1, and adapts to the workload.
//!
//! The code works with base-2 logarithms of these factors, so it adds where the formula multiplies.
//!
//! The policy never reads a real clock. Priorities run on a virtual clock that evictions advance
//! (see `queues`). Everything else is timed in *turnovers*: one turnover has passed when as many
//! bytes have been stored as the cache holds. A *step* is 1/64 of a turnover.
//!
//! | module | job |
//! |---|---|
//! | `policy_bits` | the state that is stored with each entry |
//! | `queues` | finds the entry whose time runs out first |
//! | `ghosts` | remembers the popularity of keys that were removed |
//! | `function_stats` | each function's mean load time and stability |
//! | `frequency_weight` | how much popularity counts, compared with recency |

mod frequency_weight;
mod function_stats;
mod ghosts;
mod policy_bits;
mod queues;

use std::time::Duration;

use epg_cache_arena::Offset;

pub use self::ghosts::overhead_bytes;
use self::{
    frequency_weight::FrequencyWeight,
    function_stats::FunctionStatsTable,
    ghosts::{Ghost, Ghosts},
    policy_bits::{MAX_READS, PolicyBits, STEP_MODULUS},
    queues::{CLASSES_PER_DOUBLING, Queues},
};
use super::{Entries, EntryInfo, Eviction, Rank, RemovalReason};

/// The number of steps in a turnover.
const STEPS_PER_TURNOVER: u64 = 64;
/// Reads that are fewer than this many steps apart count as one, because a burst of reads does not
/// predict later demand.
const BURST_STEPS: u8 = 2;
/// The base-2 logarithm of the popularity, for each number of repeat reads.
const LOG2_POPULARITY: [f32; MAX_READS as usize + 1] =
    [-2.0, 0.0, 1.0, 1.58, 2.0, 2.32, 2.58, 2.81];
/// An entry of 2 to this power of bytes, with the minimum load time, has the lowest priority.
const LOG2_LARGEST_BYTES: f32 = 24.0;

pub struct Adaptive {
    queues: Queues,
    ghosts: Ghosts,
    function_stats: FunctionStatsTable,
    frequency_weight: FrequencyWeight,
    step: u64,
    step_bytes: u64,
    /// The bytes stored since the current step began.
    stored_bytes: u64,
}

impl Adaptive {
    pub fn new(capacity_bytes: u64, overhead_bytes: u64) -> Self {
        Self {
            queues: Queues::default(),
            ghosts: Ghosts::new(overhead_bytes),
            function_stats: FunctionStatsTable::default(),
            frequency_weight: FrequencyWeight::default(),
            step: 0,
            step_bytes: (capacity_bytes / STEPS_PER_TURNOVER).max(1),
            stored_bytes: 0,
        }
    }

    fn wrapped_step(&self) -> u8 {
        (self.step % u64::from(STEP_MODULUS)) as u8
    }

    /// Returns an entry's priority class. The priority is halved `log2_penalty` times.
    fn class(&self, info: &EntryInfo, bits: PolicyBits, log2_penalty: f32) -> u8 {
        let popularity = self.frequency_weight.value() * LOG2_POPULARITY[usize::from(bits.reads)];
        let size = (info.bytes as f32).log2() - LOG2_LARGEST_BYTES;
        let log2_priority =
            function_stats::log2_load_time(bits.cost) - size - log2_penalty + popularity;
        Queues::class_near(log2_priority * CLASSES_PER_DOUBLING as f32)
    }
}

impl<E: Entries> Eviction<E> for Adaptive {
    fn insert(&mut self, entries: &mut E, at: Offset, load_time: Option<Duration>) {
        let info = entries.info(at);
        self.stored_bytes += info.charged_bytes;
        self.step += self.stored_bytes / self.step_bytes;
        self.stored_bytes %= self.step_bytes;
        self.frequency_weight.adjust(self.step);

        let ghost = self.ghosts.take(info.hash, self.step);
        ghost.inspect(|(ghost, age)| self.frequency_weight.note_return(*ghost, *age));
        let reads = ghost.map_or(0, |(ghost, _)| MAX_READS.min(ghost.reads + 1));
        let stats = self.function_stats.of(info.function);
        let (cost, log2_penalty) = (stats.cost(load_time), stats.log2_penalty());
        let bits =
            PolicyBits { reads, cost, counted_at: self.wrapped_step(), ..PolicyBits::default() };
        let class = self.class(&info, bits, log2_penalty);
        self.queues.push(entries, at, PolicyBits { class, ..bits });
    }

    fn hit(&mut self, entries: &mut E, at: Offset) {
        let (info, mut bits) = (entries.info(at), PolicyBits::load(entries, at));
        self.queues.remove(entries, at);
        if !bits.was_hit {
            bits.was_hit = true;
            self.function_stats.of(info.function).note_first_hit_or_removal(true);
        }
        if self.wrapped_step().wrapping_sub(bits.counted_at) % STEP_MODULUS >= BURST_STEPS {
            bits.reads = MAX_READS.min(bits.reads + 1);
            bits.counted_at = self.wrapped_step();
        }
        let class = self.class(&info, bits, 0.0);
        self.queues.push(entries, at, PolicyBits { class, ..bits });
    }

    fn defer_eviction(&mut self, entries: &mut E, at: Offset) {
        let (bits, class) = (PolicyBits::load(entries, at), self.queues.highest_class());
        self.queues.remove(entries, at);
        self.queues.push(entries, at, PolicyBits { class, ..bits });
    }

    fn moved(&mut self, entries: &mut E, to: Offset) {
        self.queues.relink(entries, to);
    }

    fn remove(&mut self, entries: &mut E, at: Offset, reason: RemovalReason) {
        let (info, bits) = (entries.info(at), PolicyBits::load(entries, at));
        let ghost = Ghost { reads: bits.reads, was_evicted: reason == RemovalReason::Evicted };
        if ghost.was_evicted {
            self.queues.advance_to_victim();
            self.frequency_weight.note_eviction(ghost, &info);
        } else if !bits.was_hit {
            self.function_stats.of(info.function).note_first_hit_or_removal(false);
        }
        self.queues.remove(entries, at);
        // `insert` counts the return of a key as one more read. An overwrite is not a read, so
        // subtract one in advance.
        if let Some(reads) = bits.reads.checked_sub((reason == RemovalReason::Replaced).into()) {
            self.ghosts.add(info.hash, Ghost { reads, ..ghost }, self.step);
        }
    }

    fn victim(&self) -> Option<Offset> {
        self.queues.victim()
    }

    fn ranked(&self, entries: &E) -> Vec<(Offset, Rank)> {
        let with_rank = |at| {
            let bits = PolicyBits::load(entries, at);
            (at, Rank(Some(PolicyBits { queued_at: self.queues.age(bits), ..bits }.pack())))
        };
        self.queues.ordered(entries).into_iter().map(with_rank).collect()
    }

    fn restore(&mut self, entries: &mut E, at: Offset, rank: Rank) {
        let bits = rank.0.map(PolicyBits::unpack).unwrap_or_else(|| {
            let info = entries.info(at);
            let cost = self.function_stats.of(info.function).cost(None);
            let bits = PolicyBits { cost, ..PolicyBits::default() };
            PolicyBits { class: self.class(&info, bits, 0.0), ..bits }
        });
        let counted_at = self.wrapped_step();
        self.queues.push_oldest(entries, at, PolicyBits { counted_at, ..bits }, bits.queued_at);
    }

    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset> {
        self.queues.validate(entries)
    }
}
