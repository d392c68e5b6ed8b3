//! Keeps what saves the most load time for its size.
//!
//! When an entry is stored or hit it gets a *term*, and the entry whose term ends first goes, as in
//! GreedyDual. The term is in proportion to
//!
//! ```text
//! load time ÷ size × its function's chance of a hit before an invalidation × popularity ^ trust
//! ```
//!
//! Popularity is a quarter until a key is read again, which is S3-FIFO's quick demotion, and then
//! the number of its reads. The other clock here is the *turnover*: the time in which as many bytes
//! are stored as the cache holds.
//!
//! | module | job |
//! |---|---|
//! | `badge` | what is kept with each entry |
//! | `queues` | whose term ends first |
//! | `ghosts` | the popularity of keys that have gone |
//! | `habits` | load times and invalidations, for each function |
//! | `trust` | how much popularity counts, against recency |

mod frequency_weight;
mod function_stats;
mod ghosts;
mod policy_bits;
mod queues;

use std::time::Duration;

use epg_cache_arena::Offset;

pub use self::ghosts::own_bytes;
use self::{
    frequency_weight::Trust,
    function_stats::Habits,
    ghosts::{Ghost, Ghosts},
    policy_bits::{Badge, MOMENTS, MOST_READS},
    queues::{CLASSES_IN_AN_OCTAVE, Queues},
};
use super::{Entries, Eviction, Loss, Profile};

/// Turnovers are counted in this many steps each.
const STEPS: u64 = 64;
/// Reads that are fewer steps apart count as one: a burst says nothing of later demand.
const BURST_STEPS: u8 = 2;
/// The logarithms of the popularity for each count of reads.
const POPULARITY: [f32; MOST_READS as usize + 1] = [-2.0, 0.0, 1.0, 1.58, 2.0, 2.32, 2.58, 2.81];
/// An entry of 2 to this power of bytes, at the least load time, has the shortest term.
const LARGEST_OCTAVE: f32 = 24.0;

pub struct Adaptive {
    queues: Queues,
    ghosts: Ghosts,
    habits: Habits,
    trust: Trust,
    step: u64,
    step_bytes: u64,
    /// Stored since this step began.
    stored_bytes: u64,
}

impl Adaptive {
    pub fn new(capacity_bytes: u64, own_bytes: u64) -> Self {
        Self {
            queues: Queues::default(),
            ghosts: Ghosts::new(own_bytes),
            habits: Habits::default(),
            trust: Trust::default(),
            step: 0,
            step_bytes: (capacity_bytes / STEPS).max(1),
            stored_bytes: 0,
        }
    }

    fn moment(&self) -> u8 {
        (self.step % u64::from(MOMENTS)) as u8
    }

    /// `discount` is in octaves.
    fn class(&self, profile: &Profile, badge: Badge, discount: f32) -> u8 {
        let popularity = self.trust.level() * POPULARITY[usize::from(badge.reads)];
        let size = (profile.bytes as f32).log2() - LARGEST_OCTAVE;
        let octaves = function_stats::octaves(badge.cost) - size - discount + popularity;
        Queues::class_near(octaves * CLASSES_IN_AN_OCTAVE as f32)
    }
}

impl<E: Entries> Eviction<E> for Adaptive {
    fn insert(&mut self, entries: &mut E, at: Offset, load: Option<Duration>) {
        let profile = entries.profile(at);
        self.stored_bytes += profile.room_bytes;
        self.step += self.stored_bytes / self.step_bytes;
        self.stored_bytes %= self.step_bytes;
        self.trust.review(self.step);

        let ghost = self.ghosts.take(profile.hash, self.step);
        ghost.inspect(|(ghost, age)| self.trust.note_return(*ghost, *age));
        let reads = ghost.map_or(0, |(ghost, _)| MOST_READS.min(ghost.reads + 1));
        let habit = self.habits.of(profile.function);
        let (cost, discount) = (habit.cost(load), habit.discount());
        let badge = Badge { reads, cost, counted_at: self.moment(), ..Badge::default() };
        let class = self.class(&profile, badge, discount);
        self.queues.push(entries, at, Badge { class, ..badge });
    }

    fn hit(&mut self, entries: &mut E, at: Offset) {
        let (profile, mut badge) = (entries.profile(at), Badge::of(entries, at));
        self.queues.remove(entries, at);
        if !badge.was_hit {
            badge.was_hit = true;
            self.habits.of(profile.function).note_fate(true);
        }
        if self.moment().wrapping_sub(badge.counted_at) % MOMENTS >= BURST_STEPS {
            badge.reads = MOST_READS.min(badge.reads + 1);
            badge.counted_at = self.moment();
        }
        let class = self.class(&profile, badge, 0.0);
        self.queues.push(entries, at, Badge { class, ..badge });
    }

    fn spare(&mut self, entries: &mut E, at: Offset) {
        let (badge, class) = (Badge::of(entries, at), self.queues.highest_class());
        self.queues.remove(entries, at);
        self.queues.push(entries, at, Badge { class, ..badge });
    }

    fn moved(&mut self, entries: &mut E, to: Offset) {
        self.queues.adopt(entries, to);
    }

    fn remove(&mut self, entries: &mut E, at: Offset, loss: Loss) {
        let (profile, badge) = (entries.profile(at), Badge::of(entries, at));
        let ghost = Ghost { reads: badge.reads, was_evicted: loss == Loss::Evicted };
        if ghost.was_evicted {
            self.queues.end_first_term();
            self.trust.note_eviction(ghost, &profile);
        } else if !badge.was_hit {
            self.habits.of(profile.function).note_fate(false);
        }
        self.queues.remove(entries, at);
        // A key that comes back has been read once more, but one that is written over has not.
        if let Some(reads) = badge.reads.checked_sub((loss == Loss::Replaced).into()) {
            self.ghosts.add(profile.hash, Ghost { reads, ..ghost }, self.step);
        }
    }

    fn victim(&self) -> Option<Offset> {
        self.queues.first_to_end()
    }

    #[cfg(test)]
    fn validate(&self, entries: &E) -> Vec<Offset> {
        self.queues.validate(entries)
    }
}
