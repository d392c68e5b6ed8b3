//! Reads a TOML config file, tolerating the encodings and line endings that editors produce. Values
//! are written just as on the command line.

use std::{fmt::Display, path::Path, str::FromStr};

use epg_cache_net::{FileError, read_text};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error},
};
use toml::Value;

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = read_text(path)?;
    // Text copied from a web page may contain no-break spaces, so retry with plain spaces if
    // parsing fails.
    let with_plain_spaces = text.replace('\u{a0}', " ");
    toml::from_str(&text).or_else(|_| toml::from_str(&with_plain_spaces)).map_err(|error| {
        let before = &with_plain_spaces.as_bytes()
            [..error.span().map_or(0, |span| span.start).min(with_plain_spaces.len())];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        FileError::Content(path.into(), line, error.message().into())
    })
}

fn parse<T: FromStr<Err: Display>, E: Error>(value: Value) -> Result<T, E> {
    match value {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(E::custom("this is not valid text; save the file as UTF-8"))
        }
        Value::String(text) => text.parse().map_err(E::custom),
        other => other.to_string().parse().map_err(E::custom),
    }
}

pub fn optional<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    required(deserializer).map(Some)
}

pub fn required<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    parse(Value::deserialize(deserializer)?)
}

pub fn one_or_more<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    match Value::deserialize(deserializer)? {
        Value::Array(values) => values.into_iter().map(parse).collect(),
        value => Ok(vec![parse(value)?]),
    }
}
