//! Looks up several keys at once. Their entries are prefetched together, so that the CPU cache
//! misses overlap.

use epg_cache_arena::{Clock, KeyRef, Read, Sink};

use super::{Answer, Engine, LeaseRequest};

/// The processor can have only a limited number of prefetches in flight, so a longer list of keys
/// is split into batches of this size.
pub const BATCH_KEYS: usize = 16;

pub struct Batch<'a, C> {
    engine: &'a mut Engine<C>,
    estimated_bytes: usize,
}

impl<C: Clock> Engine<C> {
    /// Prefetches these keys' entries. [`Batch::get`] then looks them up one by one.
    pub fn batch<'k>(&mut self, keys: impl Iterator<Item = KeyRef<'k>>) -> Batch<'_, C> {
        let estimated_bytes = self.store.prefetch_batch(keys);
        self.apply_hints();
        Batch { engine: self, estimated_bytes }
    }
}

impl<C: Clock> Batch<'_, C> {
    /// The total size of the values, if none of them turns out to be invalidated or expired.
    pub fn estimated_bytes(&self) -> usize {
        self.estimated_bytes
    }

    /// Looks a key up for a caller who does not wait. On a hit, the sink holds the value.
    pub fn get(
        &mut self,
        key: KeyRef<'_>,
        lease_request: Option<LeaseRequest>,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Answer<()> {
        match self.engine.store.read(key, max_bytes, sink) {
            Read::Hit(hint) => {
                self.engine.store.count_hit(key.function, hint);
                Answer::Hit(())
            }
            Read::TooLarge(bytes) => Answer::TooLarge(bytes),
            _ => self.engine.miss(key, lease_request),
        }
    }
}
