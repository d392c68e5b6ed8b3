//! Samples the hit and miss counts, and keeps the last hour of them for the admin page's charts.

use std::{collections::VecDeque, time::Duration};

use epg_cache_cache::Cache;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{self, MissedTickBehavior};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const RETENTION_MS: u64 = 3_600_000;

/// The uptime in milliseconds, and the total hits and total misses at that time.
#[derive(Clone, Copy, Serialize)]
pub struct Sample(u64, u64, u64);

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    /// Adds a sample every [`SAMPLE_INTERVAL`]. This never returns.
    pub async fn record(&self, cache: &Cache) {
        let mut interval = time::interval(SAMPLE_INTERVAL);
        interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            interval.tick().await;
            let total = cache.stats().total;
            self.add(Sample(cache.uptime().as_millis() as u64, total.hits, total.misses));
        }
    }

    fn add(&self, sample: Sample) {
        let mut samples = self.0.lock();
        while samples.pop_front_if(|oldest| oldest.0 + RETENTION_MS < sample.0).is_some() {}
        samples.push_back(sample);
    }

    /// Returns the samples, oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.0.lock().iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_is_kept() {
        let history = History::default();
        (0..=5000).for_each(|step| history.add(Sample(2000 * step, step, 0)));
        assert!(history.samples().iter().map(|sample| sample.1).eq(3200..=5000));
    }
}
