//! The values of options, as people type them.

use std::{fmt, str::FromStr};

use bytesize::ByteSize;
use clap::ValueEnum;
use epg_cache_proto::{Address, AddressError};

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

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    /// The least recently used
    Lru,
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        ValueEnum::from_str(text, true).map_err(|_| format!("{text:?} is not a policy; write lru"))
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
