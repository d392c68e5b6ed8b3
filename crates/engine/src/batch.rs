//! Lookups of several keys at once.
//!
//! A hit waits for memory four times: for its bucket, its entry, its value and its neighbours in
//! the eviction order. A batch asks for each of those for all its keys together.

use epg_cache_arena::{Clock, KeyRef, Read, Sink, Ticket};
use smallvec::SmallVec;

use super::{Claim, Engine, Lease};

/// The processor can await only so many fetches. A longer list of keys makes several batches.
pub const BATCH_KEYS: usize = 16;

pub struct Batch<'a, C> {
    engine: &'a mut Engine<C>,
    likely_bytes: usize,
}

#[derive(Clone, Copy)]
pub enum Batched {
    /// The sink has the value.
    Hit,
    Miss(Ticket, Lease),
    /// There is a value of this many bytes. Nothing was counted.
    TooLarge(usize),
}

impl<C: Clock> Engine<C> {
    /// Gets ready to look these keys up.
    pub fn batch<'k>(&mut self, keys: impl Iterator<Item = KeyRef<'k>>) -> Batch<'_, C> {
        let (writer, segment) = (&self.store.heap.writer, self.store.segment());
        let places: SmallVec<[_; BATCH_KEYS]> = keys
            .map(|key| segment.hash(key))
            .map(|hash| (hash, segment.geometry().bucket_of(hash)))
            .inspect(|&(_, bucket)| writer.prefetch_bucket(bucket))
            .collect();
        // A lone key has no others to wait beside, and a read asks for all its entry's lines at once.
        let places = if places.len() > 1 { &places[..] } else { &[] };
        places.iter().for_each(|&(_, bucket)| writer.prefetch(writer.first_in(bucket)));
        let mut likely_bytes = 0;
        for &(hash, bucket) in places {
            if let Some(entry) = writer.chain(bucket).find(|entry| entry.hash() == hash) {
                self.store.prefetch_neighbours(entry.offset());
                entry.prefetch(0);
                likely_bytes += entry.value_bytes();
            }
        }
        self.follow_hints();
        Batch { engine: self, likely_bytes }
    }
}

impl<C: Clock> Batch<'_, C> {
    /// What the values will come to, unless some are dead.
    pub fn likely_bytes(&self) -> usize {
        self.likely_bytes
    }

    /// As [`Engine::get`] for a caller who does not wait.
    pub fn get(
        &mut self,
        key: KeyRef<'_>,
        claim: Option<Claim>,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Batched {
        let store = &mut self.engine.store;
        match store.segment().read(key, &store.clock, max_bytes, sink) {
            Read::Hit(hint) => {
                store.count_hit(key.function, hint);
                Batched::Hit
            }
            Read::TooLarge(bytes) => Batched::TooLarge(bytes),
            Read::Miss | Read::Contended => {
                let (ticket, lease) = self.engine.miss(key, claim);
                Batched::Miss(ticket, lease)
            }
        }
    }
}
