//! Prefetches memory into the CPU cache a step before it is needed. Nothing here changes any state.

use epg_cache_arena::{Bucket, Clock, KeyRef, Offset};
use smallvec::SmallVec;

use super::Store;
use crate::{BATCH_KEYS, list::List};

impl<C: Clock> Store<C> {
    /// Prefetches the entries of several keys, and returns the total size of their values.
    ///
    /// A hit waits for memory four times: for its bucket, its entry, its value and its neighbours
    /// in the eviction order. Here each of those waits is shared by all the keys.
    pub fn prefetch_batch<'k>(&self, keys: impl Iterator<Item = KeyRef<'k>>) -> usize {
        let (writer, segment) = (self.writer(), self.segment());
        let buckets: SmallVec<[_; BATCH_KEYS]> = keys
            .map(|key| segment.hash(key))
            .map(|hash| (hash, segment.geometry().bucket_of(hash)))
            .inspect(|&(_, bucket)| writer.prefetch_bucket(bucket))
            .collect();
        // A single key gains nothing here, since the read itself prefetches the whole entry.
        let buckets = if buckets.len() > 1 { &buckets[..] } else { &[] };
        buckets.iter().for_each(|&(_, bucket)| self.prefetch_first_entry(bucket));
        let mut value_bytes = 0;
        for &(hash, bucket) in buckets {
            if let Some(entry) = writer.chain(bucket).find(|entry| entry.hash() == hash) {
                self.prefetch_neighbours(entry.offset());
                entry.prefetch(0);
                value_bytes += entry.value_bytes();
            }
        }
        value_bytes
    }

    /// Prefetches what a put reads first: the key's bucket, which it returns, and the chain that
    /// the next eviction will walk.
    pub fn prefetch_for_put(&self, key: KeyRef<'_>) -> Bucket {
        let bucket = self.segment().geometry().bucket_of(self.segment().hash(key));
        self.writer().prefetch_bucket(bucket);
        if let Some(victim) = self.order.victim() {
            self.prefetch_first_entry(self.writer().bucket_of(victim));
        }
        bucket
    }

    pub fn prefetch_first_entry(&self, bucket: Bucket) {
        self.writer().prefetch(self.writer().first_in(bucket));
    }

    /// Prefetches what the next eviction will change.
    pub fn prefetch_victim(&self) {
        if let Some(victim) = self.order.victim() {
            let writer = self.writer();
            writer.prefetch_bucket(writer.bucket_of(victim));
            writer.entry(victim).prefetch(0);
            writer.prefetch(Some(self.heap.block(victim).end()));
            self.prefetch_neighbours(victim);
        }
    }

    /// Prefetches the two entries whose links change when this one moves in the eviction order.
    pub(super) fn prefetch_neighbours(&self, at: Offset) {
        for neighbour in List::neighbours(self.writer(), at) {
            self.writer().prefetch(neighbour);
        }
    }
}
