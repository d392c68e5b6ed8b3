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
    #[error("{0} is over 1 MiB; is it the right file?")]
    TooLarge(PathBuf),
    /// Without the line's text, which may hold a password.
    #[error("in {0}, line {1}: {2}")]
    Content(PathBuf, usize, String),
    #[error("cannot use {0}: {1}")]
    Unusable(PathBuf, String),
    #[error("this system trusts no CA; install ca-certificates, or name a file of CAs")]
    NoSystemRoots,
}

impl FileError {
    pub fn unusable(path: &Path, problem: impl Display) -> Self {
        Self::Unusable(path.into(), problem.to_string())
    }
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = read_text(path)?;
    // Text copied from a web page has no-break spaces.
    let spaced = text.replace('\u{a0}', " ");
    toml::from_str(&text).or_else(|_| toml::from_str(&spaced)).map_err(|error| {
        let before =
            &spaced.as_bytes()[..error.span().map_or(0, |span| span.start).min(spaced.len())];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        FileError::Content(path.into(), line, error.message().into())
    })
}

/// The contents of a small file.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    let length = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if length.map_err(|error| FileError::Io(path.into(), error))? as u64 > MAX_BYTES {
        return Err(FileError::TooLarge(path.into()));
    }
    Ok(bytes)
}

/// The text of a small file, with `\n` for each line end.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let bytes = read_bytes(path)?;
    // A byte-order mark overrides this guess. Bytes of a legacy code page become U+FFFD, which does
    // no harm in a comment and is refused in a value.
    let guess = match bytes[..] {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    Ok(guess.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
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
