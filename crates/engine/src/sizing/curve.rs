//! Turns the simulations' counts into a miss ratio for each size.
//!
//! The point for the current size is the measured miss ratio, and the curve never rises with size.

use serde::Serialize;

use super::{CURRENT_SIZE, SIZES_IN_EIGHTHS};
use crate::{MemoryPlan, Policy};

const MIN_READS: u64 = 10_000;
/// The curve also needs this many reads for each entry. Until entries have had time to be read
/// again, every size gives the same result.
const MIN_READS_PER_ENTRY: u64 = 2;

pub(super) struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub fills: f64,
    pub observed_hits: f64,
    pub entries: u64,
    /// The misses of each simulation.
    pub simulated_misses: [f64; SIZES_IN_EIGHTHS.len()],
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct CurvePoint {
    pub memory_bytes: u64,
    pub miss_ratio: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Curve {
    pub policy: Policy,
    /// The number of reads that the estimate is based on.
    pub reads: u64,
    /// The number of reads that an estimate needs.
    pub needed_reads: u64,
    /// The points in ascending order of size, including the current size. Empty while there are too
    /// few reads.
    pub points: Vec<CurvePoint>,
}

impl Curve {
    pub(super) fn estimate(plan: MemoryPlan, counts: &Counts) -> Self {
        let reads = counts.hits.saturating_add(counts.misses);
        let needed_reads = MIN_READS.max(MIN_READS_PER_ENTRY * counts.entries);
        let point = |(eighths, misses): (u64, f64)| CurvePoint {
            memory_bytes: plan.memory_bytes() * eighths / 8,
            miss_ratio: (misses / reads as f64).clamp(0.0, 1.0),
        };
        let points = SIZES_IN_EIGHTHS.into_iter().zip(counts.misses_by_size()).map(point);
        let points = if reads < needed_reads { Vec::new() } else { points.collect() };
        Self { policy: plan.policy, reads, needed_reads, points }
    }
}

impl Counts {
    fn misses_by_size(&self) -> [f64; SIZES_IN_EIGHTHS.len()] {
        let (real_misses, simulated_at_current) =
            (self.misses as f64, self.simulated_misses[CURRENT_SIZE]);
        // A job may put values that nobody asked for. No size would turn those fills into hits, so
        // only the share of fills that followed a miss counts.
        let requested_share = (real_misses / self.fills.max(1.0)).min(1.0);
        // Assume that the hits that were not observed resemble those that were.
        let hits_per_observed = (self.hits as f64 / self.observed_hits.max(1.0)).max(1.0);
        let mut misses = [real_misses; _];
        for index in (0..CURRENT_SIZE).rev() {
            let added = hits_per_observed * (self.simulated_misses[index] - simulated_at_current);
            misses[index] = misses[index + 1].max(real_misses + added);
        }
        for index in CURRENT_SIZE + 1..SIZES_IN_EIGHTHS.len() {
            let saved = requested_share * (simulated_at_current - self.simulated_misses[index]);
            misses[index] = misses[index - 1].min(real_misses - saved);
        }
        misses
    }
}
