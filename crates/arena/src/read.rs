//! The reading side of the version protocol, which is a seqlock: load the bucket's version, copy
//! the value, and check that the version has not changed.
//!
//! A reader writes nothing to the segment and takes no locks, so it may crash or freeze at any
//! point without harm. It uses only relaxed loads and fences, which is all that a read-only mapping
//! allows.

use std::{
    iter,
    sync::atomic::Ordering::{Acquire, Relaxed},
};

use crate::{
    Bucket, Clock, Entry, Geometry, Hint, InstanceId, ItemMeta, KeyHash, KeyRef, MAX_CHAIN, Moment,
    Offset, Stamp, Tick, Ticket, Validity,
    layout::{BucketWord, header},
    words::{self, AtomicU64, Words, fence},
};

/// How many times a read is tried before it returns [`Read::Contended`]. With the backoff between
/// them, the attempts last some tens of microseconds.
const MAX_ATTEMPTS: usize = if cfg!(loom) { 2 } else { 32 };

/// The result of [`Segment::read`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Read {
    /// The sink holds the value.
    Hit(Hint),
    Miss,
    /// The key has a value of this many bytes, which is more than the caller's `max_bytes`.
    TooLarge(usize),
    /// The writer kept changing the key's bucket. Only the writer can tell what it holds.
    Contended,
    /// The entry shares a stamp with something that was invalidated. Only the writer can tell
    /// whether the entry itself was.
    PerhapsInvalidated,
}

/// Where a value is copied to.
pub trait Sink {
    /// Called before each call of [`Self::start_value`].
    #[inline]
    fn set_item_meta(&mut self, _: ItemMeta) {}

    /// Returns the buffer to which a value of this length will be appended. A retried read calls
    /// this again, and the sink must then discard what the previous attempt appended.
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8>;
}

/// The value replaces the vector's contents. This allocates only if the vector's capacity is too
/// small.
impl Sink for Vec<u8> {
    #[inline]
    fn start_value(&mut self, _: usize) -> &mut Vec<u8> {
        self.clear();
        self
    }
}

/// A read-only view of the main segment.
#[derive(Clone)]
pub struct Segment {
    pub(crate) words: Words,
    geometry: Geometry,
    instance: InstanceId,
}

impl Segment {
    /// Returns `None` unless the words hold a segment of this layout version.
    pub(crate) fn open(words: Words) -> Option<Self> {
        let head = words.get(..header::LEN)?;
        let load = |index: usize| head[index].load(Relaxed);
        let geometry = Geometry {
            stamps: load(header::STAMPS) as u32,
            buckets: load(header::BUCKETS) as u32,
            words: load(header::WORDS) as u32,
        };
        let [low, high] = header::INSTANCE.map(|index| u128::from(load(index)));
        let is_valid = load(header::MAGIC) == header::MAGIC_VALUE
            && geometry.is_valid()
            && geometry.words as usize == words.len();
        is_valid.then(|| Self { words, geometry, instance: InstanceId(high << 64 | low) })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn instance(&self) -> InstanceId {
        self.instance
    }

    /// Looks a key up, and on a hit copies its value to `sink`. After any other result, the sink
    /// may hold garbage.
    #[inline]
    pub fn read(
        &self,
        key: KeyRef<'_>,
        clock: &impl Clock,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Read {
        let hash = self.hash(key);
        let bucket = self.bucket(self.geometry.bucket_of(hash));
        let backoff = crossbeam::utils::Backoff::new();
        for _ in 0..MAX_ATTEMPTS {
            let epoch = self.version_epoch();
            fence(Acquire);
            let before = BucketWord(bucket.load(Relaxed));
            fence(Acquire);
            let unchanged = || {
                fence(Acquire);
                let after = BucketWord(bucket.load(Relaxed));
                fence(Acquire);
                after == before && self.version_epoch() == epoch
            };
            if !before.is_busy() {
                if let Some(first) = before.first() {
                    words::prefetch(
                        &self.words,
                        first.index()..first.index() + before.prefetch_words(),
                    );
                }
                // Read the clock here, so that its latency overlaps with the prefetch.
                let now = clock.now();
                let found = self.chain_from(before.first()).find(|entry| entry.has_key(key, hash));
                let live = found.ok_or(Read::Miss).and_then(|entry| self.check(entry, now, clock));
                // Check the version before the copy as well, so that a garbage length never sizes
                // the buffer.
                if unchanged() {
                    let entry = match live {
                        Ok(entry) => entry,
                        Err(refusal) => return refusal,
                    };
                    if entry.value_bytes() > max_bytes {
                        return Read::TooLarge(entry.value_bytes());
                    }
                    let is_first = before.first() == Some(entry.offset());
                    entry.prefetch(if is_first { before.prefetch_words() } else { 0 });
                    sink.set_item_meta(entry.item_meta());
                    words::copy_out(
                        entry.value(),
                        entry.value_bytes(),
                        sink.start_value(entry.value_bytes()),
                    );
                    // When a segment is retired, its deadline is zeroed and then its memory pages
                    // are freed. That zeroes payloads without changing any version, so check the
                    // deadline too.
                    if unchanged() && self.alive_until() != Moment::PAST {
                        return Read::Hit(Hint { hash, offset: entry.offset() });
                    }
                }
            }
            backoff.spin();
        }
        Read::Contended
    }

    #[inline]
    fn version_epoch(&self) -> u64 {
        self.words[header::VERSION_EPOCH].load(Relaxed)
    }

    /// Returns the entry if it may be served, and otherwise the result of the read.
    #[inline]
    fn check<'a>(
        &self,
        entry: Entry<'a>,
        now: Moment,
        clock: &impl Clock,
    ) -> Result<Entry<'a>, Read> {
        let validity = entry.validity();
        // Read the deadlines before the stamps. A deadline guarantees only that the stamps written
        // before it are visible.
        let deadlines_valid = self.deadlines_valid(validity.ignores_database, now);
        fence(Acquire);
        if !deadlines_valid
            || self.is_flushed(&validity)
            || validity.expiry.is_some_and(|expiry| expiry.has_passed(now, clock))
        {
            Err(Read::Miss)
        } else if !entry.stamps().any(|stamp| self.was_stamped_after(stamp, validity.tick)) {
            Ok(entry)
        } else if entry.fingerprints().len() == 0 {
            Err(Read::Miss)
        } else {
            Err(Read::PerhapsInvalidated)
        }
    }

    /// A ticket for a load that starts after this call.
    pub fn ticket(&self, now: Moment) -> Ticket {
        Ticket { instance: self.instance, tick: self.tick(), issued: now, lease: None }
    }

    pub fn tick(&self) -> Tick {
        let tick = Tick(self.words[header::TICK].load(Relaxed));
        fence(Acquire);
        tick
    }

    /// The liveness deadline. A running daemon keeps moving it forward, and readers miss once it
    /// has passed.
    #[inline]
    pub fn alive_until(&self) -> Moment {
        Moment(self.words[header::ALIVE_UNTIL].load(Relaxed))
    }

    /// Whether all the deadlines that apply to an entry are still in the future, which means that
    /// the daemon is known to be up to date with the changes that would invalidate it.
    #[inline]
    pub fn deadlines_valid(&self, ignores_database: bool, now: Moment) -> bool {
        let is_before = |deadline: usize| now < Moment(self.words[deadline].load(Relaxed));
        is_before(header::ALIVE_UNTIL)
            && is_before(header::IN_FLEET_UNTIL)
            && (ignores_database || is_before(header::FRESH_UNTIL))
    }

    /// Whether one of the two scopes that entries do not list, which are everything and the
    /// database, covers an entry and was invalidated after its tick.
    #[inline]
    pub fn is_flushed(&self, validity: &Validity) -> bool {
        let is_later = |stamp| self.was_stamped_after(stamp, validity.tick);
        is_later(Stamp::EVERYTHING) || (!validity.ignores_database && is_later(Stamp::DATABASE))
    }

    #[inline]
    pub fn was_stamped_after(&self, stamp: Stamp, tick: Tick) -> bool {
        let stamps = &self.words[self.geometry.stamp_words()];
        stamps.get(usize::from(stamp.0)).is_none_or(|word| word.load(Relaxed) > tick.0)
    }

    #[inline]
    pub fn hash(&self, key: KeyRef<'_>) -> KeyHash {
        key.hash(self.instance.0 as u64)
    }

    #[inline]
    pub(crate) fn bucket(&self, bucket: Bucket) -> &AtomicU64 {
        &self.words[self.geometry.bucket_word(bucket)]
    }

    /// Iterates over a chain. Stops after [`MAX_CHAIN`] entries, even if garbage links form a loop.
    #[inline]
    pub(crate) fn chain_from(&self, mut next: Option<Offset>) -> impl Iterator<Item = Entry<'_>> {
        iter::from_fn(move || {
            let entry = Entry::at(&self.words, next?)?;
            next = entry.next();
            Some(entry)
        })
        .take(MAX_CHAIN)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::{Function, NewEntry, SystemClock, Writer};

    const KEY: KeyRef<'_> = KeyRef { function: Function { page_id: 1, func_id: 2 }, params: b"a" };

    fn put(writer: &mut Writer, value: &[u8]) -> Offset {
        let validity = Validity { tick: Tick(0), expiry: None, ignores_database: true };
        let (item_meta, value_bytes) = (ItemMeta::default(), value.len());
        let at = writer.segment().geometry().arena().start;
        writer.write_header(
            at,
            &NewEntry {
                key: KEY,
                validity,
                item_meta,
                stamps: &[],
                fingerprints: &[],
                trailer: None,
                value_bytes,
            },
        );
        writer.write_value(at, 0, value);
        writer.link(at);
        at
    }

    /// A sink that runs a closure just before its first copy, as if the reader froze there while
    /// the writer continued.
    struct FrozenReader<F>(Option<F>, Vec<u8>);

    impl<F: FnOnce()> Sink for FrozenReader<F> {
        fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
            self.0.take().into_iter().for_each(|meanwhile| meanwhile());
            self.1.start_value(bytes)
        }
    }

    #[test]
    fn a_reader_that_is_frozen_while_the_version_wraps_around_reads_again() {
        let mut writer = Writer::on_heap(Geometry::new(4096, 2).unwrap(), InstanceId(1));
        writer.set_alive_until(Moment::NEVER);
        let (at, segment) = (put(&mut writer, b"old"), writer.segment().clone());
        let bucket = writer.bucket_of(at);
        let before = segment.bucket(bucket).load(Relaxed);
        let wrap_around = || {
            writer.unlink(at);
            (2..1 << 27).for_each(|_| writer.set_busy(bucket, false));
            put(&mut writer, b"newer");
            assert_eq!(segment.bucket(bucket).load(Relaxed), before);
        };
        let mut reader = FrozenReader(Some(wrap_around), Vec::new());
        assert!(matches!(segment.read(KEY, &SystemClock, 9, &mut reader), Read::Hit(_)));
        assert_eq!(reader.1, b"newer");
    }
}
