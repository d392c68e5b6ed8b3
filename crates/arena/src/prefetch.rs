//! Loads the entries of a batch into the CPU cache before they are read, so that their waits for memory
//! overlap.
//!
//! First come all the buckets, then the start of each entry, and the rest of an entry only while the
//! one before it is copied. Asking for everything at once is slower, since the processor can wait for
//! only so many cache lines.

use std::sync::atomic::Ordering::Relaxed;

use crate::{
    HashedKey, Segment,
    layout::BucketWord,
    words::{self, WORD_BYTES},
};

/// The most keys in one [`Prefetch`].
pub const PREFETCHED_KEYS: usize = 16;
const HEAD_WORDS: usize = 64;

pub struct Prefetch<'a> {
    segment: &'a Segment,
    /// What each key's bucket held a moment ago. The unused ones are empty.
    buckets: [BucketWord; PREFETCHED_KEYS + 1],
}

impl<'a> Prefetch<'a> {
    #[inline]
    pub fn new<'k>(segment: &'a Segment, keys: impl Iterator<Item = HashedKey<'k>>) -> Self {
        let (geometry, mut indices, mut count) = (segment.geometry(), [0; PREFETCHED_KEYS], 0);
        for (index, key) in indices.iter_mut().zip(keys) {
            *index = geometry.bucket_word(geometry.bucket_of(segment.hash(key)));
            words::prefetch(&segment.words, *index..*index + 1);
            count += 1;
        }
        let mut buckets = [BucketWord(0); _];
        for (bucket, &index) in buckets.iter_mut().zip(&indices[..count]) {
            *bucket = BucketWord(segment.words[index].load(Relaxed));
            segment.prefetch_first(*bucket, 0..bucket.prefetch_words().min(HEAD_WORDS));
        }
        Self { segment, buckets }
    }

    /// Call this just before reading the key with this index.
    #[inline]
    pub fn before_read(&self, index: usize) {
        let next = self.buckets[index + 1];
        self.segment.prefetch_first(next, HEAD_WORDS..next.prefetch_words());
    }

    /// A rough total of the entries' sizes, in which none counts for more than 3 KiB.
    pub fn estimated_bytes(&self) -> usize {
        let filled = self.buckets.iter().filter(|bucket| bucket.first().is_some());
        filled.map(|bucket| bucket.prefetch_words() * WORD_BYTES).sum()
    }
}
