//! Limits the scans to a tenth of any minute.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

const PERIOD: Duration = Duration::from_secs(60);
/// The time for all scans in a period, and so also for the longest one.
pub const LIMIT: Duration = Duration::from_secs(6);

/// The scans that ended within the period, each with its end and its duration.
#[derive(Default)]
pub struct Budget(VecDeque<(Instant, Duration)>);

impl Budget {
    /// Notes a scan that has ended just now.
    pub fn charge(&mut self, duration: Duration, now: Instant) {
        self.0.retain(|&(ended, _)| now < ended + PERIOD);
        self.0.push_back((now, duration));
    }

    pub fn spent(&self, now: Instant) -> Duration {
        let recent = self.0.iter().filter(|&&(ended, _)| now < ended + PERIOD);
        recent.map(|&(_, duration)| duration).sum()
    }

    /// When a scan may start that needs this long.
    pub fn available_at(&self, needed: Duration, now: Instant) -> Instant {
        let mut total = needed.min(LIMIT);
        let too_recent = self.0.iter().rev().find(|&&(_, duration)| {
            total += duration;
            total > LIMIT
        });
        too_recent.map_or(now, |&(ended, _)| now.max(ended + PERIOD))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scans_that_take_all_they_may_never_fill_more_than_a_tenth_of_a_minute() {
        let (mut budget, mut now, mut scans) = (Budget::default(), Instant::now(), Vec::new());
        for (needed, wanted) in [(1, 1), (1, 9), (2, 2), (9, 9), (1, 2), (3, 1)].repeat(5) {
            now = budget.available_at(Duration::from_secs(needed), now);
            let allowed = LIMIT - budget.spent(now);
            assert!(allowed >= Duration::from_secs(needed).min(LIMIT));
            let duration = allowed.min(Duration::from_secs(wanted));
            scans.push(now..now + duration);
            now += duration;
            budget.charge(duration, now);
        }
        for first in &scans {
            let within = |scan: &std::ops::Range<Instant>| {
                scan.end.min(first.start + PERIOD) - scan.start.max(first.start)
            };
            assert!(scans.iter().map(within).sum::<Duration>() <= LIMIT);
        }
    }
}
