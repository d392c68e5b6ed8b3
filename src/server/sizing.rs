//! Turns the miss-ratio curve into a recommendation for `--memory`, which `epg-cache stats` and the
//! admin page show.

use std::time::Duration;

use epg_cache_cache::{CurvePoint, Stats};

use super::memory::{MAX_MEMORY, MIN_MEMORY};
use crate::config::Size;

/// One size counts as being as good as another if its miss ratio is higher by at most this fraction
/// of the other's, plus [`ABSOLUTE_TOLERANCE`].
const RELATIVE_TOLERANCE: f64 = 0.02;
/// A further allowance, as a fraction of all reads. It is capped at a quarter of the other size's
/// miss ratio.
const ABSOLUTE_TOLERANCE: f64 = 0.001;
const DAY: Duration = Duration::from_secs(86_400);

pub fn recommendation(Stats { curve, memory, .. }: &Stats, uptime: Duration) -> String {
    let is_allowed = |point: &&CurvePoint| {
        (MIN_MEMORY..=MAX_MEMORY).contains(&Size(point.memory_bytes as usize))
    };
    let points = Vec::from_iter(curve.points.iter().filter(is_allowed).copied());
    match compare_sizes(&points, memory.capacity_bytes) {
        Some(text) if uptime >= DAY => text,
        Some(text) => {
            format!("{text} That is from under a day of traffic: ask again after a peak.")
        }
        None => {
            let (reads, needed) = (curve.reads, curve.needed_reads);
            format!("Too little traffic to tell: {reads} reads, of the {needed} that it takes.")
        }
    }
}

/// Names the smallest size that is as good as the current one, and the smallest that is as good as
/// the largest. `points` must be sorted by size. Returns `None` if they lack the current size.
fn compare_sizes(points: &[CurvePoint], memory_bytes: u64) -> Option<String> {
    let current = points.iter().find(|point| point.memory_bytes == memory_bytes)?;
    let smallest_as_good_as = |&CurvePoint { miss_ratio: target, .. }: &CurvePoint| {
        let max_miss_ratio =
            target * (1.0 + RELATIVE_TOLERANCE) + ABSOLUTE_TOLERANCE.min(target / 4.0);
        points.iter().find(|point| point.miss_ratio <= max_miss_ratio)
    };
    let (as_good, best) = (smallest_as_good_as(current)?, smallest_as_good_as(points.last()?)?);
    let size = |point: &CurvePoint| Size(point.memory_bytes as usize);
    let hit_percent = |point: &CurvePoint| format!("{:.1}%", 100.0 * (1.0 - point.miss_ratio));
    let current_size = size(current);
    let if_smaller = (as_good.memory_bytes < memory_bytes)
        .then(|| format!("{} would hit as often as your {current_size}.", size(as_good)));
    let if_larger = (best.memory_bytes > memory_bytes).then(|| {
        format!(
            "{} would hit {} of reads; your {current_size} hits {}.",
            size(best),
            hit_percent(best),
            hit_percent(current)
        )
    });
    Some(match (if_smaller, if_larger) {
        (Some(if_smaller), Some(if_larger)) => format!("{if_smaller} {if_larger}"),
        (Some(sentence), None) | (None, Some(sentence)) => sentence,
        (None, None) => {
            format!(
                "Your {current_size} is right: less would miss more, and four times as much would not help."
            )
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recommendation_for(miss_ratios: [f64; 5]) -> String {
        let point =
            |(mib, miss_ratio): (u64, f64)| CurvePoint { memory_bytes: mib << 20, miss_ratio };
        let points: Vec<_> =
            [64, 96, 256, 512, 1024].into_iter().zip(miss_ratios).map(point).collect();
        compare_sizes(&points, 256 << 20).unwrap()
    }

    #[test]
    fn the_recommendation_names_the_smallest_size_that_matches_the_current_or_best_hit_ratio() {
        assert_eq!(
            recommendation_for([0.2, 0.102, 0.1, 0.1, 0.1]),
            "96 MiB would hit as often as your 256 MiB."
        );
        assert_eq!(
            recommendation_for([0.5, 0.4, 0.3, 0.101, 0.1]),
            "512 MiB would hit 89.9% of reads; your 256 MiB hits 70.0%."
        );
        assert_eq!(
            recommendation_for([1.0, 1.0, 1.0, 1.0, 0.0]),
            "64 MiB would hit as often as your 256 MiB. \
             1 GiB would hit 100.0% of reads; your 256 MiB hits 0.0%."
        );
        assert!(
            recommendation_for([0.5, 0.4, 0.1, 0.1, 0.099]).starts_with("Your 256 MiB is right")
        );
        assert!(
            recommendation_for([0.001, 0.0002, 0.0001, 0.0001, 0.0001])
                .starts_with("Your 256 MiB is right")
        );
        assert_eq!(compare_sizes(&[], 256 << 20), None);
    }
}
