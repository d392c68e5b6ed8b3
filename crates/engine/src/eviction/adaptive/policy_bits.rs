//! What the policy keeps with each entry.
//!
//! ```text
//! | was hit: 1 | cost: 5 | counted at: 5 | reads: 3 | began: 8 | class: 7 |
//! ```

use epg_cache_arena::Offset;

use crate::eviction::{BADGE_BITS, Entries};

pub const CLASSES: usize = 128;
pub const MOST_READS: u8 = 7;
/// `counted_at` starts again after this many steps.
pub const MOMENTS: u8 = 32;
pub const MOST_COST: u8 = 31;

const _: () = assert!(BADGE_BITS == 29);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Badge {
    /// Its queue, which says how long its term is.
    pub class: u8,
    /// The low bits of the time at which its term began, in its class's unit.
    pub began: u8,
    /// Of its key, after the first.
    pub reads: u8,
    /// The step at which the last of them was counted.
    pub counted_at: u8,
    /// Its load time, on a logarithmic scale.
    pub cost: u8,
    /// Since it was stored.
    pub was_hit: bool,
}

impl Badge {
    pub fn of(entries: &impl Entries, at: Offset) -> Self {
        let bits = entries.badge(at);
        Self {
            class: bits as u8 % CLASSES as u8,
            began: (bits >> 7) as u8,
            reads: (bits >> 15) as u8 & MOST_READS,
            counted_at: (bits >> 18) as u8 % MOMENTS,
            cost: (bits >> 23) as u8 & MOST_COST,
            was_hit: bits >> 28 != 0,
        }
    }

    pub fn pin(self, entries: &mut impl Entries, at: Offset) {
        let bits = u32::from(self.class)
            | u32::from(self.began) << 7
            | u32::from(self.reads) << 15
            | u32::from(self.counted_at) << 18
            | u32::from(self.cost) << 23
            | u32::from(self.was_hit) << 28;
        entries.set_badge(at, bits);
    }
}
