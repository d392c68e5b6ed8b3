//! Reads a small file of settings, tokens or certificates, in whatever encoding an editor saved it.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0} is over 1 MiB; is it the right file?")]
    TooLarge(PathBuf),
    /// The message omits the line's text, which may contain a password.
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
