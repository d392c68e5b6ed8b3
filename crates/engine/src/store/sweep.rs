//! Frees the entries that were invalidated or have expired. Readers already miss them.
//!
//! The sweep walks the index, whose order no move disturbs. It remembers for each region of buckets
//! which stamps its entries list and when the first of them expires. So it visits only the regions
//! in which an entry may have died.

use std::mem;

use epg_cache_arena::{Bucket, Clock, Entry, Moment, Stamp};

use super::Store;
use crate::SWEEP_PERIOD;

const REGION_BUCKETS: u32 = 256;
/// Regions that one slice may find clean.
const LOOKS_PER_SLICE: usize = 4096;

/// A set of stamps that may seem to hold more than it does, but never less.
#[derive(Clone, Copy, Default)]
struct Filter([u64; 8]);

impl Filter {
    const ALL: Self = Self([u64::MAX; _]);

    fn add(&mut self, stamp: Stamp) {
        // Each kind's stamps are numbered from a round start, so their low bits would coincide.
        let bit = (u32::from(stamp.0).wrapping_mul(0x9e37_79b9) >> 23) as usize;
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(ours, theirs)| ours & theirs != 0)
    }
}

#[derive(Clone, Copy)]
struct Region {
    stamps: Filter,
    first_expiry: Moment,
}

impl Region {
    const EMPTY: Self = Self { stamps: Filter([0; _]), first_expiry: Moment::NEVER };

    fn add(&mut self, entry: &Entry<'_>, clock: &impl Clock) {
        entry.stamps().for_each(|stamp| self.stamps.add(stamp));
        if let Some(expiry) = entry.validity().expiry {
            self.first_expiry = self.first_expiry.min(expiry.moment(clock.now(), clock));
        }
    }
}

pub struct Sweep {
    regions: Vec<Region>,
    next_region: usize,
    next_pass: Moment,
    /// What was invalidated before this pass began, and what since.
    sought: Filter,
    invalidated: Filter,
}

impl Sweep {
    pub fn new(buckets: u32) -> Self {
        Self {
            regions: vec![Region::EMPTY; buckets.div_ceil(REGION_BUCKETS) as usize],
            next_region: 0,
            next_pass: Moment::PAST,
            sought: Filter::default(),
            invalidated: Filter::default(),
        }
    }

    pub fn note_invalidation(&mut self, stamp: Stamp) {
        match stamp {
            // No entry lists these two, and every entry lists some other.
            Stamp::EVERYTHING | Stamp::DATABASE => self.invalidated = Filter::ALL,
            listed => self.invalidated.add(listed),
        }
    }

    pub fn note_entry(&mut self, bucket: Bucket, entry: &Entry<'_>, clock: &impl Clock) {
        self.regions[(bucket.0 / REGION_BUCKETS) as usize].add(entry, clock);
    }
}

impl<C: Clock> Store<C> {
    /// Sweeps at most one region. Returns whether the pass has more to do.
    pub fn advance_sweep(&mut self) -> bool {
        let (now, sweep) = (self.now(), &mut self.sweep);
        if sweep.next_region == 0 {
            if now < sweep.next_pass {
                return false;
            }
            sweep.next_pass = now.after(SWEEP_PERIOD);
            sweep.sought = mem::take(&mut sweep.invalidated);
        }
        let end = sweep.regions.len().min(sweep.next_region + LOOKS_PER_SLICE);
        let due = (sweep.next_region..end).find(|&index| {
            let region = &sweep.regions[index];
            region.stamps.meets(&sweep.sought) || region.first_expiry <= now
        });
        sweep.next_region = due.map_or(end, |index| index + 1) % sweep.regions.len();
        if let Some(index) = due {
            self.sweep.regions[index] = sweep_region(self, index as u32);
        }
        self.sweep.next_region != 0
    }
}

/// Returns what there is to remember of the survivors.
fn sweep_region(store: &mut Store<impl Clock>, index: u32) -> Region {
    let (writer, start) = (store.writer(), index * REGION_BUCKETS);
    let end = (start + REGION_BUCKETS).min(store.segment().geometry().buckets());
    let buckets = (start..end).map(Bucket);
    buckets.clone().for_each(|bucket| store.prefetch_first_entry(bucket));
    let (mut dead, mut survivors) = (Vec::new(), Region::EMPTY);
    for entry in buckets.flat_map(|bucket| writer.chain(bucket)) {
        match store.cause_of_death(&entry) {
            Some(loss) => dead.push((entry.offset(), loss)),
            None => survivors.add(&entry, &store.clock),
        }
    }
    for (at, loss) in dead {
        store.remove(at, loss);
    }
    survivors
}
