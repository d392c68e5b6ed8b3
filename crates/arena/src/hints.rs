//! The hint segment, where direct readers record which entries they hit, and count their hits and
//! misses. Readers cannot write to the main segment, so the daemon drains these hints to update the
//! eviction order. The segment is divided into stripes, so that threads rarely contend.
//!
//! ```text
//! | next stripe | ring cursors | function slots | counters | rings | overflow sets |
//!
//! cursors   | head | tail |       for each stripe: hints written, and hints drained
//! slot      | fingerprint of the function | the function |       shared by all stripes, written once
//! counters  | hits | misses |     for each stripe: a pair per function slot, and one for all others
//! ring      | key hash: 32 | offset: 32 |     for each stripe: its hits, in order
//! set       | key hash: 32 | offset: 32 |     for each stripe: what was hit while the ring was full
//! ```
//!
//! An overflow set holds each entry only once. So a reader that keeps hitting a few keys can fill
//! the ring, but cannot crowd out the hits of the other readers on its stripe.
//!
//! Nothing here waits for a reader, so a crashed reader blocks nobody. Any reader can write
//! anything to this segment, so the collector validates what it reads and bounds all its work.

use std::{mem, sync::atomic::Ordering::Relaxed};

use crate::{
    Function, KeyHash, Offset,
    key::mix,
    words::{AtomicU64, WORD_BYTES, Words},
};

const STRIPES: usize = 32;
const RING_SLOTS: usize = 1024;
const SET_SLOTS: usize = 1024;
/// A hint may take any slot in one cache line of its set.
const SET_WAYS: usize = 8;
const FUNCTION_SLOTS: usize = 1024;
const MAX_PROBES: usize = 16;
/// The spacing that prevents false sharing. It is two cache lines, because processors fetch lines
/// in pairs.
const PADDING_WORDS: usize = 16;

const NEXT_STRIPE: usize = 0;
const CURSORS: usize = PADDING_WORDS;
const FUNCTION_TABLE: usize = CURSORS + STRIPES * PADDING_WORDS;
const COUNTERS: usize = FUNCTION_TABLE + 2 * FUNCTION_SLOTS;
const COUNTERS_PER_STRIPE: usize = (2 * (FUNCTION_SLOTS + 1)).next_multiple_of(PADDING_WORDS);
const RINGS: usize = COUNTERS + STRIPES * COUNTERS_PER_STRIPE;
const SETS: usize = RINGS + STRIPES * RING_SLOTS;
const HINT_WORDS: usize = SETS + STRIPES * SET_SLOTS;
#[cfg_attr(loom, expect(dead_code, reason = "only shared memory is sized in bytes"))]
pub(crate) const HINT_BYTES: usize = HINT_WORDS * WORD_BYTES;

/// A counter that has advanced by this much between two collections was overwritten with garbage.
const MAX_PLAUSIBLE_COUNT: u64 = 1 << 48;

/// Identifies an entry that was hit. The entry may be gone by the time the hint is drained.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hint {
    pub hash: KeyHash,
    pub offset: Offset,
}

impl Hint {
    /// The result is never zero, because zero marks an empty slot.
    #[inline]
    fn to_word(self) -> u64 {
        u64::from(self.hash.0) << 32 | self.offset.index() as u64
    }

    fn from_word(word: u64) -> Option<Self> {
        Some(Self { hash: KeyHash((word >> 32) as u32), offset: Offset::from_bits(word as u32)? })
    }
}

/// How many hits a drained hint stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hits {
    One,
    OneOrMore,
}

/// The ring, overflow set and counters that one thread writes to. When there are more threads than
/// stripes, some threads share a stripe.
#[derive(Debug, Clone, Copy)]
pub struct Stripe(usize);

#[derive(Clone, Copy)]
enum Counter {
    Hits = 0,
    Misses = 1,
}

#[derive(Clone)]
struct HintTable(Words);

impl HintTable {
    #[inline]
    fn head(&self, stripe: Stripe) -> &AtomicU64 {
        &self.0[CURSORS + stripe.0 * PADDING_WORDS]
    }

    #[inline]
    fn tail(&self, stripe: Stripe) -> &AtomicU64 {
        &self.0[CURSORS + stripe.0 * PADDING_WORDS + 1]
    }

    #[inline]
    fn set(&self, stripe: Stripe) -> &[AtomicU64] {
        &self.0[SETS + stripe.0 * SET_SLOTS..][..SET_SLOTS]
    }

    #[inline]
    fn ring_slot(&self, stripe: Stripe, position: u64) -> &AtomicU64 {
        &self.0[RINGS + stripe.0 * RING_SLOTS + position as usize % RING_SLOTS]
    }

    #[inline]
    fn function_slot(&self, slot: usize) -> (&AtomicU64, &AtomicU64) {
        (&self.0[FUNCTION_TABLE + 2 * slot], &self.0[FUNCTION_TABLE + 2 * slot + 1])
    }

    #[inline]
    fn counter(&self, stripe: Stripe, slot: usize, counter: Counter) -> &AtomicU64 {
        &self.0[COUNTERS + stripe.0 * COUNTERS_PER_STRIPE + 2 * slot + counter as usize]
    }
}

/// The result is never zero, because zero marks a free function slot.
#[inline]
fn fingerprint(function: u64) -> u64 {
    mix(!function) | 1 << 63
}

/// A direct reader's side of the segment.
#[derive(Clone)]
pub struct HintWriter(HintTable);

impl HintWriter {
    pub(crate) fn new(words: Words) -> Self {
        Self(HintTable(words))
    }

    /// Assigns a stripe, round-robin. Each thread calls this once.
    pub fn take_stripe(&self) -> Stripe {
        Stripe(self.0.0[NEXT_STRIPE].fetch_add(1, Relaxed) as usize % STRIPES)
    }

    #[inline]
    pub fn hit(&self, stripe: Stripe, function: Function, hint: Hint) {
        // Count first, because an atomic addition must wait for all earlier stores to complete.
        self.count_hits(stripe, function, 1);
        self.add_hint(stripe, hint);
    }

    #[inline]
    pub fn count_hits(&self, stripe: Stripe, function: Function, hits: u64) {
        self.0.counter(stripe, self.slot_of(function), Counter::Hits).fetch_add(hits, Relaxed);
    }

    /// Records a hit without counting it.
    #[inline]
    pub fn add_hint(&self, stripe: Stripe, hint: Hint) {
        let (head, word) = (self.0.head(stripe), hint.to_word());
        // The difference is signed, because a drain between the two loads can move the tail past
        // this head.
        let undrained = head.load(Relaxed).wrapping_sub(self.0.tail(stripe).load(Relaxed)) as i64;
        if undrained < RING_SLOTS as i64 {
            self.0.ring_slot(stripe, head.fetch_add(1, Relaxed)).store(word, Relaxed);
            return;
        }
        let line = hint.hash.0 as usize % (SET_SLOTS / SET_WAYS);
        let ways = &self.0.set(stripe)[line * SET_WAYS..][..SET_WAYS];
        // The ways fill in order, so the last one shows whether the line is full. A reader that is
        // faster than the daemon's drains usually stops at this load.
        if ways[SET_WAYS - 1].load(Relaxed) == 0 {
            add_to_set(ways, word);
        }
    }

    pub fn miss(&self, stripe: Stripe, function: Function) {
        self.0.counter(stripe, self.slot_of(function), Counter::Misses).fetch_add(1, Relaxed);
    }

    /// Finds or claims the function's slot. If all the probed slots are taken, returns
    /// [`FUNCTION_SLOTS`], which is the index of the counters for all other functions.
    #[inline]
    fn slot_of(&self, function: Function) -> usize {
        let (function, wanted) = (function.to_word(), fingerprint(function.to_word()));
        let try_claim = |&slot: &usize| {
            let (fingerprint_word, function_word) = self.0.function_slot(slot);
            let mut current = fingerprint_word.load(Relaxed);
            if current == 0 {
                current = fingerprint_word
                    .compare_exchange(0, wanted, Relaxed, Relaxed)
                    .err()
                    .unwrap_or(wanted);
            }
            // Every user of the slot writes the function if it is missing, in case the reader that
            // claimed the slot died before doing so.
            if current == wanted && function_word.load(Relaxed) != function {
                function_word.store(function, Relaxed);
            }
            current == wanted
        };
        (0..MAX_PROBES)
            .map(|probe| (wanted as usize % FUNCTION_SLOTS + probe) % FUNCTION_SLOTS)
            .find(try_claim)
            .unwrap_or(FUNCTION_SLOTS)
    }
}

fn add_to_set(ways: &[AtomicU64], word: u64) {
    for way in ways {
        let current = match way.load(Relaxed) {
            0 => way.compare_exchange(0, word, Relaxed, Relaxed).err().unwrap_or(word),
            current => current,
        };
        if current == word {
            return;
        }
    }
}

/// Direct reads since the last collection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct DirectCounts {
    pub hits: u64,
    pub misses: u64,
}

/// The state of a function slot at the previous collection.
#[derive(Clone, Copy, Default)]
struct SlotSnapshot {
    totals: DirectCounts,
    was_inconsistent: bool,
}

/// The daemon's side of the segment.
pub struct HintCollector {
    table: HintTable,
    /// Private copies of the rings' tails, because those in the segment may be garbage.
    tails: [u64; STRIPES],
    /// The highest number of stripes ever seen in use. It is remembered here because the segment's
    /// counter may be wiped.
    stripes: usize,
    snapshots: Vec<SlotSnapshot>,
}

impl HintCollector {
    pub(crate) fn new(words: Words) -> Self {
        Self {
            table: HintTable(words),
            tails: [0; STRIPES],
            stripes: 0,
            snapshots: vec![SlotSnapshot::default(); FUNCTION_SLOTS + 1],
        }
    }

    /// Both sides of a segment that only this process sees.
    pub fn on_heap() -> (Self, HintWriter) {
        let words = Words::on_heap(HINT_WORDS);
        (Self::new(words.clone()), HintWriter::new(words))
    }

    /// Calls `each` for the hits since the last drain. The hits of one ring come in order.
    #[inline]
    pub fn drain(&mut self, mut each: impl FnMut(Hint, Hits)) {
        let taken = self.table.0[NEXT_STRIPE].load(Relaxed).min(STRIPES as u64);
        self.stripes = self.stripes.max(taken as usize);
        for (number, tail) in self.tails[..self.stripes].iter_mut().enumerate() {
            let (table, stripe) = (&self.table, Stripe(number));
            let head = table.head(stripe).load(Relaxed);
            if head == *tail && table.tail(stripe).load(Relaxed) == head {
                continue;
            }
            // A wiped segment starts again at zero.
            let undrained = head.checked_sub(*tail).unwrap_or(head).min(RING_SLOTS as u64);
            // A slot that a reader has reserved but not yet written still holds an older hint. That
            // is harmless.
            let ring = (head - undrained..head).map(|at| table.ring_slot(stripe, at).load(Relaxed));
            ring.filter_map(Hint::from_word).for_each(|hint| each(hint, Hits::One));
            table.tail(stripe).store(head, Relaxed);
            // The head is read again, since readers may have filled the ring meanwhile.
            let written = table.head(stripe).load(Relaxed).wrapping_sub(mem::replace(tail, head));
            if written >= RING_SLOTS as u64 {
                let filled = table.set(stripe).iter().filter(|slot| slot.load(Relaxed) != 0);
                let hints = filled.filter_map(|slot| Hint::from_word(slot.swap(0, Relaxed)));
                hints.for_each(|hint| each(hint, Hits::OneOrMore));
            }
        }
    }

    /// Calls `each` with the counts since the last collection, and with their function if it is
    /// known.
    pub fn collect(&mut self, mut each: impl FnMut(Option<Function>, DirectCounts)) {
        for (slot, snapshot) in self.snapshots.iter_mut().enumerate() {
            let mut function = None;
            if slot < FUNCTION_SLOTS {
                let (fingerprint_word, function_word) = self.table.function_slot(slot);
                let current = fingerprint_word.load(Relaxed);
                let ids = function_word.load(Relaxed);
                if current == 0 && snapshot.totals == DirectCounts::default() {
                    continue;
                }
                function = (current == fingerprint(ids)).then(|| Function::from_word(ids));
                // A slot can be seen half-written once, while a reader is claiming it. If it is
                // inconsistent twice in a row, it holds garbage, so free it.
                if function.is_none() && snapshot.was_inconsistent {
                    let _ = fingerprint_word.compare_exchange(current, 0, Relaxed, Relaxed);
                }
                snapshot.was_inconsistent = function.is_none();
            }
            let advance = |counter, last: &mut u64| {
                let total = (0..STRIPES)
                    .map(|stripe| self.table.counter(Stripe(stripe), slot, counter).load(Relaxed))
                    .fold(0, u64::wrapping_add);
                let step = total.wrapping_sub(mem::replace(last, total));
                if step < MAX_PLAUSIBLE_COUNT { step } else { 0 }
            };
            let counts = DirectCounts {
                hits: advance(Counter::Hits, &mut snapshot.totals.hits),
                misses: advance(Counter::Misses, &mut snapshot.totals.misses),
            };
            if counts != DirectCounts::default() {
                each(function, counts);
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const FUNCTION: Function = Function { page_id: 0, func_id: 0 };

    fn hint(number: u32) -> Hint {
        Hint { hash: KeyHash(number), offset: Offset::from_bits(number + 1).unwrap() }
    }

    fn collected(collector: &mut HintCollector) -> Vec<(Option<Function>, DirectCounts)> {
        let mut all = Vec::new();
        collector.collect(|function, counts| all.push((function, counts)));
        all
    }

    #[test]
    fn a_ring_keeps_the_order_and_its_set_the_entries_that_overflow_it() {
        let (mut collector, writer) = HintCollector::on_heap();
        let stripe = writer.take_stripe();
        for _ in 0..2 {
            (0..5000).for_each(|number| writer.hit(stripe, FUNCTION, hint(number % 1500)));
            let mut drained = Vec::new();
            collector.drain(|hint, hits| drained.push((hint, hits)));
            let (ring, set) = drained.split_at(RING_SLOTS);
            assert!(ring.iter().copied().eq((0..1024).map(|number| (hint(number), Hits::One))));
            assert!((1024..1500).all(|number| set.contains(&(hint(number), Hits::OneOrMore))));
            let counts = DirectCounts { hits: 5000, misses: 0 };
            assert_eq!(collected(&mut collector), [(Some(FUNCTION), counts)]);
        }
    }

    #[test]
    fn readers_that_share_a_stripe_do_not_crowd_each_other_out() {
        let (mut collector, writer) = HintCollector::on_heap();
        std::thread::scope(|scope| {
            for reader in 0..300 {
                let (writer, stripe) = (&writer, writer.take_stripe());
                let hit =
                    move |read: u32| writer.hit(stripe, FUNCTION, hint(reader * 9 + read % 9));
                scope.spawn(move || (0..1000).for_each(hit));
            }
        });
        let mut drained = std::collections::BTreeSet::new();
        collector.drain(|hint, _| _ = drained.insert(hint.hash.0));
        assert!(drained.into_iter().eq(0..2700));
    }

    #[test]
    fn hints_are_still_drained_after_the_segment_is_wiped() {
        let (mut collector, writer) = HintCollector::on_heap();
        let [_, stripe] = [(); 2].map(|()| writer.take_stripe());
        let mut drained = Vec::new();
        collector.drain(|hint, _| drained.push(hint));
        writer.0.0.iter().for_each(|word| word.store(0, Relaxed));
        writer.hit(stripe, FUNCTION, hint(1));
        collector.drain(|hint, _| drained.push(hint));
        assert_eq!(drained, [hint(1)]);
    }

    #[test]
    fn functions_past_the_table_are_still_counted() {
        let (mut collector, writer) = HintCollector::on_heap();
        (0..3000).for_each(|id| writer.miss(Stripe(0), Function { page_id: id, func_id: 1 }));
        let all = collected(&mut collector);
        assert_eq!(all.iter().map(|(_, counts)| counts.misses).sum::<u64>(), 3000);
    }

    #[test]
    fn counting_recovers_from_garbage() {
        let (mut collector, writer) = HintCollector::on_heap();
        for (index, word) in writer.0.0.iter().enumerate() {
            word.store(mix(index as u64 + 1), Relaxed);
        }
        let mut hints = 0;
        collector.drain(|_, _| hints += 1);
        assert!(hints <= STRIPES * (RING_SLOTS + SET_SLOTS));
        assert_eq!(collected(&mut collector), []);
        assert_eq!(collected(&mut collector), []);

        writer.hit(writer.take_stripe(), FUNCTION, hint(1));
        let counts = DirectCounts { hits: 1, misses: 0 };
        assert_eq!(collected(&mut collector), [(Some(FUNCTION), counts)]);
    }
}
