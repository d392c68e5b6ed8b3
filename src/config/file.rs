//! Reads a TOML file as editors really save it. Its values are spelt as on the command line.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    str::FromStr,
};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error},
};
use toml::Value;

const MAX_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0} is over 1 MiB; is it the configuration file?")]
    TooLarge(PathBuf),
    #[error("in {0}: {1}")]
    Content(PathBuf, toml::de::Error),
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let mut bytes = Vec::new();
    let length = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if length.map_err(|error| FileError::Io(path.into(), error))? as u64 > MAX_BYTES {
        return Err(FileError::TooLarge(path.into()));
    }
    // A byte-order mark overrides this guess. Bytes of a legacy code page become U+FFFD, which does
    // no harm in a comment and is refused in a value.
    let guess = match bytes[..] {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = guess.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n");
    // Text copied from a web page has no-break spaces.
    toml::from_str(&text)
        .or_else(|_| toml::from_str(&text.replace('\u{a0}', " ")))
        .map_err(|error| FileError::Content(path.into(), error))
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

pub fn one<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    parse(Value::deserialize(deserializer)?).map(Some)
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
