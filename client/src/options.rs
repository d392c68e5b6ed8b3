//! The settings of a client.

use std::time::Duration;

use epg_cache_proto::limits::MAX_LEASE_MS;

/// The settings of a client. The defaults suit a web backend.
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(crate) timeout: Duration,
    pub(crate) admin_timeout: Duration,
    pub(crate) lease_ms: u32,
    pub(crate) wait_ms: u32,
    pub(crate) direct: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            admin_timeout: Duration::from_secs(10),
            lease_ms: 10_000,
            wait_ms: 15_000,
            direct: true,
        }
    }
}

const TIMEOUTS: (Duration, Duration) = (Duration::from_millis(4), Duration::from_secs(86_400));

fn lease_ms(span: Duration) -> u32 {
    span.as_nanos().div_ceil(1_000_000).min(MAX_LEASE_MS.into()) as u32
}

impl Options {
    /// How long the daemon may be silent before it is taken to be away. One second unless set.
    /// Only the calls then under way pay this: later ones miss at once, until it is back.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.clamp(TIMEOUTS.0, TIMEOUTS.1), ..self }
    }

    /// How long `invalidate`, `sync` and `stats` may take. Ten seconds unless set.
    pub fn admin_timeout(self, timeout: Duration) -> Self {
        Self { admin_timeout: timeout.clamp(TIMEOUTS.0, TIMEOUTS.1), ..self }
    }

    /// How long a loader may run before another caller takes over. Ten seconds unless set, and a
    /// minute at most. Zero takes no lease.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease_ms: lease_ms(lease), ..self }
    }

    /// How long to wait for another caller's load before loading too. Fifteen seconds unless set,
    /// and a minute at most. Keep it above the lease, or all who wait give up together.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait_ms: lease_ms(wait), ..self }
    }

    /// Whether to read from shared memory where that is possible. On unless set.
    pub fn direct(self, direct: bool) -> Self {
        Self { direct, ..self }
    }
}
