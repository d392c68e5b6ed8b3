//! What each function's entries tend to cost, and whether they live to be read.

use std::{collections::HashMap, time::Duration};

use epg_cache_arena::Function;

use super::policy_bits::MOST_COST;
use crate::stats::MAX_FUNCTIONS;

/// Added to every load time. Any miss costs about this, and below it the times are mostly noise.
const LEAST_LOAD: Duration = Duration::from_micros(500);
const COSTS_IN_AN_OCTAVE: f32 = 2.0;
/// A load counts as at most this many octaves above its function's mean: its caller may have stalled.
const OUTLIER_OCTAVES: f32 = 4.0;
/// The means follow about this many of the latest entries.
const MEMORY: f32 = 64.0;
const MOST_DISCOUNT_OCTAVES: f32 = 4.0;

pub fn octaves(cost: u8) -> f32 {
    f32::from(cost) / COSTS_IN_AN_OCTAVE
}

#[derive(Default)]
pub struct Habit {
    loads: f32,
    mean_octaves: f32,
    /// The share of entries that were invalidated, expired or replaced before their first hit.
    wasted: f32,
}

impl Habit {
    /// An entry whose load time is not known gets its function's mean.
    pub fn cost(&mut self, load: Option<Duration>) -> u8 {
        let octaves = load.map_or(self.mean_octaves, |load| {
            let own = (1.0 + load.div_duration_f32(LEAST_LOAD)).log2();
            let most = if self.loads == 0.0 { own } else { self.mean_octaves + OUTLIER_OCTAVES };
            self.loads = MEMORY.min(self.loads + 1.0);
            self.mean_octaves += (own.min(most) - self.mean_octaves) / self.loads;
            own.min(most)
        });
        MOST_COST.min((octaves * COSTS_IN_AN_OCTAVE).round() as u8)
    }

    /// An entry was hit for the first time, or has died without that. Evictions say nothing here.
    pub fn note_fate(&mut self, was_hit: bool) {
        self.wasted += (f32::from(!was_hit) - self.wasted) / MEMORY;
    }

    /// By how many octaves to shorten a new entry's term.
    pub fn discount(&self) -> f32 {
        MOST_DISCOUNT_OCTAVES.min(-(1.0 - self.wasted).log2())
    }
}

#[derive(Default)]
pub struct Habits {
    own: HashMap<Function, Habit, foldhash::fast::RandomState>,
    /// For the functions that came too late to have their own.
    shared: Habit,
}

impl Habits {
    pub fn of(&mut self, function: Function) -> &mut Habit {
        if self.own.len() < MAX_FUNCTIONS {
            return self.own.entry(function).or_default();
        }
        self.own.get_mut(&function).unwrap_or(&mut self.shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_is_the_loads_own_unless_that_is_unknown_or_far_out() {
        let (mut habit, ms) = (Habit::default(), |it: f64| Some(Duration::from_secs_f64(it / 1e3)));
        assert_eq!([habit.cost(None), habit.cost(ms(7.5)), habit.cost(None)], [0, 8, 8]);
        assert_eq!([habit.cost(Some(Duration::MAX)), habit.cost(ms(0.0))], [16, 0]);
        assert_eq!(Habit::default().cost(Some(Duration::MAX)), MOST_COST);
    }
}
