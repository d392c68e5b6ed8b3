//! The second segment, where direct readers say what they hit and how often.
//!
//! ```text
//! | next stripe | a ring head for each stripe | function names | counters | rings |
//!
//! name      | fingerprint of the function | the function |       shared, and written once
//! counters  | hits | misses |     for each stripe: a pair for each name, and one for the rest
//! ring      | key hash: 32 | offset: 32 |     for each stripe: its latest hits
//! ```
//!
//! A reader overwrites and adds, and reserves nothing, so its death jams nothing. Any reader can
//! write anything here, so the collector trusts none of it and bounds all its work.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::{
    Function, KeyHash, Offset,
    key::mix,
    words::{AtomicU64, WORD_BYTES, Words},
};

const STRIPES: usize = 32;
const RING_SLOTS: usize = 2048;
const NAMES: usize = 1024;
const NAME_PROBES: usize = 16;
/// Two cache lines, since processors fetch them in pairs.
const APART: usize = 16;

const NEXT_STRIPE: usize = 0;
const HEADS: usize = APART;
const NAME_TABLE: usize = HEADS + STRIPES * APART;
const COUNTERS: usize = NAME_TABLE + 2 * NAMES;
const COUNTERS_PER_STRIPE: usize = (2 * (NAMES + 1)).next_multiple_of(APART);
const RINGS: usize = COUNTERS + STRIPES * COUNTERS_PER_STRIPE;
const HINT_WORDS: usize = RINGS + STRIPES * RING_SLOTS;
#[cfg_attr(loom, expect(dead_code, reason = "only shared memory is sized in bytes"))]
pub(crate) const HINT_BYTES: usize = HINT_WORDS * WORD_BYTES;

/// A counter that has moved by more than this was overwritten, not counted up.
const PLAUSIBLE_COUNT: u64 = 1 << 48;

/// Says which entry was hit. By the time that it is collected the entry may be gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hint {
    pub hash: KeyHash,
    pub offset: Offset,
}

/// One thread's share of the segment. With more readers than stripes some share one, which may
/// lose a hint but no count.
#[derive(Debug, Clone, Copy)]
pub struct Stripe(usize);

#[derive(Clone, Copy)]
enum Counter {
    Hits = 0,
    Misses = 1,
}

#[derive(Clone)]
struct Table(Words);

impl Table {
    #[inline]
    fn head(&self, stripe: Stripe) -> &AtomicU64 {
        &self.0[HEADS + stripe.0 * APART]
    }

    #[inline]
    fn ring_slot(&self, stripe: Stripe, position: u64) -> &AtomicU64 {
        &self.0[RINGS + stripe.0 * RING_SLOTS + position as usize % RING_SLOTS]
    }

    #[inline]
    fn name(&self, slot: usize) -> (&AtomicU64, &AtomicU64) {
        (&self.0[NAME_TABLE + 2 * slot], &self.0[NAME_TABLE + 2 * slot + 1])
    }

    #[inline]
    fn counter(&self, stripe: Stripe, slot: usize, counter: Counter) -> &AtomicU64 {
        &self.0[COUNTERS + stripe.0 * COUNTERS_PER_STRIPE + 2 * slot + counter as usize]
    }
}

/// Never zero, which marks a name that is not taken.
#[inline]
fn fingerprint(function: u64) -> u64 {
    mix(!function) | 1 << 63
}

/// A direct reader's side of the segment.
#[derive(Clone)]
pub struct HintWriter(Table);

impl HintWriter {
    pub(crate) fn new(words: Words) -> Self {
        Self(Table(words))
    }

    /// The next stripe in turn. A thread asks once.
    pub fn take_stripe(&self) -> Stripe {
        Stripe(self.0.0[NEXT_STRIPE].fetch_add(1, Relaxed) as usize % STRIPES)
    }

    #[inline]
    pub fn hit(&self, stripe: Stripe, function: Function, hint: Hint) {
        // First, since an atomic addition waits for the stores before it.
        self.0.counter(stripe, self.slot_of(function), Counter::Hits).fetch_add(1, Relaxed);
        let head = self.0.head(stripe);
        let position = head.load(Relaxed);
        let word = u64::from(hint.hash.0) << 32 | hint.offset.index() as u64;
        self.0.ring_slot(stripe, position).store(word, Relaxed);
        head.store(position.wrapping_add(1), Release);
    }

    pub fn miss(&self, stripe: Stripe, function: Function) {
        self.0.counter(stripe, self.slot_of(function), Counter::Misses).fetch_add(1, Relaxed);
    }

    #[inline]
    fn slot_of(&self, function: Function) -> usize {
        let (function, wanted) = (function.to_word(), fingerprint(function.to_word()));
        let claims = |&slot: &usize| {
            let (claim, name) = self.0.name(slot);
            let mut held = claim.load(Relaxed);
            if held == 0 {
                held = claim.compare_exchange(0, wanted, Relaxed, Relaxed).err().unwrap_or(wanted);
            }
            // Everyone who uses the slot completes it, in case its claimer died halfway.
            if held == wanted && name.load(Relaxed) != function {
                name.store(function, Relaxed);
            }
            held == wanted
        };
        (0..NAME_PROBES)
            .map(|probe| (wanted as usize % NAMES + probe) % NAMES)
            .find(claims)
            .unwrap_or(NAMES)
    }
}

/// Direct reads since the last collection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct DirectCounts {
    pub hits: u64,
    pub misses: u64,
}

/// What the collector last saw in a slot.
#[derive(Clone, Copy, Default)]
struct Seen {
    totals: DirectCounts,
    was_garbled: bool,
}

/// The daemon's side of the segment.
pub struct HintCollector {
    table: Table,
    heads: [u64; STRIPES],
    /// The most stripes that were ever seen to be taken, since the count may be wiped.
    stripes: usize,
    seen: Vec<Seen>,
}

impl HintCollector {
    pub(crate) fn new(words: Words) -> Self {
        Self {
            table: Table(words),
            heads: [0; STRIPES],
            stripes: 0,
            seen: vec![Seen::default(); NAMES + 1],
        }
    }

    /// Both sides of a segment that only this process sees, for tests and simulations.
    pub fn on_heap() -> (Self, HintWriter) {
        let words = Words::on_heap(HINT_WORDS);
        (Self::new(words.clone()), HintWriter::new(words))
    }

    /// Hands over the hits since the last call, those of each stripe in their order.
    #[inline]
    pub fn drain(&mut self, mut each: impl FnMut(Hint)) {
        let taken = self.table.0[NEXT_STRIPE].load(Relaxed).min(STRIPES as u64);
        self.stripes = self.stripes.max(taken as usize);
        for (stripe, drained) in self.heads[..self.stripes].iter_mut().enumerate() {
            let head = self.table.head(Stripe(stripe)).load(Acquire);
            // Two readers that share a stripe can set its head back.
            let fresh = (head.wrapping_sub(*drained) as i64).clamp(0, RING_SLOTS as i64) as u64;
            *drained = head;
            for age in (1..=fresh).rev() {
                let word =
                    self.table.ring_slot(Stripe(stripe), head.wrapping_sub(age)).load(Relaxed);
                if let Some(offset) = Offset::from_bits(word as u32) {
                    each(Hint { hash: KeyHash((word >> 32) as u32), offset });
                }
            }
        }
    }

    /// Hands over the counts since the last call, with their function where that is known.
    pub fn collect(&mut self, mut each: impl FnMut(Option<Function>, DirectCounts)) {
        for (slot, seen) in self.seen.iter_mut().enumerate() {
            let mut function = None;
            if slot < NAMES {
                let (claim, name) = self.table.name(slot);
                let (held, name) = (claim.load(Relaxed), name.load(Relaxed));
                if held == 0 && seen.totals == DirectCounts::default() {
                    continue;
                }
                function = (held == fingerprint(name)).then(|| Function::from_word(name));
                // A claim may be caught half made, but not twice: then it is garbage, and is freed.
                if function.is_none() && seen.was_garbled {
                    let _ = claim.compare_exchange(held, 0, Relaxed, Relaxed);
                }
                seen.was_garbled = function.is_none();
            }
            let advance = |counter, last: &mut u64| {
                let total = (0..STRIPES)
                    .map(|stripe| self.table.counter(Stripe(stripe), slot, counter).load(Relaxed))
                    .fold(0, u64::wrapping_add);
                let step = total.wrapping_sub(std::mem::replace(last, total));
                if step < PLAUSIBLE_COUNT { step } else { 0 }
            };
            let counts = DirectCounts {
                hits: advance(Counter::Hits, &mut seen.totals.hits),
                misses: advance(Counter::Misses, &mut seen.totals.misses),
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
    fn a_ring_that_overflows_keeps_the_latest_hints_and_every_count() {
        let (mut collector, writer) = HintCollector::on_heap();
        let stripe = writer.take_stripe();
        (0..5000).for_each(|number| writer.hit(stripe, FUNCTION, hint(number)));
        let mut drained = Vec::new();
        collector.drain(|hint| drained.push(hint));
        assert_eq!(drained, (5000 - RING_SLOTS as u32..5000).map(hint).collect::<Vec<_>>());
        let counts = DirectCounts { hits: 5000, misses: 0 };
        assert_eq!(collected(&mut collector), [(Some(FUNCTION), counts)]);
    }

    #[test]
    fn a_reader_is_still_heard_after_the_segment_is_wiped() {
        let (mut collector, writer) = HintCollector::on_heap();
        let [_, stripe] = [(); 2].map(|()| writer.take_stripe());
        let mut drained = Vec::new();
        collector.drain(|hint| drained.push(hint));
        writer.0.0.iter().for_each(|word| word.store(0, Relaxed));
        writer.hit(stripe, FUNCTION, hint(1));
        collector.drain(|hint| drained.push(hint));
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
        collector.drain(|_| hints += 1);
        assert!(hints <= STRIPES * RING_SLOTS);
        assert_eq!(collected(&mut collector), []);
        assert_eq!(collected(&mut collector), []);

        writer.hit(writer.take_stripe(), FUNCTION, hint(1));
        let counts = DirectCounts { hits: 1, misses: 0 };
        assert_eq!(collected(&mut collector), [(Some(FUNCTION), counts)]);
    }
}
