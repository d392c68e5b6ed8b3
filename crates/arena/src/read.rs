//! The reading side of the version protocol, which is a seqlock: load the bucket's version, copy
//! the value, and check that the version has not changed.
//!
//! A reader writes nothing to the segment and takes no locks, so it may crash or freeze at any
//! point without harm. It uses only relaxed loads and fences, which is all that a read-only mapping
//! allows.

use std::{
    iter,
    ops::Range,
    sync::atomic::Ordering::{Acquire, Relaxed},
};

use crate::{
    Bucket, Clock, Entry, Geometry, HashedKey, Hint, InstanceId, ItemMeta, KeyHash, MAX_CHAIN,
    Moment, Offset, Reading, Stamp, Tick, Ticket, Validity,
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

    /// Prefetches these words of a bucket's first entry.
    #[inline]
    pub(crate) fn prefetch_first(&self, bucket: BucketWord, part: Range<usize>) {
        if let Some(first) = bucket.first() {
            words::prefetch(&self.words, first.index() + part.start..first.index() + part.end);
        }
    }

    /// Looks a key up, and on a hit copies its value to `sink`. After any other result, the sink
    /// may hold garbage.
    #[inline]
    pub fn read<'k>(
        &self,
        key: impl Into<HashedKey<'k>>,
        clock: &impl Clock,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Read {
        let hashed = key.into();
        let (key, hash) = (hashed.key, self.hash(hashed));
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
                self.prefetch_first(before, 0..before.prefetch_words());
                // Read the clock here, so that its latency overlaps with the prefetch.
                let bound = clock.upper_bound(self.alive_until());
                let found = self.chain_from(before.first()).find(|entry| entry.has_key(key, hash));
                let live =
                    found.ok_or(Read::Miss).and_then(|entry| self.check(entry, bound, clock));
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
    #[inline(always)]
    fn check<'a>(
        &self,
        entry: Entry<'a>,
        bound: Reading,
        clock: &impl Clock,
    ) -> Result<Entry<'a>, Read> {
        let validity = entry.validity();
        // Read the deadlines before the stamps. A deadline guarantees only that the stamps written
        // before it are visible.
        let is_in_time =
            self.is_in_time(&validity, &bound) || self.is_exactly_in_time(validity, clock);
        fence(Acquire);
        if !is_in_time || self.is_flushed(&validity) {
            Err(Read::Miss)
        } else if !entry.stamps().any(|stamp| self.was_stamped_after(stamp, validity.tick)) {
            Ok(entry)
        } else if entry.fingerprints().len() == 0 {
            Err(Read::Miss)
        } else {
            Err(Read::PerhapsInvalidated)
        }
    }

    /// Whether neither the entry's expiry nor any deadline that applies to it has passed.
    #[inline]
    fn is_in_time(&self, validity: &Validity, clock: &impl Clock) -> bool {
        let now = clock.now();
        self.deadlines_valid(validity.ignores_database, now)
            && !validity.expiry.is_some_and(|expiry| expiry.has_passed(now, clock))
    }

    #[cold]
    #[inline(never)]
    fn is_exactly_in_time(&self, validity: Validity, clock: &impl Clock) -> bool {
        self.is_in_time(&validity, clock)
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
    pub fn hash<'k>(&self, key: impl Into<HashedKey<'k>>) -> KeyHash {
        key.into().hash(self.instance.0 as u64)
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
    use std::time::Duration;

    use super::*;
    use crate::{Expiry, Function, KeyRef, NewEntry, SystemClock, Writer};

    const KEY: KeyRef<'_> = KeyRef { function: Function { page_id: 1, func_id: 2 }, params: b"a" };

    fn put(writer: &mut Writer, value: &[u8], expiry: Option<Expiry>) -> Offset {
        let validity = Validity { tick: Tick(0), expiry, ignores_database: true };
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

    /// Reads across a deadline that is 30 ms away, and compares each result with the exact clock.
    fn check_deadline(
        prepare: impl Fn(&mut Writer, Reading),
        has_passed: fn(Reading, Reading) -> bool,
    ) {
        let exact = || Reading { now: SystemClock.now(), unix_ms: SystemClock.unix_ms() };
        let mut writer = Writer::on_heap(Geometry::new(4096, 2).unwrap(), InstanceId(1));
        writer.set_alive_until(Moment::NEVER);
        let Reading { now, unix_ms } = exact();
        let deadline = Reading { now: now.after(Duration::from_millis(30)), unix_ms: unix_ms + 30 };
        prepare(&mut writer, deadline);
        loop {
            let before = exact();
            if writer.segment().read(KEY, &SystemClock, 9, &mut Vec::new()) == Read::Miss {
                return assert!(has_passed(deadline, exact()), "it missed early");
            }
            assert!(!has_passed(deadline, before), "it hit late");
        }
    }

    #[test]
    fn deadlines_and_expiries_are_exact_in_spite_of_the_coarse_clock() {
        let is_later = |deadline: Reading, time: Reading| time.now >= deadline.now;
        for set in [Writer::set_alive_until, Writer::set_fleet_deadline] {
            let prepare = |writer: &mut Writer, deadline: Reading| {
                put(writer, b"a", None);
                set(writer, deadline.now);
            };
            check_deadline(prepare, is_later);
        }
        check_deadline(|writer, at| _ = put(writer, b"a", Some(Expiry::At(at.now))), is_later);
        check_deadline(
            |writer, at| _ = put(writer, b"a", Some(Expiry::AtUnixMs(at.unix_ms))),
            |deadline, time| time.unix_ms >= deadline.unix_ms,
        );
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
        let (at, segment) = (put(&mut writer, b"old", None), writer.segment().clone());
        let bucket = writer.bucket_of(at);
        let before = segment.bucket(bucket).load(Relaxed);
        let wrap_around = || {
            writer.unlink(at);
            (2..1 << 27).for_each(|_| writer.set_busy(bucket, false));
            put(&mut writer, b"newer", None);
            assert_eq!(segment.bucket(bucket).load(Relaxed), before);
        };
        let mut reader = FrozenReader(Some(wrap_around), Vec::new());
        assert!(matches!(segment.read(KEY, &SystemClock, 9, &mut reader), Read::Hit(_)));
        assert_eq!(reader.1, b"newer");
    }
}
