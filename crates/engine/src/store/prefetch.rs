//! Prefetches memory into the CPU cache a step before it is needed. Nothing here changes any state.

use epg_cache_arena::{Bucket, Clock, KeyRef, Offset};

use super::Store;
use crate::list::List;

impl<C: Clock> Store<C> {
    /// Prefetches what a put reads first: the key's bucket, which it returns, and the chain that
    /// the next eviction will walk.
    pub fn prefetch_for_put(&self, key: KeyRef<'_>) -> Bucket {
        let bucket = self.segment().geometry().bucket_of(self.segment().hash(key));
        self.writer().prefetch_bucket(bucket);
        self.sweep.prefetch_region(bucket);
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
