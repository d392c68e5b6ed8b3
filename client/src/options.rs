//! The settings of a client.

use std::{fmt, path::PathBuf, time::Duration};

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
    pub(crate) token: Option<Token>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) cert_file: Option<PathBuf>,
    pub(crate) key_file: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) enum Token {
    Given(String),
    InFile(PathBuf),
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Given(_) => f.write_str("(hidden)"),
            Self::InFile(path) => path.fmt(f),
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            admin_timeout: Duration::from_secs(10),
            lease_ms: 10_000,
            wait_ms: 15_000,
            direct: true,
            token: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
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

    /// How long `invalidate`, `sync`, `stats` and `members` may take. Ten seconds unless set.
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

    /// The bearer token to present.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(Token::Given(token.into())), ..self }
    }

    /// A file whose first token is to be presented. Like the files below, it is read again for
    /// each connection and each admin call, so a renewed one needs no restart.
    pub fn token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { token: Some(Token::InFile(path.into())), ..self }
    }

    /// Turns TLS on for a TCP address, and trusts the CAs in this PEM file.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// The client certificate to present, in PEM.
    pub fn cert_file(self, path: impl Into<PathBuf>) -> Self {
        Self { cert_file: Some(path.into()), ..self }
    }

    /// That certificate's private key, in PEM, if it is not in the same file.
    pub fn key_file(self, path: impl Into<PathBuf>) -> Self {
        Self { key_file: Some(path.into()), ..self }
    }
}
