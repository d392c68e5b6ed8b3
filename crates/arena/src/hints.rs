//! The second segment, where direct readers say what they hit and how often.
//!
//! ```text
//! | next stripe | ring cursors | function names | counters | rings | overflow sets |
//!
//! cursors   | head | tail |       for each stripe: hints written, and hints drained
//! name      | fingerprint of the function | the function |       shared, and written once
//! counters  | hits | misses |     for each stripe: a pair for each name, and one for the rest
//! ring      | key hash: 32 | offset: 32 |     for each stripe: its hits, in order
//! set       | key hash: 32 | offset: 32 |     for each stripe: what was hit while the ring was full
//! ```
//!
//! A set holds each entry once. So a reader that repeats a few keys can fill the ring, but cannot
//! crowd out the hits of the readers that share its stripe.
//!
//! Nobody waits for a reader, so its death jams nothing. Any reader can write anything here, so the
//! collector trusts none of it and bounds all its work.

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
const NAMES: usize = 1024;
const NAME_PROBES: usize = 16;
/// Two cache lines, since processors fetch them in pairs.
const APART: usize = 16;

const NEXT_STRIPE: usize = 0;
const CURSORS: usize = APART;
const NAME_TABLE: usize = CURSORS + STRIPES * APART;
const COUNTERS: usize = NAME_TABLE + 2 * NAMES;
const COUNTERS_PER_STRIPE: usize = (2 * (NAMES + 1)).next_multiple_of(APART);
const RINGS: usize = COUNTERS + STRIPES * COUNTERS_PER_STRIPE;
const SETS: usize = RINGS + STRIPES * RING_SLOTS;
const HINT_WORDS: usize = SETS + STRIPES * SET_SLOTS;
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

impl Hint {
    /// Never zero, which marks an empty slot.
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

/// One thread's share of the segment. With more readers than stripes, some share one.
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
        &self.0[CURSORS + stripe.0 * APART]
    }

    #[inline]
    fn tail(&self, stripe: Stripe) -> &AtomicU64 {
        &self.0[CURSORS + stripe.0 * APART + 1]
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
        let (head, word) = (self.0.head(stripe), hint.to_word());
        // Signed, since a drain may come between the two loads.
        let undrained = head.load(Relaxed).wrapping_sub(self.0.tail(stripe).load(Relaxed)) as i64;
        if undrained < RING_SLOTS as i64 {
            self.0.ring_slot(stripe, head.fetch_add(1, Relaxed)).store(word, Relaxed);
            return;
        }
        let line = hint.hash.0 as usize % (SET_SLOTS / SET_WAYS);
        let ways = &self.0.set(stripe)[line * SET_WAYS..][..SET_WAYS];
        // The ways fill in order. So a reader that outruns the daemon mostly stops at this load.
        if ways[SET_WAYS - 1].load(Relaxed) == 0 {
            add_to_set(ways, word);
        }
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

fn add_to_set(ways: &[AtomicU64], word: u64) {
    for way in ways {
        let held = match way.load(Relaxed) {
            0 => way.compare_exchange(0, word, Relaxed, Relaxed).err().unwrap_or(word),
            held => held,
        };
        if held == word {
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

/// What the collector last saw in a slot.
#[derive(Clone, Copy, Default)]
struct Seen {
    totals: DirectCounts,
    was_garbled: bool,
}

/// The daemon's side of the segment.
pub struct HintCollector {
    table: Table,
    /// Our own copies, since those in the segment may be garbage.
    tails: [u64; STRIPES],
    /// The most stripes that were ever seen to be taken, since the count may be wiped.
    stripes: usize,
    seen: Vec<Seen>,
}

impl HintCollector {
    pub(crate) fn new(words: Words) -> Self {
        Self {
            table: Table(words),
            tails: [0; STRIPES],
            stripes: 0,
            seen: vec![Seen::default(); NAMES + 1],
        }
    }

    /// Both sides of a segment that only this process sees, for tests and simulations.
    pub fn on_heap() -> (Self, HintWriter) {
        let words = Words::on_heap(HINT_WORDS);
        (Self::new(words.clone()), HintWriter::new(words))
    }

    /// Hands over the hits since the last call, those of each ring in their order.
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
            let fresh = head.checked_sub(*tail).unwrap_or(head).min(RING_SLOTS as u64);
            // A slot that was taken a moment ago may still hold an older hint, which does no harm.
            let ring = (head - fresh..head).map(|at| table.ring_slot(stripe, at).load(Relaxed));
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
                let step = total.wrapping_sub(mem::replace(last, total));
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
        let mut heard = std::collections::BTreeSet::new();
        collector.drain(|hint, _| _ = heard.insert(hint.hash.0));
        assert!(heard.into_iter().eq(0..2700));
    }

    #[test]
    fn a_reader_is_still_heard_after_the_segment_is_wiped() {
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
