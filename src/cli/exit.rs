//! The ways in which a command can fail, and their exit codes, which scripts rely on.

use std::{
    io::{self, ErrorKind},
    process::ExitCode,
};

use epg_cache_client::{Error, PutOutcome};
use epg_cache_feed::FeedError;
use epg_cache_media as media;
use epg_cache_net::FileError;

use super::redact;
use crate::{
    log,
    server::{MemoryError, StartError},
};

pub const HELP: &str = "Exit codes:
  0  done
  1  get: a miss; put: not stored
  2  bad arguments, options or input; nothing was changed
  3  the daemon could not be reached, or did not answer in time
  4  any other failure";

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("miss")]
    Miss,
    #[error("not stored: {0:?}")]
    NotStored(PutOutcome),
    #[error("{0}")]
    Input(String),
    #[error(transparent)]
    Config(#[from] FileError),
    #[error(transparent)]
    Call(#[from] Error),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Media(#[from] media::StartError),
    #[error(transparent)]
    Database(#[from] FeedError),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let code = match &self {
            Self::Miss => return ExitCode::from(1),
            // The reader has closed the pipe, as in `epg-cache stats | head`, which is not a
            // failure.
            Self::Output(error) if error.kind() == ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::NotStored(_) => 1,
            Self::Input(_)
            | Self::Config(_)
            | Self::Database(FeedError::Config(_))
            | Self::Start(
                StartError::FeedUrl(_)
                | StartError::KeyRule(_)
                | StartError::Access(_)
                | StartError::Exposed(..),
            )
            | Self::Media(media::StartError::Access(_))
            | Self::Call(Error::Invalid(_))
            | Self::Start(StartError::Memory(
                MemoryError::OutOfRange(_) | MemoryError::MaxValue { .. },
            )) => 2,
            Self::Call(Error::Unavailable(_)) => 3,
            Self::Call(_)
            | Self::Start(_)
            | Self::Media(_)
            | Self::Database(_)
            | Self::Output(_) => 4,
        };
        log::write(format!("epg-cache: {}\n", redact(self.to_string().trim_end())).as_bytes());
        ExitCode::from(code)
    }
}
