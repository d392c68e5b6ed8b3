//! The types of option values, and their parsers, which accept the usual ways of typing each value.

use std::{convert::Infallible, fmt, str::FromStr, time::Duration};

use bytesize::ByteSize;
use epg_cache_proto::{Address, AddressError};

const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// A number of bytes. Every unit is a power of 1,024, as in memcached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes =
            parse_size::Config::new().with_binary().parse_size(text.replace('\u{a0}', " ").trim());
        let bytes = bytes.ok().and_then(|bytes| usize::try_from(bytes).ok());
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size; write 64M or 1.5GiB, say"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&ByteSize(self.0 as u64).display().iec().to_string().replace(".0 ", " "))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Http {
    Off,
    At(Address),
}

impl FromStr for Http {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let is_off = ["off", "false"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
        if is_off { Ok(Self::Off) } else { text.parse().map(Self::At) }
    }
}

/// Parses a duration such as `30s` or `1h 30m`. A bare number is in seconds, as in memcached.
pub fn duration(text: &str) -> Result<Duration, String> {
    let span =
        text.trim().parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    span.ok()
        .filter(|span| !span.is_zero())
        .ok_or_else(|| "write a time above zero, such as 30s or 5m".into())
}

/// A [`duration`] that implements `FromStr`. Anything longer than a year is reduced to a year.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeSpan(pub Duration);

impl FromStr for TimeSpan {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        duration(text).map(|span| Self(span.min(YEAR)))
    }
}

/// A Unix group's id, parsed from its name or its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Group(pub u32);

impl FromStr for Group {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id_by_name = uzers::get_group_by_name(text.trim()).map(|group| group.gid());
        id_by_name
            .or(text.trim().parse().ok())
            .map(Self)
            .ok_or_else(|| format!("there is no group {text:?}"))
    }
}

/// The longest that old rows may be served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Staleness(pub Duration);

impl Default for Staleness {
    fn default() -> Self {
        Self(Duration::from_secs(2))
    }
}

impl FromStr for Staleness {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = Duration::from_millis(100)..=YEAR;
        let span = duration(text).ok().filter(|span| allowed.contains(span));
        span.map(Self)
            .ok_or_else(|| format!("{text:?} is not a time from 100ms to a year, such as 2s"))
    }
}

/// Text that may contain a password. Parsing never fails, because the error message would repeat
/// the text.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Secret {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.into()))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for text in ["64M", "64m", "64mb", "64MB", "64MiB", "64 mib", "64Mi", " 65536k", "67108864"]
        {
            assert_eq!(text.parse(), Ok(Size(64 << 20)), "{text}");
        }
        assert_eq!("1.5 GiB".parse(), Ok(Size(3 << 29)));
        for text in ["", "M", "-1M", "64X", "1,5G", "1.2.3G", "99999999999999E"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
