//! The options of a client: timeouts, leases, direct reads and credentials.

use std::{fmt, path::PathBuf, time::Duration};

use epg_cache_proto::limits::{MAX_LEASE_MS, MAX_LOAD_MS};

/// The options for [`crate::Client::connect_with`]. The defaults suit a web backend.
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(crate) timeout: Duration,
    pub(crate) admin_timeout: Duration,
    pub(crate) lease_ms: u32,
    pub(crate) wait_ms: u32,
    pub(crate) max_load: Duration,
    pub(crate) direct: bool,
    pub(crate) token: Option<Token>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) cert_file: Option<PathBuf>,
    pub(crate) key_file: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) enum Token {
    Literal(String),
    File(PathBuf),
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(_) => f.write_str("(hidden)"),
            Self::File(path) => path.fmt(f),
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
            max_load: Duration::from_secs(300),
            direct: true,
            token: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
        }
    }
}

const MIN_TIMEOUT: Duration = Duration::from_millis(4);
const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);

fn lease_ms(duration: Duration) -> u32 {
    duration.as_nanos().div_ceil(1_000_000).min(MAX_LEASE_MS.into()) as u32
}

impl Options {
    /// Sets how long the daemon may be silent before the client treats it as unavailable. The
    /// default is one second. Only the calls that are in progress wait this long. Later reads miss
    /// at once, until the daemon is back.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.clamp(MIN_TIMEOUT, MAX_TIMEOUT), ..self }
    }

    /// Sets the timeout for `invalidate`, `sync`, `stats` and `members`. The default is ten
    /// seconds.
    pub fn admin_timeout(self, timeout: Duration) -> Self {
        Self { admin_timeout: timeout.clamp(MIN_TIMEOUT, MAX_TIMEOUT), ..self }
    }

    /// Sets how long a lease lasts unless it is renewed, which is how soon another caller takes over
    /// from a frozen process. The default is ten seconds, and the maximum is one minute. With zero,
    /// the client takes no leases.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease_ms: lease_ms(lease), ..self }
    }

    /// Sets how long a loader may run before another caller takes over. Until then the client renews
    /// its lease in the background. The default is five minutes, and the maximum is one hour. If it
    /// is no longer than the lease, leases are not renewed.
    pub fn max_load(self, max_load: Duration) -> Self {
        Self { max_load: max_load.min(Duration::from_millis(MAX_LOAD_MS.into())), ..self }
    }

    /// Sets how long to wait for another caller's load before running the loader anyway. The
    /// default is fifteen seconds, and the maximum is one minute.
    ///
    /// If the wait is at least as long as the lease, it starts again whenever the other caller renews
    /// its lease. A shorter wait never does, so all the waiting callers may give up together.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait_ms: lease_ms(wait), ..self }
    }

    /// Sets whether to read from shared memory where that is possible. The default is true.
    pub fn direct(self, direct: bool) -> Self {
        Self { direct, ..self }
    }

    /// Sets the bearer token that is sent to the daemon.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(Token::Literal(token.into())), ..self }
    }

    /// Sends the first token in this file as the bearer token. Like the TLS files, the file is read
    /// again for each connection and each admin call, so renewing it needs no restart.
    pub fn token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { token: Some(Token::File(path.into())), ..self }
    }

    /// Turns TLS on for a TCP address, and trusts the CAs in this PEM file.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// Sets the PEM file that holds the client certificate.
    pub fn cert_file(self, path: impl Into<PathBuf>) -> Self {
        Self { cert_file: Some(path.into()), ..self }
    }

    /// Sets the PEM file that holds the client certificate's private key, if the key is not in the
    /// certificate's file.
    pub fn key_file(self, path: impl Into<PathBuf>) -> Self {
        Self { key_file: Some(path.into()), ..self }
    }
}
