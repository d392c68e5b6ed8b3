//! From the simulations' counts to a miss ratio for each size.

use serde::Serialize;

use super::{EIGHTHS, PRESENT};
use crate::{Plan, Policy};

const LEAST_READS: u64 = 10_000;
/// Until the entries have had time to be read again, every size looks alike.
const LEAST_READS_FOR_AN_ENTRY: u64 = 2;

pub(super) struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub fills: f64,
    pub heard: f64,
    pub entries: u64,
    /// The misses of each simulation.
    pub modelled: [f64; EIGHTHS.len()],
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Point {
    pub memory_bytes: u64,
    pub miss_ratio: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Curve {
    pub policy: Policy,
    /// The reads that it rests on, and how many it needs.
    pub reads: u64,
    pub needed_reads: u64,
    /// From small to large, with the present size among them. Empty while there are too few reads.
    pub points: Vec<Point>,
}

impl Curve {
    pub(super) fn estimate(plan: Plan, counts: &Counts) -> Self {
        let reads = counts.hits.saturating_add(counts.misses);
        let needed_reads = LEAST_READS.max(LEAST_READS_FOR_AN_ENTRY * counts.entries);
        let point = |(eighths, misses): (u64, f64)| Point {
            memory_bytes: plan.memory_bytes() * eighths / 8,
            miss_ratio: (misses / reads as f64).clamp(0.0, 1.0),
        };
        let points = EIGHTHS.into_iter().zip(counts.misses_by_size()).map(point);
        let points = if reads < needed_reads { Vec::new() } else { points.collect() };
        Self { policy: plan.policy, reads, needed_reads, points }
    }
}

impl Counts {
    fn misses_by_size(&self) -> [f64; EIGHTHS.len()] {
        let (own, present) = (self.misses as f64, self.modelled[PRESENT]);
        // A job that puts what nobody asked for makes fills that no size would turn into hits.
        let asked_share = (own / self.fills.max(1.0)).min(1.0);
        // The hits that were not heard of are taken to be like the others.
        let hits_for_each = (self.hits as f64 / self.heard.max(1.0)).max(1.0);
        let mut misses = [own; _];
        for index in (0..PRESENT).rev() {
            let added = hits_for_each * (self.modelled[index] - present);
            misses[index] = misses[index + 1].max(own + added);
        }
        for index in PRESENT + 1..EIGHTHS.len() {
            let saved = asked_share * (present - self.modelled[index]);
            misses[index] = misses[index - 1].min(own - saved);
        }
        misses
    }
}
