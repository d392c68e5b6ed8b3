//! How a call fails.

use std::error::Error as _;

use epg_cache_proto::{AddressError, limits::Invalid};
use tonic::{Code, Status};

/// A failed call. A miss is no error.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request breaks a limit or makes no sense. Nothing was changed.
    #[error("{0}")]
    Invalid(String),
    /// The daemon could not be reached, or did not answer in time. It may have got the request.
    #[error("the cache is unavailable: {0}")]
    Unavailable(String),
    /// The daemon could not do what was asked.
    #[error("the cache refused: {0}")]
    Refused(String),
}

impl Error {
    pub(crate) fn unexpected_answer() -> Self {
        Self::Refused("its answer does not match the request".into())
    }

    // Not `From`, which would put these crates' types in the public API.
    pub(crate) fn invalid(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }

    pub(crate) fn address(error: AddressError) -> Self {
        Self::Invalid(error.to_string())
    }

    pub(crate) fn status(status: Status) -> Self {
        // A status with a source was made on this side, from a transport error.
        if let Some(cause) = std::iter::successors(status.source(), |&it| it.source()).last() {
            return Self::Unavailable(cause.to_string());
        }
        let message = match status.message() {
            "" => status.code().description().to_owned(),
            message => message.to_owned(),
        };
        match status.code() {
            Code::InvalidArgument | Code::OutOfRange => Self::Invalid(message),
            Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled => {
                Self::Unavailable(message)
            }
            _ => Self::Refused(message),
        }
    }

    /// The message without its introduction.
    pub(crate) fn into_reason(self) -> String {
        let (Self::Invalid(reason) | Self::Unavailable(reason) | Self::Refused(reason)) = self;
        reason
    }
}
