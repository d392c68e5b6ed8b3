//! The checksums of one table at one moment, from which that of any selection of its rows follows.
//!
//! A checksum is the sum of the rows' 64-bit hashes. It does not depend on their order, and the
//! checksums of groups of rows can be added and subtracted.

use std::{collections::HashMap, sync::Arc};

use foldhash::fast::RandomState;

use crate::{Window, fingerprint::Fingerprint};

pub type ByFingerprint<T> = HashMap<Fingerprint, T, RandomState>;

/// The checksums of the rows that begin at a minute, and of those that have ended just before it.
#[derive(Clone, Copy, Default)]
struct Edges {
    begun: u64,
    ended: u64,
}

impl Edges {
    fn plus(self, other: Self) -> Self {
        Self {
            begun: self.begun.wrapping_add(other.begun),
            ended: self.ended.wrapping_add(other.ended),
        }
    }

    fn minus(self, other: Self) -> Self {
        self.plus(Self { begun: other.begun.wrapping_neg(), ended: other.ended.wrapping_neg() })
    }
}

/// Collects groups of rows in any order.
#[derive(Default)]
pub struct TimelineBuilder(HashMap<i32, Edges, RandomState>);

impl TimelineBuilder {
    pub fn add(&mut self, window: Window, checksum: u64) {
        let (first, last) = window.minutes();
        self.add_edges(first, Edges { begun: checksum, ended: 0 });
        self.add_edges(last + 1, Edges { begun: 0, ended: checksum });
    }

    /// How many minutes have a row that begins or ends there.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn build(self) -> Timeline {
        let mut points = Vec::from_iter(self.0);
        points.sort_unstable_by_key(|&(minute, _)| minute);
        let mut total = Edges::default();
        for (_, edges) in &mut points {
            total = total.plus(*edges);
            *edges = total;
        }
        Timeline(points.into())
    }

    fn add_timeline(&mut self, timeline: &Timeline) {
        let mut before = Edges::default();
        for &(minute, total) in &timeline.0 {
            self.add_edges(minute, total.minus(before));
            before = total;
        }
    }

    fn add_edges(&mut self, minute: i32, added: Edges) {
        let edges = self.0.entry(minute).or_default();
        *edges = edges.plus(added);
    }
}

/// Prefix sums over time: each minute comes with the total of all edges up to it.
pub struct Timeline(Box<[(i32, Edges)]>);

impl Timeline {
    /// The checksum of the rows that overlap a window: those that have begun by its end, less those
    /// that have ended before its start.
    fn checksum(&self, window: Window) -> u64 {
        let up_to = |end: i32| {
            let count = self.0.partition_point(|&(minute, _)| minute <= end);
            count.checked_sub(1).map_or(Edges::default(), |index| self.0[index].1)
        };
        let (first, last) = window.minutes();
        up_to(last).begun.wrapping_sub(up_to(first).ended)
    }
}

/// The rows that share a value in the first scope column. A scan replaces whole parts.
pub struct Part {
    pub timeline: Timeline,
    /// The same rows, by their values in the other scope columns.
    pub by_other_values: Vec<(Fingerprint, Timeline)>,
}

impl Part {
    /// How many points its timelines have.
    pub fn points(&self) -> usize {
        let others = self.by_other_values.iter().map(|(_, timeline)| timeline.0.len());
        self.timeline.0.len() + others.sum::<usize>()
    }
}

pub struct Checksums {
    /// A hash of all but the rows that a query of the table depends on, such as its columns.
    pub definition: u64,
    pub parts: ByFingerprint<Arc<Part>>,
    /// The sums over all parts: for each value of the other columns, and for time alone.
    totals: ByFingerprint<Timeline>,
    time_alone: Fingerprint,
}

impl Checksums {
    pub fn new(definition: u64, parts: ByFingerprint<Arc<Part>>, time_alone: Fingerprint) -> Self {
        let mut totals = ByFingerprint::<TimelineBuilder>::default();
        for part in parts.values() {
            totals.entry(time_alone).or_default().add_timeline(&part.timeline);
            for (value, timeline) in &part.by_other_values {
                totals.entry(*value).or_default().add_timeline(timeline);
            }
        }
        let totals = totals.into_iter().map(|(value, total)| (value, total.build())).collect();
        Self { definition, parts, totals, time_alone }
    }

    pub fn of_whole_table(&self) -> u64 {
        self.of_rows(self.time_alone, Window::ALWAYS)
    }

    /// The checksum of the rows that have this value, or one that may equal it, in this window.
    pub fn of_rows(&self, value: Fingerprint, window: Window) -> u64 {
        let timelines = [value, value.column()].into_iter().flat_map(|value| {
            let own = self.parts.get(&value).map(|part| &part.timeline);
            own.into_iter().chain(self.totals.get(&value))
        });
        timelines.fold(0, |sum, timeline| sum.wrapping_add(timeline.checksum(window)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeline_sums_exactly_the_rows_that_overlap_a_window() {
        let minutes = |first: i64, last: i64| Window::spanning(first * 60_000, last * 60_000);
        let all = (-3..4).flat_map(|first| (first..4).map(move |last| minutes(first, last)));
        let windows = Vec::from_iter(all.chain([Window::ALWAYS]));
        let mut builder = TimelineBuilder::default();
        windows.iter().enumerate().for_each(|(bit, &row)| builder.add(row, 1 << bit));
        let mut copy = TimelineBuilder::default();
        copy.add_timeline(&builder.build());
        let timeline = copy.build();
        for &window in &windows {
            let overlapping = windows.iter().enumerate().filter(|(_, row)| row.overlaps(window));
            assert_eq!(timeline.checksum(window), overlapping.map(|(bit, _)| 1 << bit).sum());
        }
    }
}
