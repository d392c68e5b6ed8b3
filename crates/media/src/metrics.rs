//! The proxy's counts.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// Where a viewer's bytes come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Memory,
    Disk,
    /// The origin, for a chunk that can be kept.
    Fetch,
    /// The origin, for this viewer alone.
    Pass,
}

/// Its clones count together.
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
pub struct Meters {
    sent_bytes: [Counter; 4],
    pub requests: Counter,
    pub failures: Counter,
    pub origin_requests: Counter,
    pub origin_bytes: Counter,
    pub disk_errors: Counter,
}

impl Meters {
    pub fn sent_bytes(&self, source: Source) -> &Counter {
        &self.sent_bytes[source as usize]
    }
}
