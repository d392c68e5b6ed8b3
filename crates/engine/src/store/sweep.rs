//! Frees the entries that were invalidated or have expired. Readers already miss them. It also
//! revalidates the bystanders, before the log forgets the invalidations that only shared their
//! stamps, and reviews the entries that have a retention.
//!
//! The sweep walks the index, because moving an entry does not change its position there. For each
//! region of buckets, it remembers which stamps the entries have and when the first entry expires
//! or is due for a review. So it visits only the regions that may contain a stale entry.

use std::{mem, time::Duration};

use epg_cache_arena::{Bucket, Clock, Entry, Moment, Stamp};

use super::Store;
use crate::{SWEEP_PERIOD, retention::Retention, scopes::rows_stamp};

pub const REGION_BUCKETS: u32 = 256;
/// How many regions one slice may check while looking for a region to sweep.
const REGIONS_PER_SLICE: usize = 4096;
/// Each entry that a pass leaves in place postpones the next pass by this much, which is about twenty
/// times what the visit took. Steady commits would otherwise keep the sweep of a large cache busy
/// all the time.
const PAUSE_PER_KEPT_ENTRY: Duration = Duration::from_micros(1);

/// A Bloom filter of stamps, with one hash function. It has false positives but no false negatives.
#[derive(Clone, Copy, Default)]
struct StampFilter([u64; 8]);

impl StampFilter {
    const ALL: Self = Self([u64::MAX; _]);

    fn add(&mut self, stamp: Stamp) {
        // The stamps of the different kinds start a multiple of 256 apart, so their low bits would
        // collide. Multiplying spreads them out.
        let bit = (u32::from(stamp.0).wrapping_mul(0x9e37_79b9) >> 23) as usize;
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(ours, theirs)| ours & theirs != 0)
    }
}

#[derive(Clone, Copy)]
struct Region {
    stamps: StampFilter,
    first_due: Moment,
}

impl Region {
    const EMPTY: Self = Self { stamps: StampFilter([0; _]), first_due: Moment::NEVER };

    fn add(&mut self, entry: &Entry<'_>, clock: &impl Clock) {
        entry.stamps().for_each(|stamp| self.stamps.add(stamp));
        if let Some(expiry) = entry.validity().expiry {
            self.first_due = self.first_due.min(expiry.moment(clock.now(), clock));
        }
    }
}

pub struct Sweep {
    regions: Vec<Region>,
    next_region: usize,
    /// When the latest pass began.
    pass_began: Option<Moment>,
    /// The time from then to the next pass, unless [`SWEEP_PERIOD`] is longer.
    pause: Duration,
    /// Whether the next pass need not wait for [`SWEEP_PERIOD`].
    is_hurried: bool,
    /// The stamps that this pass looks for: those that were invalidated before it began.
    invalidated_before_pass: StampFilter,
    /// The stamps that were invalidated since this pass began. The next pass looks for them.
    invalidated_during_pass: StampFilter,
}

impl Sweep {
    pub fn new(buckets: u32) -> Self {
        Self {
            regions: vec![Region::EMPTY; buckets.div_ceil(REGION_BUCKETS) as usize],
            next_region: 0,
            pass_began: None,
            pause: Duration::ZERO,
            is_hurried: false,
            invalidated_before_pass: StampFilter::default(),
            invalidated_during_pass: StampFilter::default(),
        }
    }

    pub fn note_invalidation(&mut self, stamp: Stamp) {
        match stamp {
            // Entries do not list these two stamps. But every entry lists some stamp, so a full
            // filter matches them all.
            Stamp::EVERYTHING | Stamp::DATABASE => self.invalidated_during_pass = StampFilter::ALL,
            listed => self.invalidated_during_pass.add(listed),
        }
    }

    pub fn hurry(&mut self) {
        self.is_hurried = true;
    }

    /// Has a bucket's region swept once this moment has passed.
    pub fn note_due(&mut self, bucket: Bucket, due: Moment) {
        let region = &mut self.regions[(bucket.0 / REGION_BUCKETS) as usize];
        region.first_due = region.first_due.min(due);
    }

    pub fn prefetch_region(&self, bucket: Bucket) {
        epg_cache_arena::prefetch_value(&self.regions[(bucket.0 / REGION_BUCKETS) as usize]);
    }

    pub fn note_entry(&mut self, bucket: Bucket, entry: &Entry<'_>, clock: &impl Clock) {
        self.regions[(bucket.0 / REGION_BUCKETS) as usize].add(entry, clock);
    }
}

impl<C: Clock> Store<C> {
    /// Has all the entries of a table swept, as soon as the pause allows.
    pub fn review_table_soon(&mut self, table: Stamp) {
        self.sweep.note_invalidation(table);
        self.sweep.note_invalidation(rows_stamp(table));
        self.sweep.hurry();
    }

    /// Sweeps at most one region. Returns whether the pass has more to do.
    pub fn advance_sweep(&mut self) -> bool {
        let now = self.now();
        let sweep = &mut self.sweep;
        if sweep.next_region == 0 {
            let period = if sweep.is_hurried { Duration::ZERO } else { SWEEP_PERIOD };
            if sweep.pass_began.is_some_and(|began| now.since(began) < sweep.pause.max(period)) {
                return false;
            }
            (sweep.pass_began, sweep.pause, sweep.is_hurried) = (Some(now), Duration::ZERO, false);
            sweep.invalidated_before_pass = mem::take(&mut sweep.invalidated_during_pass);
        }
        let end = sweep.regions.len().min(sweep.next_region + REGIONS_PER_SLICE);
        let due = (sweep.next_region..end).find(|&index| {
            let region = &sweep.regions[index];
            region.stamps.intersects(&sweep.invalidated_before_pass) || region.first_due <= now
        });
        sweep.next_region = due.map_or(end, |index| index + 1) % sweep.regions.len();
        if let Some(index) = due {
            sweep_region(self, index as u32);
        }
        self.sweep.next_region != 0
    }
}

/// Removes a region's stale entries, revalidates its bystanders, and summarises the entries that
/// remain.
fn sweep_region(store: &mut Store<impl Clock>, index: u32) {
    let (writer, staleness) = (store.writer(), store.staleness());
    let start = index * REGION_BUCKETS;
    let end = (start + REGION_BUCKETS).min(store.segment().geometry().buckets());
    let buckets = (start..end).map(Bucket);
    buckets.clone().for_each(|bucket| store.prefetch_first_entry(bucket));
    let (mut stale, mut bystanders, mut retained) = (Vec::new(), Vec::new(), Vec::new());
    let (mut remaining, mut kept_count) = (Region::EMPTY, 0);
    for entry in buckets.flat_map(|bucket| writer.chain(bucket)) {
        let reason = staleness.reason_of(&entry);
        if let Some(retention) = Retention::of(&entry)
            && (reason.is_some() || retention.checksum.is_none())
        {
            retained.push((entry.offset(), retention));
            continue;
        } else if let Some(reason) = reason {
            stale.push((entry.offset(), reason));
            continue;
        }
        if staleness.has_later_stamp(&entry) {
            bystanders.push(entry.offset());
        }
        remaining.add(&entry, &store.clock);
        kept_count += 1;
    }
    for at in bystanders {
        store.writer_mut().revalidate(at);
    }
    for (at, reason) in stale {
        store.remove(at, reason);
    }
    for (at, retention) in retained {
        if let Some(due) = store.review(at, retention) {
            store.writer().entry(at).stamps().for_each(|stamp| remaining.stamps.add(stamp));
            remaining.first_due = remaining.first_due.min(due);
            kept_count += 1;
        }
    }
    let sweep = &mut store.sweep;
    sweep.regions[index as usize] = remaining;
    sweep.pause += kept_count * PAUSE_PER_KEPT_ENTRY;
}
