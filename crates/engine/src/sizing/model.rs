//! The sample in a cache of one size, where entries are invalidated and expire as real ones do.

use std::sync::Arc;

use epg_cache_arena::{Clock, Entry, Expiry, Moment, Segment, Tick, Validity};

use super::Origin;
use crate::{
    Policy,
    eviction::{Loss, Object, Simulation},
    scopes::Stamps,
};

const SLOTS_PER_SLICE: usize = 1024;

/// A value as it was loaded. The models that miss at the same read share it.
pub struct Version {
    validity: Validity,
    stamps: Stamps,
    origin: Origin,
}

impl Version {
    /// What a load at this moment would put, going by an entry that is still good.
    pub fn loaded_now(entry: &Entry<'_>, origin: Origin, clock: &impl Clock) -> Self {
        let validity = entry.validity();
        let expiry = origin.span.map(|it| Expiry::At(clock.now().after(it))).or(validity.expiry);
        Self { validity: Validity { expiry, ..validity }, stamps: entry.stamps().collect(), origin }
    }

    fn cause_of_death(&self, segment: &Segment, clock: &impl Clock) -> Option<Loss> {
        Loss::of(&self.validity, self.stamps.iter().copied(), segment, clock)
    }

    fn end(&self, clock: &impl Clock) -> Moment {
        self.validity.expiry.map_or(Moment::NEVER, |it| it.moment(clock.now(), clock))
    }
}

pub struct Model {
    cache: Simulation<Arc<Version>>,
    /// Scaled up to all keys.
    pub misses: f64,
    /// The next slot of a sweep that is under way.
    pub unswept_from: Option<usize>,
    /// When the last sweep began.
    swept_at: Tick,
    first_expiry: Moment,
}

impl Model {
    pub fn new(policy: Policy, capacity_bytes: u64, unit_bytes: u64) -> Self {
        Self {
            cache: Simulation::sampled(policy, capacity_bytes, unit_bytes),
            misses: 0.0,
            unswept_from: None,
            swept_at: Tick::default(),
            first_expiry: Moment::NEVER,
        }
    }

    pub fn origin(&self, key: u32) -> Option<Origin> {
        self.cache.note(key).map(|it| it.origin)
    }

    /// Whether a read of this key hits.
    pub fn read(&mut self, key: u32, segment: &Segment, clock: &impl Clock) -> bool {
        if let Some(loss) = self.cache.note(key).and_then(|it| it.cause_of_death(segment, clock)) {
            self.cache.remove(key, loss);
        }
        self.cache.read(key)
    }

    pub fn put(&mut self, object: Object, version: Arc<Version>, clock: &impl Clock) {
        self.first_expiry = self.first_expiry.min(version.end(clock));
        self.cache.put(object, version.origin.load, version);
    }

    pub fn remove(&mut self, key: u32, loss: Loss) {
        self.cache.remove(key, loss);
    }

    /// Does nothing unless something may have died.
    pub fn begin_sweep(&mut self, tick: Tick, now: Moment) {
        if tick != self.swept_at || self.first_expiry <= now {
            (self.unswept_from, self.swept_at, self.first_expiry) = (Some(0), tick, Moment::NEVER);
        }
    }

    pub fn sweep(&mut self, segment: &Segment, clock: &impl Clock) {
        let Some(start) = self.unswept_from else { return };
        let has_more = self.cache.sweep(start..start + SLOTS_PER_SLICE, |version| {
            let cause = version.cause_of_death(segment, clock);
            if cause.is_none() {
                self.first_expiry = self.first_expiry.min(version.end(clock));
            }
            cause
        });
        self.unswept_from = has_more.then_some(start + SLOTS_PER_SLICE);
    }
}
