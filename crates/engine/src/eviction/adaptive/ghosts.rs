//! Ghost entries, as in ARC and S3-FIFO: a table that remembers how often recently removed keys had
//! been read, whatever the reason for their removal. A key that is stored again gets its popularity
//! back, so popularity survives an eviction or a flush.
//!
//! ```text
//! slot   | the key's fingerprint, never 0: 16 | reads: 3 | was evicted: 1 | step of removal: 12 |
//! ```
//!
//! A key hashes to a set of four slots, and replaces the oldest of them. Two keys may have the same
//! fingerprint, but confusing them can only lower the hit ratio.

use super::{STEPS_PER_TURNOVER, policy_bits::MAX_READS};

/// The table's size is the memory divided by this, which gives one slot for every 384 bytes.
const SHARE_DIVISOR: u64 = 96;
const REMEMBERED_STEPS: u64 = 3 * STEPS_PER_TURNOVER;
const STEP_MASK: u32 = (1 << 12) - 1;

type Set = [u32; 4];

pub fn overhead_bytes(capacity_bytes: u64) -> u64 {
    (capacity_bytes / SHARE_DIVISOR).next_multiple_of(size_of::<Set>() as u64)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ghost {
    pub reads: u8,
    pub was_evicted: bool,
}

pub struct Ghosts(Vec<Set>);

fn age(slot: u32, step: u64) -> u64 {
    if slot == 0 { u64::MAX } else { ((step as u32).wrapping_sub(slot) & STEP_MASK).into() }
}

impl Ghosts {
    pub fn new(bytes: u64) -> Self {
        Self(vec![[0; _]; (bytes as usize / size_of::<Set>()).max(1)])
    }

    pub fn add(&mut self, hash: u32, Ghost { reads, was_evicted }: Ghost, step: u64) {
        let (set, fingerprint) = self.locate(hash);
        let oldest = set.iter_mut().max_by_key(|slot| age(**slot, step)).expect("four slots");
        *oldest = fingerprint << 16
            | u32::from(reads) << 13
            | u32::from(was_evicted) << 12
            | step as u32 & STEP_MASK;
    }

    /// Removes a key's ghost, and returns it with its age in steps.
    pub fn take(&mut self, hash: u32, step: u64) -> Option<(Ghost, u64)> {
        let (set, fingerprint) = self.locate(hash);
        let slot = std::mem::take(set.iter_mut().find(|slot| **slot >> 16 == fingerprint)?);
        let ghost =
            Ghost { reads: (slot >> 13) as u8 & MAX_READS, was_evicted: slot >> 12 & 1 != 0 };
        Some((ghost, age(slot, step))).filter(|&(_, age)| age <= REMEMBERED_STEPS)
    }

    fn locate(&mut self, hash: u32) -> (&mut Set, u32) {
        // Mix the hash again: the hashes of sampled keys are all small, and a trace's keys may be
        // consecutive numbers.
        let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = mix(mix(hash.into()));
        let index = ((mixed >> 32) * self.0.len() as u64) >> 32;
        (&mut self.0[index as usize], u32::from((mixed >> 16) as u16).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GHOST: Ghost = Ghost { reads: 5, was_evicted: true };

    #[test]
    fn a_ghost_can_be_taken_once_and_lasts_three_turnovers() {
        let mut ghosts = Ghosts::new(1024);
        let removed_at = u64::from(STEP_MASK) - 1;
        (0..3).for_each(|key| ghosts.add(key, GHOST, removed_at));
        assert_eq!(
            ghosts.take(0, removed_at + 3 * STEPS_PER_TURNOVER),
            Some((GHOST, 3 * STEPS_PER_TURNOVER))
        );
        assert_eq!(ghosts.take(0, removed_at + 3 * STEPS_PER_TURNOVER), None);
        assert_eq!(ghosts.take(1, removed_at + 3 * STEPS_PER_TURNOVER + 1), None);
        assert_eq!(ghosts.take(3, removed_at), None);
    }

    #[test]
    fn a_full_set_forgets_its_oldest() {
        let mut ghosts = Ghosts::new(0);
        (0..5).for_each(|key| ghosts.add(key, GHOST, key.into()));
        assert_eq!([0, 1, 4].map(|key| ghosts.take(key, 5).is_some()), [false, true, true]);
    }
}
