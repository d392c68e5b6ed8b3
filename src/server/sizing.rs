//! What the miss-ratio curve means for `--memory`, in a sentence.

use std::time::Duration;

use epg_cache_cache::{Point, Stats};

use super::memory::{LEAST, MOST};
use crate::config::Size;

/// A size hits as often as another if it misses at most this share more often...
const ALIKE_SHARE: f64 = 0.02;
/// ...and on this share of the reads besides, but never over a quarter more often.
const ALIKE_RATIO: f64 = 0.001;
const DAY: Duration = Duration::from_secs(86_400);

pub fn on_memory(Stats { curve, memory, .. }: &Stats, uptime: Duration) -> String {
    let is_allowed = |it: &&Point| (LEAST..=MOST).contains(&Size(it.memory_bytes as usize));
    let points = Vec::from_iter(curve.points.iter().filter(is_allowed).copied());
    match advise(&points, memory.capacity_bytes) {
        Some(advice) if uptime >= DAY => advice,
        Some(advice) => {
            format!("{advice} That is from under a day of traffic: ask again after a peak.")
        }
        None => {
            let (reads, needed) = (curve.reads, curve.needed_reads);
            format!("Too little traffic to tell: {reads} reads, of the {needed} that it takes.")
        }
    }
}

fn advise(points: &[Point], memory_bytes: u64) -> Option<String> {
    let own = points.iter().find(|it| it.memory_bytes == memory_bytes)?;
    let least_like = |&Point { miss_ratio: goal, .. }: &Point| {
        let most = goal * (1.0 + ALIKE_SHARE) + ALIKE_RATIO.min(goal / 4.0);
        points.iter().find(|it| it.miss_ratio <= most)
    };
    let (as_good, best) = (least_like(own)?, least_like(points.last()?)?);
    let size = |it: &Point| Size(it.memory_bytes as usize);
    let hits = |it: &Point| format!("{:.1}%", 100.0 * (1.0 - it.miss_ratio));
    let yours = size(own);
    let less = (as_good.memory_bytes < memory_bytes)
        .then(|| format!("{} would hit as often as your {yours}.", size(as_good)));
    let more = (best.memory_bytes > memory_bytes).then(|| {
        format!(
            "{} would hit {} of reads; your {yours} hits {}.",
            size(best),
            hits(best),
            hits(own)
        )
    });
    Some(match (less, more) {
        (Some(less), Some(more)) => format!("{less} {more}"),
        (Some(one), None) | (None, Some(one)) => one,
        (None, None) => {
            format!(
                "Your {yours} is right: less would miss more, and four times as much would not help."
            )
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(miss_ratios: [f64; 5]) -> String {
        let point = |(mib, miss_ratio): (u64, f64)| Point { memory_bytes: mib << 20, miss_ratio };
        let points: Vec<_> =
            [64, 96, 256, 512, 1024].into_iter().zip(miss_ratios).map(point).collect();
        advise(&points, 256 << 20).unwrap()
    }

    #[test]
    fn the_sentence_names_the_least_memory_that_does_as_well_or_best() {
        assert_eq!(on([0.2, 0.102, 0.1, 0.1, 0.1]), "96 MiB would hit as often as your 256 MiB.");
        assert_eq!(
            on([0.5, 0.4, 0.3, 0.101, 0.1]),
            "512 MiB would hit 89.9% of reads; your 256 MiB hits 70.0%."
        );
        assert_eq!(
            on([1.0, 1.0, 1.0, 1.0, 0.0]),
            "64 MiB would hit as often as your 256 MiB. \
             1 GiB would hit 100.0% of reads; your 256 MiB hits 0.0%."
        );
        assert!(on([0.5, 0.4, 0.1, 0.1, 0.099]).starts_with("Your 256 MiB is right"));
        assert!(on([0.001, 0.0002, 0.0001, 0.0001, 0.0001]).starts_with("Your 256 MiB is right"));
        assert_eq!(advise(&[], 256 << 20), None);
    }
}
