//! Simulates the sampled keys in a cache of one size. The simulated entries are invalidated and
//! expire as real ones do.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use epg_cache_arena::{Clock, Entry, Expiry, Moment, Tick, Validity};

use super::LoadInfo;
use crate::{
    Policy,
    eviction::{Object, RemovalReason, Simulation},
    scopes::EntryScopes,
    staleness::Staleness,
};

const SLOTS_PER_SLICE: usize = 1024;

/// The validity of one simulated load of a value. All models that miss on the same read share it.
pub struct Version {
    validity: Validity,
    /// The tick up to which it is known to be valid, which replaces the one in `validity`.
    valid_at: AtomicU64,
    scopes: EntryScopes,
    load_info: LoadInfo,
}

impl Version {
    /// Describes the value that a load would put at this moment, based on a real entry that is
    /// valid.
    pub fn loaded_now(entry: &Entry<'_>, load_info: LoadInfo, clock: &impl Clock) -> Self {
        let validity = entry.validity();
        let expiry =
            load_info.ttl.map(|ttl| Expiry::At(clock.now().after(ttl))).or(validity.expiry);
        Self {
            validity: Validity { expiry, ..validity },
            valid_at: validity.tick.0.into(),
            scopes: EntryScopes::of(entry),
            load_info,
        }
    }

    /// A version that is not stale is revalidated, as a real entry would be.
    fn stale_reason(&self, staleness: &Staleness<'_, impl Clock>) -> Option<RemovalReason> {
        let validity = Validity { tick: Tick(self.valid_at.load(Relaxed)), ..self.validity };
        let reason = staleness.reason(&validity, &self.scopes);
        if reason.is_none() {
            self.valid_at.store(staleness.segment.tick().0, Relaxed);
        }
        reason
    }

    fn expires_at(&self, clock: &impl Clock) -> Moment {
        self.validity.expiry.map_or(Moment::NEVER, |expiry| expiry.moment(clock.now(), clock))
    }
}

pub struct Model {
    cache: Simulation<Arc<Version>>,
    /// The number of misses, scaled up from the sample to all keys.
    pub misses: f64,
    /// The next slot to check, while a sweep is under way.
    pub sweep_cursor: Option<usize>,
    /// The tick when the last sweep began.
    swept_at: Tick,
    first_expiry: Moment,
}

impl Model {
    pub fn new(policy: Policy, capacity_bytes: u64, unit_bytes: u64) -> Self {
        Self {
            cache: Simulation::sampled(policy, capacity_bytes, unit_bytes),
            misses: 0.0,
            sweep_cursor: None,
            swept_at: Tick::default(),
            first_expiry: Moment::NEVER,
        }
    }

    pub fn load_info(&self, key: u32) -> Option<LoadInfo> {
        self.cache.metadata(key).map(|version| version.load_info)
    }

    /// Simulates a read, and returns whether it hit.
    pub fn read(&mut self, key: u32, staleness: &Staleness<'_, impl Clock>) -> bool {
        if let Some(reason) =
            self.cache.metadata(key).and_then(|version| version.stale_reason(staleness))
        {
            self.cache.remove(key, reason);
        }
        self.cache.read(key)
    }

    pub fn put(&mut self, object: Object, version: Arc<Version>, clock: &impl Clock) {
        self.first_expiry = self.first_expiry.min(version.expires_at(clock));
        self.cache.put(object, version.load_info.load_time, version);
    }

    pub fn remove(&mut self, key: u32, reason: RemovalReason) {
        self.cache.remove(key, reason);
    }

    /// Starts a sweep, but only if an entry may have been invalidated or expired since the last
    /// one.
    pub fn begin_sweep(&mut self, tick: Tick, now: Moment) {
        if tick != self.swept_at || self.first_expiry <= now {
            (self.sweep_cursor, self.swept_at, self.first_expiry) = (Some(0), tick, Moment::NEVER);
        }
    }

    pub fn sweep(&mut self, staleness: &Staleness<'_, impl Clock>) {
        let Some(start) = self.sweep_cursor else { return };
        let has_more = self.cache.sweep(start..start + SLOTS_PER_SLICE, |version| {
            let reason = version.stale_reason(staleness);
            if reason.is_none() {
                self.first_expiry = self.first_expiry.min(version.expires_at(staleness.clock));
            }
            reason
        });
        self.sweep_cursor = has_more.then_some(start + SLOTS_PER_SLICE);
    }
}
