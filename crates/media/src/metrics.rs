//! The counters that the proxy reports at `/metrics`.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// Where a viewer's bytes come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Memory,
    Disk,
    /// Fetched from the origin as a chunk that can be cached.
    Fetch,
    /// Passed through from the origin, for this viewer alone.
    Pass,
}

/// A counter whose clones share one value.
#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Metrics {
    sent_bytes: [Counter; 4],
    pub requests: Counter,
    pub failures: Counter,
    pub origin_requests: Counter,
    pub origin_bytes: Counter,
    pub disk_errors: Counter,
}

impl Metrics {
    pub fn sent_bytes(&self, source: Source) -> &Counter {
        &self.sent_bytes[source as usize]
    }
}
