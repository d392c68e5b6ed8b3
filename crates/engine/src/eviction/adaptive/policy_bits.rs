//! The adaptive policy's state for one entry, packed into the bits that the entry's block has for
//! it.
//!
//! ```text
//! | was hit: 1 | cost: 5 | counted at: 5 | reads: 3 | queued at: 8 | class: 7 |
//! ```
//!
//! The state file stores these bits too, with the entry's age in place of `queued at`.

use epg_cache_arena::Offset;

use crate::eviction::{Entries, POLICY_BITS};

pub const CLASSES: usize = 128;
pub const MAX_READS: u8 = 7;
/// `counted_at` wraps around after this many steps.
pub const STEP_MODULUS: u8 = 32;
pub const MAX_COST: u8 = 31;

const _: () = assert!(POLICY_BITS == 29);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct PolicyBits {
    /// The entry's priority class, which is also the index of its queue.
    pub class: u8,
    /// The low bits of the virtual time when the entry joined its queue, in its class's unit of
    /// time.
    pub queued_at: u8,
    /// How often the key was read after its first read.
    pub reads: u8,
    /// The step at which the latest of those reads was counted.
    pub counted_at: u8,
    /// The entry's load time, on a logarithmic scale.
    pub cost: u8,
    /// Whether the entry has been hit since it was stored.
    pub was_hit: bool,
}

impl PolicyBits {
    pub fn load(entries: &impl Entries, at: Offset) -> Self {
        Self::unpack(entries.policy_bits(at))
    }

    pub fn store(self, entries: &mut impl Entries, at: Offset) {
        entries.set_policy_bits(at, self.pack());
    }

    pub fn unpack(bits: u32) -> Self {
        Self {
            class: bits as u8 % CLASSES as u8,
            queued_at: (bits >> 7) as u8,
            reads: (bits >> 15) as u8 & MAX_READS,
            counted_at: (bits >> 18) as u8 % STEP_MODULUS,
            cost: (bits >> 23) as u8 & MAX_COST,
            was_hit: bits >> 28 != 0,
        }
    }

    pub fn pack(self) -> u32 {
        u32::from(self.class)
            | u32::from(self.queued_at) << 7
            | u32::from(self.reads) << 15
            | u32::from(self.counted_at) << 18
            | u32::from(self.cost) << 23
            | u32::from(self.was_hit) << 28
    }
}
