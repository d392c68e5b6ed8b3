//! How much popularity counts: from 1, in full, to 0, where only recency orders equal entries.
//!
//! Where demand moves on, as with the hour of a guide, a key that was often read is no likelier to be
//! read again. That shows among the victims: those that had been read only once then come back more
//! often, for their bytes, than the rest. Trust moves until the two kinds come back alike.

use super::{STEPS, ghosts::Ghost};
use crate::eviction::Profile;

const REVIEW_STEPS: u64 = STEPS / 8;
/// A victim that is back this soon would have been hit with a somewhat longer term.
const SOON_STEPS: u64 = STEPS / 2;
/// Added to each count, so that a few returns move nothing.
const PRIOR_RETURNS: f32 = 4.0;
/// Where the two kinds are alike, trust sinks slowly: recency is the safer rule.
const LEAN_OCTAVES: f32 = 0.125;
const PACE: f32 = 1.0 / 16.0;
/// The share of the counts that outlasts a review.
const KEPT: f32 = 0.75;

#[derive(Clone, Copy, Default)]
struct Victims {
    bytes: f32,
    returns: f32,
}

pub struct Trust {
    level: f32,
    /// Those that were read once, and the rest.
    victims: [Victims; 2],
    next_review: u64,
}

impl Default for Trust {
    fn default() -> Self {
        Self { level: 1.0, victims: Default::default(), next_review: 0 }
    }
}

impl Trust {
    pub fn level(&self) -> f32 {
        self.level
    }

    pub fn note_eviction(&mut self, ghost: Ghost, profile: &Profile) {
        self.victims[usize::from(ghost.reads > 0)].bytes += profile.room_bytes as f32;
    }

    pub fn note_return(&mut self, ghost: Ghost, age_steps: u64) {
        if ghost.was_evicted && age_steps <= SOON_STEPS {
            self.victims[usize::from(ghost.reads > 0)].returns += 1.0;
        }
    }

    pub fn review(&mut self, step: u64) {
        let [once, often] = self.victims;
        if step < self.next_review || once.bytes + often.bytes < 1.0 {
            return;
        }
        self.next_review = step + REVIEW_STEPS;
        let rate = (once.returns + often.returns) / (once.bytes + often.bytes);
        let excess =
            |it: Victims| ((it.returns + PRIOR_RETURNS) / (rate * it.bytes + PRIOR_RETURNS)).log2();
        let doubt = (excess(once) - excess(often) + LEAN_OCTAVES).clamp(-1.0, 2.0);
        self.level = (self.level - doubt * PACE).clamp(0.0, 1.0);
        self.victims =
            self.victims.map(|it| Victims { bytes: it.bytes * KEPT, returns: it.returns * KEPT });
    }
}
