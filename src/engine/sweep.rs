//! Frees the entries that were invalidated or have expired. Readers already miss them.
//!
//! The sweep walks the index, whose order no move disturbs. It remembers for each region of buckets
//! when it was last there and when its first entry expires, so an idle cache costs next to nothing.

use std::time::Duration;

use epg_cache_arena::{Bucket, Clock, Moment, Tick};

use super::store::Store;

const REGION_BUCKETS: u32 = 256;
/// From the start of one pass to the start of the next, however often the database changes.
const PERIOD: Duration = Duration::from_millis(400);
/// Regions that one slice may find clean.
const LOOKS_PER_SLICE: usize = 4096;

#[derive(Clone, Copy)]
struct Region {
    swept_at: Tick,
    first_expiry: Moment,
}

pub struct Sweep {
    regions: Vec<Region>,
    next_region: usize,
    next_pass: Moment,
    last_invalidation: Tick,
}

impl Sweep {
    pub fn new(buckets: u32) -> Self {
        let clean = Region { swept_at: Tick::default(), first_expiry: Moment::NEVER };
        let regions = vec![clean; buckets.div_ceil(REGION_BUCKETS) as usize];
        Self { regions, next_region: 0, next_pass: Moment::PAST, last_invalidation: clean.swept_at }
    }

    pub fn note_invalidation(&mut self, tick: Tick) {
        self.last_invalidation = tick;
    }

    pub fn note_expiry(&mut self, bucket: Bucket, moment: Moment) {
        let region = &mut self.regions[(bucket.0 / REGION_BUCKETS) as usize];
        region.first_expiry = region.first_expiry.min(moment);
    }

    /// Sweeps at most one region. Returns whether the pass has more to do.
    pub fn advance(&mut self, store: &mut Store<impl Clock>) -> bool {
        let now = store.clock.now();
        if self.next_region == 0 {
            if now < self.next_pass {
                return false;
            }
            self.next_pass = now.after(PERIOD);
        }
        let end = self.regions.len().min(self.next_region + LOOKS_PER_SLICE);
        let due = (self.next_region..end).find(|&index| {
            let region = self.regions[index];
            region.swept_at < self.last_invalidation || region.first_expiry <= now
        });
        if let Some(index) = due {
            let first_expiry = sweep_region(store, index as u32, now);
            self.regions[index] = Region { swept_at: self.last_invalidation, first_expiry };
        }
        self.next_region = due.map_or(end, |index| index + 1) % self.regions.len();
        self.next_region != 0
    }
}

/// Returns when the first of the survivors expires.
fn sweep_region(store: &mut Store<impl Clock>, index: u32, now: Moment) -> Moment {
    let start = index * REGION_BUCKETS;
    let end = (start + REGION_BUCKETS).min(store.segment().geometry().buckets());
    let (mut dead, mut first_expiry) = (Vec::new(), Moment::NEVER);
    for entry in (start..end).flat_map(|bucket| store.heap.writer.chain(Bucket(bucket))) {
        if let Some(loss) = store.cause_of_death(&entry) {
            dead.push((entry.offset(), loss));
        } else if let Some(expiry) = entry.meta().expiry {
            first_expiry = first_expiry.min(expiry.moment(now, &store.clock));
        }
    }
    for (at, loss) in dead {
        store.remove(at, loss);
    }
    first_expiry
}
