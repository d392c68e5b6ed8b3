//! The settings that the proxy is started with.

use std::{path::PathBuf, str::FromStr, time::Duration};

use epg_cache_net::AccessFiles;
use epg_cache_proto::Address;
use url::Url;

use super::policy::EvictionPolicy;

/// The options of `epg-cache media`, checked and with their defaults filled in.
pub struct Settings {
    pub origin: OriginUrl,
    /// The CAs to trust for an https origin, instead of the system's.
    pub origin_ca: Option<PathBuf>,
    pub origin_timeout: Duration,
    /// The addresses for viewers.
    pub listen: Vec<Address>,
    /// The address for metrics and probes.
    pub admin_address: Option<Address>,
    pub max_connections: usize,
    pub access: AccessFiles,
    pub memory_bytes: u64,
    /// Decides which chunks stay in memory.
    pub policy: EvictionPolicy,
    pub disk: Option<DiskSettings>,
    /// The playback rate of a title whose files do not state one.
    pub default_bytes_per_second: f64,
    /// Returns how many lines the program's log has dropped, for `/metrics`.
    pub dropped_log_lines: fn() -> u64,
}

pub struct DiskSettings {
    pub folder: PathBuf,
    pub bytes: u64,
    /// The period in which viewings are counted.
    pub period: Duration,
}

/// The origin's URL, with no slash at its end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OriginUrl(pub String);

impl OriginUrl {
    /// The URL's path, which is empty if the origin is a whole host.
    pub fn folder(&self) -> &str {
        self.0.match_indices('/').nth(2).map_or("", |(start, _)| &self.0[start..])
    }

    pub fn has_tls(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for OriginUrl {
    type Err = String;

    /// An error message does not repeat `text`, which may contain a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let url =
            Url::parse(text.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or("--origin must be a URL that starts with http:// or https://")?;
        if !url.username().is_empty()
            || url.password().is_some()
            || url.query().or(url.fragment()).is_some()
        {
            return Err("--origin takes no login and no query: viewers' own are passed on".into());
        }
        Ok(Self(url.as_str().trim_end_matches('/').into()))
    }
}
