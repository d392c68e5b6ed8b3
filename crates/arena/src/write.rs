//! The writing side of the version protocol. There is one writer for a segment.
//!
//! Readers get correct results because the writer follows these rules:
//!
//! - An entry is written completely before it is linked. While it is linked, only its chain link,
//!   its tick and its trailer change.
//! - Unlinking or moving an entry changes its bucket's version before the old block is written to.
//! - A bucket is marked busy while its chain is inconsistent.
//!
//! The engine decides which block to use.

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::{
    BLOCK_LINKS_WORD, Bucket, Entry, Geometry, InstanceId, KeyRef, Moment, NewEntry, Offset,
    Segment, Stamp, Tick, Trailer,
    layout::{BucketWord, header},
    words::{self, WORD_BYTES, Words, fence},
};

/// Exclusive write access to a segment.
///
/// Methods that take an offset panic if no block or entry can lie there.
pub struct Writer {
    segment: Segment,
}

impl Writer {
    /// A segment that only this process sees, for tests and simulations.
    pub fn on_heap(geometry: Geometry, instance: InstanceId) -> Self {
        Self::format(Words::on_heap(geometry.words as usize), geometry, instance)
    }

    /// Writes a header into zeroed words. Readers miss until [`Self::set_alive_until`] is called.
    /// Entries that depend on the database also need [`Self::set_database_deadline`].
    pub(crate) fn format(words: Words, geometry: Geometry, instance: InstanceId) -> Self {
        for (index, value) in [
            (header::INSTANCE[0], instance.0 as u64),
            (header::INSTANCE[1], (instance.0 >> 64) as u64),
            (header::STAMPS, geometry.stamps.into()),
            (header::BUCKETS, geometry.buckets.into()),
            (header::WORDS, geometry.words.into()),
            (header::IN_FLEET_UNTIL, Moment::NEVER.0),
            (header::MAGIC, header::MAGIC_VALUE),
        ] {
            words[index].store(value, Relaxed);
        }
        Self { segment: Segment::open(words).expect("as many words as the geometry says") }
    }

    #[inline]
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    pub fn set_alive_until(&mut self, deadline: Moment) {
        self.segment.words[header::ALIVE_UNTIL].store(deadline.0, Release);
    }

    /// Sets the deadline after which readers miss entries that depend on the database. Apply all
    /// known changes with [`Self::invalidate`] before moving it forward.
    pub fn set_database_deadline(&mut self, deadline: Moment) {
        self.segment.words[header::FRESH_UNTIL].store(deadline.0, Release);
    }

    /// Like [`Self::set_database_deadline`], but the fleet's deadline also covers entries that ignore the
    /// database.
    pub fn set_fleet_deadline(&mut self, deadline: Moment) {
        self.segment.words[header::IN_FLEET_UNTIL].store(deadline.0, Release);
    }

    /// Advances the tick and stamps it on these scopes, which drops all that they cover.
    pub fn invalidate(&mut self, scopes: impl IntoIterator<Item = Stamp>) -> Tick {
        let tick = Tick(self.segment.tick().0 + 1);
        let stamps = &self.segment.words[self.segment.geometry().stamp_words()];
        for stamp in scopes {
            stamps[usize::from(stamp.0)].store(tick.0, Relaxed);
        }
        self.segment.words[header::TICK].store(tick.0, Release);
        tick
    }

    /// Gives an entry the current tick, because its value is known to be current. A reader may see
    /// either tick, and the old one can only make it miss, so the bucket's version stays.
    pub fn revalidate(&mut self, at: Offset) {
        self.entry(at).set_tick(self.segment.tick());
    }

    /// Replaces the trailer of an entry that has one.
    pub fn set_trailer(&mut self, at: Offset, trailer: Trailer) {
        self.entry(at).set_trailer(trailer);
    }

    /// Appends up to `max_bytes` of an entry's value to `out`, from `start_byte` on. That must be a
    /// whole number of words.
    pub fn read_value(&self, at: Offset, start_byte: usize, max_bytes: usize, out: &mut Vec<u8>) {
        assert!(start_byte.is_multiple_of(WORD_BYTES), "a part starts on a word");
        let entry = self.entry(at);
        let bytes = max_bytes.min(entry.value_bytes() - start_byte);
        words::copy_out(&entry.value()[start_byte / WORD_BYTES..], bytes, out);
    }

    /// Reads one of the engine's own words.
    #[inline]
    pub fn load(&self, at: Offset) -> u64 {
        self.segment.words[at.index()].load(Relaxed)
    }

    /// Writes one of the engine's own words: a block's tag or links, or a word of a free block.
    #[inline]
    pub fn store(&mut self, at: Offset, word: u64) {
        self.segment.words[at.index()].store(word, Relaxed);
    }

    #[inline]
    pub fn entry(&self, at: Offset) -> Entry<'_> {
        Entry::at(&self.segment.words, at).expect("an entry inside the segment")
    }

    /// Prefetches the start of a block. A caller that needs many blocks can prefetch them all
    /// first, so that their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, at: Option<Offset>) {
        /// Two cache lines, since a block may start anywhere in one.
        const HEAD_WORDS: usize = 16;
        at.inspect(|at| words::prefetch(&self.segment.words, at.index()..at.index() + HEAD_WORDS));
    }

    #[inline]
    pub fn prefetch_bucket(&self, bucket: Bucket) {
        let word = self.segment.geometry().bucket_word(bucket);
        words::prefetch(&self.segment.words, word..word + 1);
    }

    #[inline]
    pub fn first_in(&self, bucket: Bucket) -> Option<Offset> {
        self.bucket_word(bucket).first()
    }

    /// The entries of a bucket, most recently linked first.
    #[inline]
    pub fn chain(&self, bucket: Bucket) -> impl Iterator<Item = Entry<'_>> {
        self.segment.chain_from(self.first_in(bucket))
    }

    /// Returns the entry that is linked under a key, even if it has been invalidated or has
    /// expired.
    pub fn find(&self, key: KeyRef<'_>) -> Option<Entry<'_>> {
        let hash = self.segment.hash(key);
        self.chain(self.segment.geometry().bucket_of(hash)).find(|entry| entry.has_key(key, hash))
    }

    /// Writes everything except the entry's value into a block that is not linked.
    pub fn write_header(&mut self, at: Offset, entry: &NewEntry<'_>) {
        entry.write(self.segment.hash(entry.key), &self.segment.words[at.index()..]);
    }

    /// Writes part of the value of an entry whose header has been written but which is not linked
    /// yet. Every part except the last must be a whole number of words.
    pub fn write_value(&mut self, at: Offset, start_byte: usize, part: &[u8]) {
        assert!(start_byte.is_multiple_of(WORD_BYTES), "a part starts on a word");
        words::copy_in(part, &self.entry(at).value()[start_byte / WORD_BYTES..]);
    }

    /// Makes a finished entry visible to readers. Its key must not already be linked, and its chain
    /// must not be full.
    pub fn link(&mut self, at: Offset) {
        let bucket = self.bucket_of(at);
        let word = self.bucket_word(bucket);
        self.entry(at).set_next(word.first());
        self.publish(bucket, Some(at), word.is_busy());
    }

    /// Removes an entry from the index. Its block may be reused as soon as this returns.
    pub fn unlink(&mut self, at: Offset) {
        let bucket = self.bucket_of(at);
        let first = self.replace_link(bucket, at, self.entry(at).next());
        self.publish(bucket, first, self.bucket_word(bucket).is_busy());
    }

    /// Moves a linked entry and its list links to `to`, which may overlap it from below. The tag
    /// words of both blocks are left to the caller.
    pub fn relocate(&mut self, from: Offset, to: Offset) {
        let bucket = self.bucket_of(from);
        let was_busy = self.bucket_word(bucket).is_busy();
        let len = self.entry(from).words() as usize;
        assert!(to < from || to.index() >= from.index() + len, "no overlap from above");
        self.set_busy(bucket, true);
        let first = self.replace_link(bucket, from, Some(to));
        let body = |at: Offset| &self.segment.words[at.index()..][BLOCK_LINKS_WORD as usize..len];
        words::copy_down(body(from), body(to));
        self.publish(bucket, first, was_busy);
    }

    /// Marks a bucket as busy or not. Readers retry while it is busy, so several changes appear to
    /// them as one.
    pub fn set_busy(&mut self, bucket: Bucket, busy: bool) {
        self.publish(bucket, self.first_in(bucket), busy);
    }

    pub fn bucket_of(&self, at: Offset) -> Bucket {
        self.segment.geometry().bucket_of(self.entry(at).hash())
    }

    /// Changes the link that points to `old` so that it points to `new`, and returns the chain's
    /// first entry. The caller must publish that, because the bucket itself is not changed here.
    fn replace_link(&self, bucket: Bucket, old: Offset, new: Option<Offset>) -> Option<Offset> {
        let first = self.first_in(bucket);
        if first == Some(old) {
            return new;
        }
        let previous = self.chain(bucket).find(|entry| entry.next() == Some(old));
        previous.expect("a linked entry").set_next(new);
        first
    }

    #[inline]
    fn bucket_word(&self, bucket: Bucket) -> BucketWord {
        BucketWord(self.segment.bucket(bucket).load(Relaxed))
    }

    /// Stores the bucket's first entry and busy flag under a new version.
    fn publish(&mut self, bucket: Bucket, first: Option<Offset>, busy: bool) {
        let first_words = first.filter(|_| !busy).map_or(0, |first| self.entry(first).words());
        let word = self.bucket_word(bucket).next_version(first, first_words, busy);
        if word.starts_epoch() {
            let epoch = &self.segment.words[header::VERSION_EPOCH];
            epoch.store(epoch.load(Relaxed) + 1, Release);
        }
        // Whoever sees the new version sees all that was written before it...
        self.segment.bucket(bucket).store(word.0, Release);
        // ...and whoever sees anything written after it sees the new version.
        fence(Release);
    }
}
