//! Moving averages for each function: how long its values take to load, and how many of its entries
//! become stale or are replaced before their first hit.
//!
//! A *cost* is a load time on a logarithmic scale, small enough to be stored with each entry.

use std::{collections::HashMap, time::Duration};

use epg_cache_arena::Function;

use super::policy_bits::MAX_COST;
use crate::stats::MAX_FUNCTIONS;

/// This is added to every load time. Any miss costs about this much, and shorter times are mostly
/// noise.
const MIN_LOAD_TIME: Duration = Duration::from_micros(500);
const COSTS_PER_DOUBLING: f32 = 2.0;
/// A load time counts as at most this many doublings above its function's mean, because the caller
/// may have stalled.
const MAX_LOG2_ABOVE_MEAN: f32 = 4.0;
/// The moving averages cover about this many of the latest entries.
const AVERAGE_WINDOW: f32 = 64.0;
const MAX_LOG2_PENALTY: f32 = 4.0;

pub fn log2_load_time(cost: u8) -> f32 {
    f32::from(cost) / COSTS_PER_DOUBLING
}

#[derive(Default)]
pub struct FunctionStats {
    loads: f32,
    mean_log2_time: f32,
    /// The share of entries that were invalidated, expired or replaced before their first hit.
    unread_share: f32,
}

impl FunctionStats {
    /// Records a new entry's load time, and returns its cost. An entry whose load time is unknown
    /// gets the function's mean.
    pub fn cost(&mut self, load_time: Option<Duration>) -> u8 {
        let log2_time = load_time.map_or(self.mean_log2_time, |load_time| {
            let measured = (1.0 + load_time.div_duration_f32(MIN_LOAD_TIME)).log2();
            let limit = if self.loads == 0.0 {
                measured
            } else {
                self.mean_log2_time + MAX_LOG2_ABOVE_MEAN
            };
            self.loads = AVERAGE_WINDOW.min(self.loads + 1.0);
            self.mean_log2_time += (measured.min(limit) - self.mean_log2_time) / self.loads;
            measured.min(limit)
        });
        MAX_COST.min((log2_time * COSTS_PER_DOUBLING).round() as u8)
    }

    /// Records that an entry had its first hit, or was removed without any. Evictions are not
    /// recorded, since they do not show whether the entry would have been hit.
    pub fn note_first_hit_or_removal(&mut self, was_hit: bool) {
        self.unread_share += (f32::from(!was_hit) - self.unread_share) / AVERAGE_WINDOW;
    }

    /// How many times to halve a new entry's priority, given the risk that it is never hit.
    pub fn log2_penalty(&self) -> f32 {
        MAX_LOG2_PENALTY.min(-(1.0 - self.unread_share).log2())
    }
}

#[derive(Default)]
pub struct FunctionStatsTable {
    by_function: HashMap<Function, FunctionStats, foldhash::fast::RandomState>,
    /// Shared by all further functions once the map is full.
    shared: FunctionStats,
}

impl FunctionStatsTable {
    pub fn of(&mut self, function: Function) -> &mut FunctionStats {
        if self.by_function.len() < MAX_FUNCTIONS {
            return self.by_function.entry(function).or_default();
        }
        self.by_function.get_mut(&function).unwrap_or(&mut self.shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cost_follows_the_load_time_unless_that_is_unknown_or_an_outlier() {
        let (mut stats, ms) =
            (FunctionStats::default(), |millis: f64| Some(Duration::from_secs_f64(millis / 1e3)));
        assert_eq!([stats.cost(None), stats.cost(ms(7.5)), stats.cost(None)], [0, 8, 8]);
        assert_eq!([stats.cost(Some(Duration::MAX)), stats.cost(ms(0.0))], [16, 0]);
        assert_eq!(FunctionStats::default().cost(Some(Duration::MAX)), MAX_COST);
    }
}
