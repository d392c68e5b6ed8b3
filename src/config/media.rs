//! The options of `media`: flags, variables and keys of a file, as for the daemon.

use std::{
    num::NonZeroU16,
    path::{Path, PathBuf},
    str::FromStr,
};

use clap::ValueEnum;
use epg_cache_proto::Address;
use serde::Deserialize;
use url::Url;

use super::{FileError, Http, Secret, Size, Span, file};

#[derive(Debug, Clone, Default, PartialEq, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct MediaOptions {
    /// The video server, or a folder of it: http://HOST[:PORT][/PATH], or https
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN", hide_env_values = true, value_name = "URL")]
    #[serde(deserialize_with = "file::one")]
    pub origin: Option<Secret>,

    /// Where to serve viewers: HOST:PORT or unix:PATH; repeat it for more [default: 127.0.0.1:7413]
    #[arg(long, env = "EPG_CACHE_MEDIA_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    #[serde(deserialize_with = "file::one_or_more")]
    pub listen: Vec<Address>,

    /// The memory for chunks [default: 256MiB]
    #[arg(long, env = "EPG_CACHE_MEDIA_MEMORY", value_name = "SIZE")]
    #[serde(deserialize_with = "file::one")]
    pub memory: Option<Size>,

    /// Which chunks stay in memory [default: next-use]
    #[arg(long, env = "EPG_CACHE_MEDIA_POLICY", ignore_case = true)]
    #[serde(deserialize_with = "file::one")]
    pub policy: Option<MediaPolicy>,

    /// The number of titles whose openings `ahic` keeps [default: 20]
    #[arg(long, env = "EPG_CACHE_MEDIA_HOT_TITLES", value_name = "COUNT")]
    #[serde(alias = "hot_titles", deserialize_with = "file::one")]
    pub hot_titles: Option<u16>,

    /// A folder of its own for popular titles and openings [default: no disk]
    #[arg(long, env = "EPG_CACHE_MEDIA_DISK", value_name = "DIR")]
    #[serde(deserialize_with = "file::one")]
    pub disk: Option<PathBuf>,

    /// The most that this folder takes
    #[arg(long, env = "EPG_CACHE_MEDIA_DISK_SIZE", value_name = "SIZE")]
    #[serde(alias = "disk_size", deserialize_with = "file::one")]
    pub disk_size: Option<Size>,

    /// The period in which viewings are counted for the disk [default: 1d]
    #[arg(long, env = "EPG_CACHE_MEDIA_PERIOD", value_name = "TIME")]
    #[serde(deserialize_with = "file::one")]
    pub period: Option<Span>,

    /// The bits a second of a title that does not tell its own, such as 800k [default: 2M]
    #[arg(long, env = "EPG_CACHE_MEDIA_BITRATE", value_name = "RATE")]
    #[serde(deserialize_with = "file::one")]
    pub bitrate: Option<Bitrate>,

    /// How long the origin may be silent [default: 10s]
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN_TIMEOUT", value_name = "TIME")]
    #[serde(alias = "origin_timeout", deserialize_with = "file::one")]
    pub origin_timeout: Option<Span>,

    /// The most connections of viewers [default: 4096]
    #[arg(long, env = "EPG_CACHE_MEDIA_MAX_CONNECTIONS", value_name = "COUNT")]
    #[serde(alias = "max_connections", deserialize_with = "file::one")]
    pub max_connections: Option<NonZeroU16>,

    /// Where to serve /metrics, /healthz and /readyz [default: off]
    #[arg(long, env = "EPG_CACHE_MEDIA_HTTP", value_name = "ADDR")]
    #[serde(deserialize_with = "file::one")]
    pub http: Option<Http>,

    /// Tokens that may PURGE and read metrics, one on each line
    #[arg(
        long,
        env = "EPG_CACHE_MEDIA_ADMIN_TOKEN_FILE",
        value_name = "FILE",
        help_heading = "Access"
    )]
    #[serde(alias = "admin_token_file", deserialize_with = "file::one")]
    pub admin_token_file: Option<PathBuf>,

    /// The certificate chain for the TCP addresses, in PEM
    #[arg(long, env = "EPG_CACHE_MEDIA_TLS_CERT", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_cert", deserialize_with = "file::one")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, env = "EPG_CACHE_MEDIA_TLS_KEY", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_key", deserialize_with = "file::one")]
    pub tls_key: Option<PathBuf>,

    /// Trust these CAs for an https origin, instead of the system's
    #[arg(long, env = "EPG_CACHE_MEDIA_ORIGIN_CA", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "origin_ca", deserialize_with = "file::one")]
    pub origin_ca: Option<PathBuf>,
}

impl MediaOptions {
    /// Fills in from a TOML file what is not set yet.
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

/// Bits a second. Unlike a size's, its units are powers of 1,000.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bitrate(pub f64);

impl FromStr for Bitrate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let number = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|it| lower.strip_suffix(it));
        let bits =
            parse_size::parse_size(number.unwrap_or(&lower).trim()).ok().filter(|&it| it >= 8000);
        bits.map(|it| Self(it as f64))
            .ok_or_else(|| format!("{text:?} is not a bitrate of at least 8k, such as 2.5M"))
    }
}

/// With no slash at its end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OriginUrl(pub String);

impl OriginUrl {
    /// Its path, which is empty for a whole host.
    pub fn folder(&self) -> &str {
        self.0.match_indices('/').nth(2).map_or("", |(start, _)| &self.0[start..])
    }

    pub fn has_tls(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for OriginUrl {
    type Err = String;

    /// An error does not repeat the text, which may hold a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let url =
            Url::parse(text.trim()).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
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

#[cfg(test)]
mod tests {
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
