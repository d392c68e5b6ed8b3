//! How often reads would miss in a cache of another size.
//!
//! A sample of the keys runs through small simulations of the running policy, one for each size. As
//! in SHARDS, a key's hash decides whether it is in the sample. Its chance is in proportion to its
//! entry's size, so every sampled entry stands for at least a *unit* of bytes. That bounds the
//! simulations' memory, and no large value is left to luck.
//!
//! The daemon hears of a read as a hit, or as the put that follows a miss. It knows its own misses
//! exactly, and takes from the simulations only how another size differs.

mod curve;
mod model;

use std::{cell::LazyCell, sync::Arc, time::Duration};

use epg_cache_arena::{Clock, Entry, KeyHash, Moment, Segment};

pub use self::curve::{Curve, Point};
use self::{
    curve::Counts,
    model::{Model, Version},
};
use super::{
    Plan, SWEEP_PERIOD, Usage, WORD_BYTES,
    eviction::{Loss, Object},
};

/// The sizes, in eighths of the present one.
const EIGHTHS: [u64; 9] = [2, 3, 4, 6, 8, 12, 16, 24, 32];
const PRESENT: usize = 4;
/// The present size holds this many units.
const UNITS: u64 = 4096;
/// Bounds the time that one drain of the hints takes. Further hits count as not heard of.
const MAX_SAMPLES_IN_A_DRAIN: u32 = 2048;
/// Counts halve this often, so that the curve follows the traffic and still covers a whole day.
const HALF_LIFE: Duration = Duration::from_secs(12 * 3600);

/// What a put knows of an entry, and the entry itself does not.
#[derive(Debug, Clone, Copy, Default)]
pub struct Origin {
    pub load: Option<Duration>,
    /// Its lifetime, if that counts from the put.
    pub span: Option<Duration>,
}

pub struct Sizing {
    plan: Plan,
    unit_bytes: u64,
    models: [Model; EIGHTHS.len()],
    /// Entries that were stored where there was none.
    fills: f64,
    /// Hits, in the sample or not. A fast reader's ring overflows, so it may have had more.
    heard: f64,
    samples_in_drain: u32,
    /// What the halvings have taken from the daemon's counts of hits and of misses.
    forgotten: [u64; 2],
    next_halving: Moment,
    next_sweep: Moment,
}

impl Sizing {
    pub fn new(plan: Plan, now: Moment) -> Self {
        let arena_bytes = plan.arena_bytes();
        let unit_bytes = (arena_bytes / UNITS).max(1);
        let model = |eighths| Model::new(plan.policy, arena_bytes * eighths / 8, unit_bytes);
        Self {
            plan,
            unit_bytes,
            models: EIGHTHS.map(model),
            fills: 0.0,
            heard: 0.0,
            samples_in_drain: 0,
            forgotten: [0; _],
            next_halving: now.after(HALF_LIFE),
            next_sweep: now,
        }
    }

    /// `None` unless the entry is in the sample.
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
    pub fn note_hit(&mut self, entry: &Entry<'_>, segment: &Segment, clock: &impl Clock) {
        if self.samples_in_drain == MAX_SAMPLES_IN_A_DRAIN {
            return;
        }
        self.heard += 1.0;
        if let Some(object) = self.sample(entry) {
            self.samples_in_drain += 1;
            let known = self.models.iter().rev().find_map(|it| it.origin(object.key));
            self.read(object, entry, known.unwrap_or_default(), segment, clock);
        }
    }

    pub fn note_put(
        &mut self,
        entry: &Entry<'_>,
        origin: Origin,
        segment: &Segment,
        clock: &impl Clock,
    ) {
        self.fills += 1.0;
        if let Some(object) = self.sample(entry) {
            self.read(object, entry, origin, segment, clock);
        }
    }

    /// The put that follows then misses at every size, which makes no difference between them.
    pub fn note_replacement(&mut self, old: &Entry<'_>) {
        self.fills -= 1.0;
        if self.sample(old).is_some() {
            self.note_drop(old.hash(), Loss::Replaced);
        }
    }

    /// A larger cache may hold the key, even if this one does not.
    pub fn note_drop(&mut self, hash: KeyHash, loss: Loss) {
        self.models.iter_mut().for_each(|it| it.remove(hash.bits(), loss));
    }

    fn read(
        &mut self,
        object: Object,
        entry: &Entry<'_>,
        origin: Origin,
        segment: &Segment,
        clock: &impl Clock,
    ) {
        // A hint may come after its entry's end.
        if Loss::of(&entry.validity(), entry.stamps(), segment, clock).is_some() {
            return;
        }
        let version = LazyCell::new(|| Arc::new(Version::loaded_now(entry, origin, clock)));
        for model in &mut self.models {
            if !model.read(object.key, segment, clock) {
                model.misses += (self.unit_bytes as f64 / f64::from(object.bytes)).max(1.0);
                model.put(object, version.clone(), clock);
            }
        }
    }

    /// Does one slice of freeing what has died, as the real sweep does. Returns whether more is left.
    pub fn sweep(&mut self, segment: &Segment, clock: &impl Clock) -> bool {
        let now = clock.now();
        if let Some(model) = self.models.iter_mut().find(|it| it.unswept_from.is_some()) {
            model.sweep(segment, clock);
        } else if now >= self.next_sweep {
            self.next_sweep = now.after(SWEEP_PERIOD);
            self.models.iter_mut().for_each(|it| it.begin_sweep(segment.tick(), now));
        }
        self.models.iter().any(|it| it.unswept_from.is_some())
    }

    pub fn is_due_to_halve(&self, now: Moment) -> bool {
        now >= self.next_halving
    }

    pub fn halve(&mut self, total: &Usage, now: Moment) {
        self.next_halving = now.after(HALF_LIFE);
        self.models.iter_mut().for_each(|it| it.misses /= 2.0);
        (self.fills, self.heard) = (self.fills / 2.0, self.heard / 2.0);
        for (forgotten, count) in self.forgotten.iter_mut().zip([total.hits, total.misses]) {
            *forgotten += count.saturating_sub(*forgotten) / 2;
        }
    }

    pub fn curve(&self, total: &Usage) -> Curve {
        let hits = total.hits.saturating_sub(self.forgotten[0]);
        let misses = total.misses.saturating_sub(self.forgotten[1]);
        let modelled = self.models.each_ref().map(|it| it.misses);
        let counts = Counts {
            hits,
            misses,
            fills: self.fills,
            heard: self.heard,
            entries: total.entries,
            modelled,
        };
        Curve::estimate(self.plan, &counts)
    }
}
