//! What the engine remembers of an entry that may stay after it has become stale: one that has a
//! grace, or that names a compared table. Only those entries have a trailer, which holds this.
//!
//! ```text
//! word  0  the checksum
//!       1  the end of the grace
//!       2  | import: 32 | 0: 2 | evicted first: 1 | differs: 1 | has checksum: 1 | grace in ms: 27 |
//! ```

use std::{num::NonZeroU32, time::Duration};

use epg_cache_arena::{Entry, Moment, Trailer};

use crate::imports::ImportId;

const MAX_GRACE_MS: u64 = (1 << 27) - 1;
const HAS_CHECKSUM: u64 = 1 << 27;
const DIFFERS: u64 = 1 << 28;
const IS_EVICTED_FIRST: u64 = 1 << 29;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    /// The checksum of the rows that the value was read from. It is `None` until that is certain,
    /// and again once the entry can no longer be revalidated.
    pub checksum: Option<u64>,
    pub grace: Duration,
    /// When the grace after a database change ends. It is `NEVER` until the change is noticed.
    pub grace_until: Moment,
    /// The import that has invalidated the entry, once that is noticed.
    pub import: Option<ImportId>,
    /// Whether a scan has found other rows. The import may still bring the old ones back.
    pub differs: bool,
    pub is_evicted_first: bool,
}

impl Retention {
    /// The state of a valid entry.
    pub fn new(grace: Duration, checksum: Option<u64>) -> Self {
        Self {
            checksum,
            grace,
            grace_until: Moment::NEVER,
            import: None,
            differs: false,
            is_evicted_first: false,
        }
    }

    #[inline]
    pub fn of(entry: &Entry<'_>) -> Option<Self> {
        let [checksum, grace_until, bits] = entry.trailer()?;
        Some(Self {
            checksum: (bits & HAS_CHECKSUM != 0).then_some(checksum),
            grace: Duration::from_millis(bits & MAX_GRACE_MS),
            grace_until: Moment(grace_until),
            import: NonZeroU32::new((bits >> 32) as u32).map(ImportId),
            differs: bits & DIFFERS != 0,
            is_evicted_first: bits & IS_EVICTED_FIRST != 0,
        })
    }

    pub fn to_trailer(self) -> Trailer {
        let flag = |is_set: bool, flag: u64| if is_set { flag } else { 0 };
        let bits = u64::from(self.import.map_or(0, |import| import.0.get())) << 32
            | flag(self.is_evicted_first, IS_EVICTED_FIRST)
            | flag(self.differs, DIFFERS)
            | flag(self.checksum.is_some(), HAS_CHECKSUM)
            | self.grace.as_millis().min(MAX_GRACE_MS.into()) as u64;
        [self.checksum.unwrap_or(0), self.grace_until.0, bits]
    }

    pub fn has_grace(&self) -> bool {
        !self.grace.is_zero()
    }
}
