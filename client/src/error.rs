//! The client's error type, and its conversions from gRPC statuses and failed checks.

use std::error::Error as _;

use epg_cache_proto::{AddressError, Failure, limits::Invalid};
use tonic::{Code, Status};

/// The reason why a call failed. A miss is not an error.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request exceeds a limit or is malformed. Nothing was changed.
    #[error("{0}")]
    Invalid(String),
    /// The daemon could not be reached, or did not answer in time. The request may still have taken
    /// effect.
    #[error("the cache is unavailable: {0}")]
    Unavailable(String),
    /// The daemon was reached, but rejected the request or could not carry it out.
    #[error("the cache refused: {0}")]
    Refused(String),
}

impl Error {
    pub(crate) fn unexpected_answer() -> Self {
        Self::Refused("its answer does not match the request".into())
    }

    // These are not `From` impls, which would put the other crates' types in the public API.
    pub(crate) fn invalid(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }

    pub(crate) fn address(error: AddressError) -> Self {
        Self::Invalid(error.to_string())
    }

    pub(crate) fn failure(failure: Failure) -> Self {
        Self::status(Status::new(failure.code.into(), failure.message))
    }

    pub(crate) fn status(status: Status) -> Self {
        // A status that has a source did not come from the daemon: tonic made it from a transport
        // error.
        if let Some(cause) = std::iter::successors(status.source(), |&error| error.source()).last()
        {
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

    /// Returns the message without the prefix that `Display` adds.
    pub(crate) fn into_reason(self) -> String {
        let (Self::Invalid(reason) | Self::Unavailable(reason) | Self::Refused(reason)) = self;
        reason
    }
}
