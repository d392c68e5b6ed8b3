//! The options of `media`. As for `serve`, each is a flag, an environment variable and a key of the
//! config file.

use std::{
    num::NonZeroU16,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use clap::ValueEnum;
use epg_cache_media::{
    DEFAULT_HOT_TITLES, DEFAULT_PERIOD, DiskSettings, Settings, policy::EvictionPolicy,
};
use epg_cache_net::{AccessFiles, FileError, Role};
use epg_cache_proto::Address;
use serde::Deserialize;

use super::{Http, Secret, Size, TimeSpan, file};
use crate::log;

const DEFAULT_ADDRESS: &str = "127.0.0.1:7413";
const DEFAULT_MEMORY: Size = Size(256 << 20);
const MIN_SIZE: Size = Size(1 << 20);
const DEFAULT_BITRATE: Bitrate = Bitrate(2e6);
const DEFAULT_ORIGIN_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_MAX_CONNECTIONS: usize = 4096;

#[derive(Debug, Clone, Default, PartialEq, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct MediaOptions {
    /// The video server, or a folder of it: http://HOST[:PORT][/PATH], or https
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN", hide_env_values = true, value_name = "URL")]
    #[serde(deserialize_with = "file::optional")]
    pub origin: Option<Secret>,

    /// Where to serve viewers: HOST:PORT or unix:PATH; repeat it for more [default: 127.0.0.1:7413]
    #[arg(long, env = "EPG_CACHE_MEDIA_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    #[serde(deserialize_with = "file::one_or_more")]
    pub listen: Vec<Address>,

    /// The memory for chunks [default: 256MiB]
    #[arg(long, env = "EPG_CACHE_MEDIA_MEMORY", value_name = "SIZE")]
    #[serde(deserialize_with = "file::optional")]
    pub memory: Option<Size>,

    /// Which chunks stay in memory [default: next-use]
    #[arg(long, env = "EPG_CACHE_MEDIA_POLICY", ignore_case = true)]
    #[serde(deserialize_with = "file::optional")]
    pub policy: Option<MediaPolicy>,

    /// The number of titles whose openings `ahic` keeps [default: 20]
    #[arg(long, env = "EPG_CACHE_MEDIA_HOT_TITLES", value_name = "COUNT")]
    #[serde(alias = "hot_titles", deserialize_with = "file::optional")]
    pub hot_titles: Option<u16>,

    /// A folder of its own for popular titles and openings [default: no disk]
    #[arg(long, env = "EPG_CACHE_MEDIA_DISK", value_name = "DIR")]
    #[serde(deserialize_with = "file::optional")]
    pub disk: Option<PathBuf>,

    /// The most that this folder takes
    #[arg(long, env = "EPG_CACHE_MEDIA_DISK_SIZE", value_name = "SIZE")]
    #[serde(alias = "disk_size", deserialize_with = "file::optional")]
    pub disk_size: Option<Size>,

    /// The period in which viewings are counted for the disk [default: 1d]
    #[arg(long, env = "EPG_CACHE_MEDIA_PERIOD", value_name = "TIME")]
    #[serde(deserialize_with = "file::optional")]
    pub period: Option<TimeSpan>,

    /// The bits a second of a title that does not tell its own, such as 800k [default: 2M]
    #[arg(long, env = "EPG_CACHE_MEDIA_BITRATE", value_name = "RATE")]
    #[serde(deserialize_with = "file::optional")]
    pub bitrate: Option<Bitrate>,

    /// How long the origin may be silent [default: 10s]
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN_TIMEOUT", value_name = "TIME")]
    #[serde(alias = "origin_timeout", deserialize_with = "file::optional")]
    pub origin_timeout: Option<TimeSpan>,

    /// The most connections of viewers [default: 4096]
    #[arg(long, env = "EPG_CACHE_MEDIA_MAX_CONNECTIONS", value_name = "COUNT")]
    #[serde(alias = "max_connections", deserialize_with = "file::optional")]
    pub max_connections: Option<NonZeroU16>,

    /// Where to serve /metrics, /healthz and /readyz [default: off]
    #[arg(long, env = "EPG_CACHE_MEDIA_HTTP", value_name = "ADDR")]
    #[serde(deserialize_with = "file::optional")]
    pub http: Option<Http>,

    /// Tokens that may PURGE and read metrics, one on each line
    #[arg(
        long,
        env = "EPG_CACHE_MEDIA_ADMIN_TOKEN_FILE",
        value_name = "FILE",
        help_heading = "Access"
    )]
    #[serde(alias = "admin_token_file", deserialize_with = "file::optional")]
    pub admin_token_file: Option<PathBuf>,

    /// The certificate chain for the TCP addresses, in PEM
    #[arg(long, env = "EPG_CACHE_MEDIA_TLS_CERT", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_cert", deserialize_with = "file::optional")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, env = "EPG_CACHE_MEDIA_TLS_KEY", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_key", deserialize_with = "file::optional")]
    pub tls_key: Option<PathBuf>,

    /// Trust these CAs for an https origin, instead of the system's
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN_CA", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "origin_ca", deserialize_with = "file::optional")]
    pub origin_ca: Option<PathBuf>,
}

impl MediaOptions {
    /// Reads a TOML file, and takes from it each option that is not yet set.
    pub fn with_file(self, path: &Path) -> Result<Self, FileError> {
        let file: Self = file::read(path)?;
        Ok(Self {
            origin: self.origin.or(file.origin),
            listen: if self.listen.is_empty() { file.listen } else { self.listen },
            memory: self.memory.or(file.memory),
            policy: self.policy.or(file.policy),
            hot_titles: self.hot_titles.or(file.hot_titles),
            disk: self.disk.or(file.disk),
            disk_size: self.disk_size.or(file.disk_size),
            period: self.period.or(file.period),
            bitrate: self.bitrate.or(file.bitrate),
            origin_timeout: self.origin_timeout.or(file.origin_timeout),
            max_connections: self.max_connections.or(file.max_connections),
            http: self.http.or(file.http),
            admin_token_file: self.admin_token_file.or(file.admin_token_file),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            origin_ca: self.origin_ca.or(file.origin_ca),
        })
    }

    /// Checks the options against each other, and fills in the defaults.
    pub fn into_settings(self) -> Result<Settings, String> {
        let origin = self.origin.ok_or("--origin is needed: the URL of the video server")?;
        let origin = origin.expose().parse()?;
        let memory = self.memory.unwrap_or(DEFAULT_MEMORY);
        if memory.min(self.disk_size.unwrap_or(memory)) < MIN_SIZE {
            return Err(format!(
                "--memory and --disk-size must be at least {MIN_SIZE}; write them with a unit"
            ));
        }
        let period = self.period.map_or(DEFAULT_PERIOD, |span| span.0);
        let disk = match (self.disk, self.disk_size) {
            (None, None) => None,
            (Some(folder), Some(Size(bytes))) => {
                Some(DiskSettings { folder, bytes: bytes as u64, period })
            }
            _ => return Err("--disk and --disk-size go together".into()),
        };
        let hot_titles = self.hot_titles.map_or(DEFAULT_HOT_TITLES, usize::from);
        Ok(Settings {
            origin,
            origin_ca: self.origin_ca,
            origin_timeout: self.origin_timeout.map_or(DEFAULT_ORIGIN_TIMEOUT, |span| span.0),
            listen: if self.listen.is_empty() {
                vec![Address::Tcp(DEFAULT_ADDRESS.into())]
            } else {
                self.listen
            },
            admin_address: match self.http {
                Some(Http::At(address)) => Some(address),
                Some(Http::Off) | None => None,
            },
            max_connections: self
                .max_connections
                .map_or(DEFAULT_MAX_CONNECTIONS, |count| count.get().into()),
            access: AccessFiles {
                tokens: Vec::from_iter(self.admin_token_file.map(|path| (path, Role::Admin))),
                tls_cert: self.tls_cert,
                tls_key: self.tls_key,
                tls_client_ca: None,
            },
            memory_bytes: memory.0 as u64,
            policy: match self.policy.unwrap_or_default() {
                MediaPolicy::NextUse => EvictionPolicy::NextUse,
                MediaPolicy::Ahic => EvictionPolicy::Ahic { hot_titles },
            },
            disk,
            default_bytes_per_second: self.bitrate.unwrap_or(DEFAULT_BITRATE).0 / 8.0,
            dropped_log_lines: log::dropped_lines,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, ValueEnum)]
pub enum MediaPolicy {
    /// Those that are expected to be read soonest
    #[default]
    #[value(alias = "next_use")]
    NextUse,
    /// Short intervals between viewers, and the openings of the hottest titles
    Ahic,
}

impl FromStr for MediaPolicy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        ValueEnum::from_str(text.trim(), true)
            .map_err(|_| format!("{text:?} is not a policy; write next-use or ahic"))
    }
}

/// A rate in bits per second. Its units are powers of 1,000, unlike those of a [`Size`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bitrate(pub f64);

impl FromStr for Bitrate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let number =
            ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| lower.strip_suffix(unit));
        let bits = parse_size::parse_size(number.unwrap_or(&lower).trim())
            .ok()
            .filter(|&bits| bits >= 8000);
        bits.map(|bits| Self(bits as f64))
            .ok_or_else(|| format!("{text:?} is not a bitrate of at least 8k, such as 2.5M"))
    }
}

#[cfg(test)]
mod tests {
    use epg_cache_media::OriginUrl;

    use super::*;

    #[test]
    fn bitrates_and_origins_read_as_people_type_them() {
        for text in ["2.5M", "2500k", "2.5 Mbps", "2500 kbit/s", "2500000"] {
            assert_eq!(text.parse(), Ok(Bitrate(2.5e6)), "{text}");
        }
        assert!("2.5".parse::<Bitrate>().is_err());
        assert_eq!(
            " HTTP://Video.test:80/vod/ ".parse(),
            Ok(OriginUrl("http://video.test/vod".into()))
        );
        for text in [
            "video.test:80",
            "file:///etc",
            "http://a:s3cret@video.test",
            "http://video.test/?s3cret",
        ] {
            assert!(!text.parse::<OriginUrl>().unwrap_err().contains("s3cret"));
        }
    }
}
