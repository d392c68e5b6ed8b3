//! Estimates the miss-ratio curve: how often reads would miss if the cache had another size.
//!
//! The engine runs a small simulation of the current policy for each of nine sizes, and feeds them
//! a sample of the keys. As in SHARDS, a key's hash decides whether it is in the sample, so a
//! sampled key is followed through all its reads.
//!
//! A key's chance of being sampled is proportional to its entry's size. A *unit* is 1/4096 of the
//! arena: an entry of a unit or more is always sampled, and a smaller sampled entry represents a
//! unit of similar entries. That bounds the simulations' memory, and keeps the estimate from
//! depending on which large values happen to be sampled.
//!
//! The simulations learn of a read from a hit, or from the put that follows a miss. The engine
//! knows its real number of misses exactly, so it uses the simulations only for the difference
//! between the current size and each other size.
//!
//! | module | job |
//! |---|---|
//! | `model` | the simulation of one size, with invalidation and expiry |
//! | `curve` | turns the simulations' counts into miss ratios |

mod curve;
mod model;

use std::{cell::LazyCell, sync::Arc, time::Duration};

use epg_cache_arena::{Clock, Entry, KeyHash, Moment};

pub use self::curve::{Curve, CurvePoint};
use self::{
    curve::Counts,
    model::{Model, Version},
};
use super::{
    MemoryPlan, SWEEP_PERIOD, Usage, WORD_BYTES,
    eviction::{Object, RemovalReason},
    staleness::Staleness,
};

/// The simulated sizes, in eighths of the current size.
const SIZES_IN_EIGHTHS: [u64; 9] = [2, 3, 4, 6, 8, 12, 16, 24, 32];
/// The index of the current size in `SIZES_IN_EIGHTHS`.
const CURRENT_SIZE: usize = 4;
/// The real arena holds this many units.
const UNITS: u64 = 4096;
/// Limits the time that one drain of the hints takes. Any further hits are not observed.
const MAX_SAMPLES_PER_DRAIN: u32 = 2048;
/// The counts are halved this often, so that the curve follows the traffic but still covers a whole
/// day.
const HALF_LIFE: Duration = Duration::from_secs(12 * 3600);

/// Facts about a value that its put knows, but that are not stored in its entry.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadInfo {
    pub load_time: Option<Duration>,
    /// The entry's lifetime, if that was given as a duration and not as a time of day.
    pub ttl: Option<Duration>,
}

pub struct Sizing {
    plan: MemoryPlan,
    unit_bytes: u64,
    models: [Model; SIZES_IN_EIGHTHS.len()],
    /// The number of entries that were stored for a key that had no valid entry.
    fills: f64,
    /// The number of hits that were reported here, sampled or not. The real number may be higher,
    /// because a fast reader's hint ring overflows.
    observed_hits: f64,
    samples_in_drain: u32,
    /// How much the halvings have subtracted from the engine's totals of hits and of misses.
    subtracted: [u64; 2],
    next_halving: Moment,
    next_sweep: Moment,
}

impl Sizing {
    pub fn new(plan: MemoryPlan, now: Moment) -> Self {
        let arena_bytes = plan.arena_bytes();
        let unit_bytes = (arena_bytes / UNITS).max(1);
        let model = |eighths| Model::new(plan.policy, arena_bytes * eighths / 8, unit_bytes);
        Self {
            plan,
            unit_bytes,
            models: SIZES_IN_EIGHTHS.map(model),
            fills: 0.0,
            observed_hits: 0.0,
            samples_in_drain: 0,
            subtracted: [0; _],
            next_halving: now.after(HALF_LIFE),
            next_sweep: now,
        }
    }

    /// Returns the entry as an object for the simulations, or `None` if it is not in the sample.
    #[inline]
    fn sample(&self, entry: &Entry<'_>) -> Option<Object> {
        let (key, bytes) = (entry.hash().bits(), u64::from(entry.words()) * WORD_BYTES);
        ((u64::from(key) * self.unit_bytes) >> 32 < bytes).then(|| Object {
            key,
            function: entry.function(),
            bytes: bytes as u32,
        })
    }

    pub fn begin_drain(&mut self) {
        self.samples_in_drain = 0;
    }

    #[inline]
    pub fn note_hit(&mut self, entry: &Entry<'_>, staleness: &Staleness<'_, impl Clock>) {
        if self.samples_in_drain == MAX_SAMPLES_PER_DRAIN {
            return;
        }
        self.observed_hits += 1.0;
        if let Some(object) = self.sample(entry) {
            self.samples_in_drain += 1;
            let known = self.models.iter().rev().find_map(|model| model.load_info(object.key));
            self.read(object, entry, known.unwrap_or_default(), staleness);
        }
    }

    pub fn note_put(
        &mut self,
        entry: &Entry<'_>,
        load_info: LoadInfo,
        staleness: &Staleness<'_, impl Clock>,
    ) {
        self.fills += 1.0;
        if let Some(object) = self.sample(entry) {
            self.read(object, entry, load_info, staleness);
        }
    }

    /// Removes an overwritten key from the simulations. The put that follows then misses at every
    /// size, so a write adds nothing to the difference between sizes.
    pub fn note_replacement(&mut self, old: &Entry<'_>) {
        self.fills -= 1.0;
        if self.sample(old).is_some() {
            self.note_removal(old.hash(), RemovalReason::Replaced);
        }
    }

    /// Removes a key from every simulation. A larger cache may hold it even if the real one does
    /// not.
    pub fn note_removal(&mut self, hash: KeyHash, reason: RemovalReason) {
        self.models.iter_mut().for_each(|model| model.remove(hash.bits(), reason));
    }

    fn read(
        &mut self,
        object: Object,
        entry: &Entry<'_>,
        load_info: LoadInfo,
        staleness: &Staleness<'_, impl Clock>,
    ) {
        // A hint may arrive after its entry was invalidated or expired.
        if staleness.reason_of(entry).is_some() {
            return;
        }
        let clock = staleness.clock;
        let version = LazyCell::new(|| Arc::new(Version::loaded_now(entry, load_info, clock)));
        for model in &mut self.models {
            if !model.read(object.key, staleness) {
                model.misses += (self.unit_bytes as f64 / f64::from(object.bytes)).max(1.0);
                model.put(object, version.clone(), clock);
            }
        }
    }

    /// Does one slice of removing stale entries from the simulations, as the real sweep does.
    /// Returns whether more is left.
    pub fn sweep(&mut self, staleness: &Staleness<'_, impl Clock>) -> bool {
        let now = staleness.clock.now();
        if let Some(model) = self.models.iter_mut().find(|model| model.sweep_cursor.is_some()) {
            model.sweep(staleness);
        } else if now >= self.next_sweep {
            self.next_sweep = now.after(SWEEP_PERIOD);
            self.models
                .iter_mut()
                .for_each(|model| model.begin_sweep(staleness.segment.tick(), now));
        }
        self.models.iter().any(|model| model.sweep_cursor.is_some())
    }

    pub fn is_due_to_halve(&self, now: Moment) -> bool {
        now >= self.next_halving
    }

    pub fn halve(&mut self, total: &Usage, now: Moment) {
        self.next_halving = now.after(HALF_LIFE);
        self.models.iter_mut().for_each(|model| model.misses /= 2.0);
        (self.fills, self.observed_hits) = (self.fills / 2.0, self.observed_hits / 2.0);
        for (subtracted, count) in self.subtracted.iter_mut().zip([total.hits, total.misses]) {
            *subtracted += count.saturating_sub(*subtracted) / 2;
        }
    }

    pub fn curve(&self, total: &Usage) -> Curve {
        let hits = total.hits.saturating_sub(self.subtracted[0]);
        let misses = total.misses.saturating_sub(self.subtracted[1]);
        let simulated_misses = self.models.each_ref().map(|model| model.misses);
        let counts = Counts {
            hits,
            misses,
            fills: self.fills,
            observed_hits: self.observed_hits,
            entries: total.entries,
            simulated_misses,
        };
        Curve::estimate(self.plan, &counts)
    }
}
