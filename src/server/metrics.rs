//! The metrics that the ports record: how long calls take, and how many connections and calls are
//! refused. `http::metrics` serves them together with the cache's own statistics.

use std::time::Instant;

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, core::Collector,
    proto::MetricFamily,
};

const BUCKET_SECONDS: [f64; 12] =
    [2e-6, 1e-5, 5e-5, 2.5e-4, 1e-3, 5e-3, 0.025, 0.1, 0.5, 2.0, 10.0, 60.0];

/// Declares an enum of label values. Each variant has one series, and a caller's text never becomes
/// a label, so the number of series is fixed.
macro_rules! label_enum {
    ($name:ident: $($variant:ident $value:literal),* $(,)?) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($variant),*
        }

        impl $name {
            pub const VALUES: &[&str] = &[$($value),*];
        }
    };
}

pub(super) use label_enum;

label_enum! { Call:
    Get "get",
    BatchGet "batch_get",
    Put "put",
    Release "release",
    Renew "renew",
    Ping "ping",
    LeaseWait "lease_wait",
    Invalidate "invalidate",
    Sync "sync",
    Stats "stats",
    MemcachedGet "memcached_get",
    MemcachedStore "memcached_store",
    MemcachedOther "memcached_other",
}

label_enum! { Refusal:
    Connections "connections",
    Calls "calls",
    Bytes "bytes",
    Waiters "waiters",
    Denied "denied",
    Tls "tls",
}

/// Each field holds a metric family and its series, which are indexed by [`Call`] or [`Refusal`].
pub struct Metrics {
    latency: (HistogramVec, Vec<Histogram>),
    refusals: (IntCounterVec, Vec<IntCounter>),
}

impl Default for Metrics {
    fn default() -> Self {
        let help = "The daemon's time for a call, from its request to its answer being ready.";
        let options = HistogramOpts::new("epg_cache_call_duration_seconds", help);
        let latency = HistogramVec::new(options.buckets(BUCKET_SECONDS.into()), &["call"]);
        let help = "Connections and calls that were turned away, by the limit or the check.";
        let refusals = IntCounterVec::new(Opts::new("epg_cache_refusals_total", help), &["reason"]);
        let (latency, refusals) = (latency.expect("a valid name"), refusals.expect("a valid name"));
        let calls = Call::VALUES.iter().map(|call| latency.with_label_values(&[call])).collect();
        let reasons =
            Refusal::VALUES.iter().map(|reason| refusals.with_label_values(&[reason])).collect();
        Self { latency: (latency, calls), refusals: (refusals, reasons) }
    }
}

impl Metrics {
    /// Starts timing a call. The latency is recorded when the timer is dropped.
    pub fn start_timer(&self, call: Call) -> Timer<'_> {
        Timer(&self.latency.1[call as usize], Instant::now())
    }

    pub fn count_refusal(&self, reason: Refusal) {
        self.refusals.1[reason as usize].inc();
    }

    pub fn families(&self) -> Vec<MetricFamily> {
        [self.latency.0.collect(), self.refusals.0.collect()].concat()
    }
}

/// Records a call's latency when dropped. It borrows the histogram, whereas the `prometheus`
/// crate's timer would clone a handle that all threads share.
#[must_use]
pub struct Timer<'a>(&'a Histogram, Instant);

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.observe(self.1.elapsed().as_secs_f64());
    }
}
