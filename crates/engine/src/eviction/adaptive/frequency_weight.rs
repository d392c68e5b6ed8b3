//! Adapts how much a key's popularity counts in its priority. At a weight of 1 it counts in full.
//! At 0 it is ignored, and entries of equal cost and size are evicted in LRU order.
//!
//! When demand shifts, as it does from one hour of a guide to the next, a key that was read often
//! is no more likely than others to be read again. The evicted keys show this: those that were read
//! only once then return to the cache more often, for each byte evicted, than the others. The
//! weight is adjusted until both groups return at the same rate.

use super::{STEPS_PER_TURNOVER, ghosts::Ghost};
use crate::eviction::EntryInfo;

const ADJUSTMENT_STEPS: u64 = STEPS_PER_TURNOVER / 8;
/// An evicted key that returns within this many steps would have been a hit with a somewhat higher
/// priority.
const SOON_STEPS: u64 = STEPS_PER_TURNOVER / 2;
/// This is added to each count of returns, so that a few returns hardly change the weight.
const PRIOR_RETURNS: f32 = 4.0;
/// When both groups return at the same rate, this bias lowers the weight slowly, because recency is
/// the safer rule.
const RECENCY_BIAS: f32 = 0.125;
const LEARNING_RATE: f32 = 1.0 / 16.0;
/// Each adjustment multiplies the counts by this, so that old evictions fade.
const DECAY: f32 = 0.75;

#[derive(Clone, Copy, Default)]
struct Victims {
    bytes: f32,
    returns: f32,
}

pub struct FrequencyWeight {
    value: f32,
    /// The evicted keys that were read only once, and those that were read more often.
    victims: [Victims; 2],
    next_adjustment: u64,
}

impl Default for FrequencyWeight {
    fn default() -> Self {
        Self { value: 1.0, victims: Default::default(), next_adjustment: 0 }
    }
}

impl FrequencyWeight {
    pub fn value(&self) -> f32 {
        self.value
    }

    pub fn note_eviction(&mut self, ghost: Ghost, info: &EntryInfo) {
        self.victims[usize::from(ghost.reads > 0)].bytes += info.charged_bytes as f32;
    }

    pub fn note_return(&mut self, ghost: Ghost, age_steps: u64) {
        if ghost.was_evicted && age_steps <= SOON_STEPS {
            self.victims[usize::from(ghost.reads > 0)].returns += 1.0;
        }
    }

    pub fn adjust(&mut self, step: u64) {
        let [once, often] = self.victims;
        if step < self.next_adjustment || once.bytes + often.bytes < 1.0 {
            return;
        }
        self.next_adjustment = step + ADJUSTMENT_STEPS;
        let rate = (once.returns + often.returns) / (once.bytes + often.bytes);
        let excess = |group: Victims| {
            ((group.returns + PRIOR_RETURNS) / (rate * group.bytes + PRIOR_RETURNS)).log2()
        };
        let error = (excess(once) - excess(often) + RECENCY_BIAS).clamp(-1.0, 2.0);
        self.value = (self.value - error * LEARNING_RATE).clamp(0.0, 1.0);
        self.victims = self
            .victims
            .map(|group| Victims { bytes: group.bytes * DECAY, returns: group.returns * DECAY });
    }
}
