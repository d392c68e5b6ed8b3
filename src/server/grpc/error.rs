//! Every way in which a call can fail, and its gRPC status.

use epg_cache_arena::MalformedTicket;
use epg_cache_proto::limits::Invalid;
use tonic::{Code, Status};

use crate::{
    feed::{Behind, NotWatched},
    hub::Stopping,
    server::budget::{Exhausted, STALL},
};

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Ticket(#[from] MalformedTicket),
    #[error(
        "the message is {found} bytes, and the limit is {limit}; send a smaller value or batch, or \
         raise the daemon's --max-value"
    )]
    MessageTooLarge { found: usize, limit: usize },
    #[error("the message has over {0} fields, far past the limits on keys, tables and tags")]
    TooManyFields(usize),
    #[error("the message does not follow cache.proto: {0}")]
    Undecodable(#[from] prost::DecodeError),
    #[error("the request ended before its message did")]
    CutShort,
    #[error("no message came within {STALL:?}")]
    Stalled,
    #[error("the message is compressed; send it without compression")]
    Compressed,
    #[error("the service has no such method; see cache.proto")]
    UnknownMethod,
    #[error(transparent)]
    Exhausted(#[from] Exhausted),
    #[error("too many calls are open; try again, and reuse one Pipeline for many requests")]
    TooManyCalls,
    #[error(transparent)]
    NotWatched(#[from] NotWatched),
    #[error(transparent)]
    Behind(#[from] Behind),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

impl From<CallError> for Status {
    fn from(error: CallError) -> Self {
        let code = match error {
            CallError::Invalid(_)
            | CallError::Ticket(_)
            | CallError::MessageTooLarge { .. }
            | CallError::TooManyFields(_)
            | CallError::Undecodable(_)
            | CallError::CutShort => Code::InvalidArgument,
            CallError::Stalled => Code::DeadlineExceeded,
            CallError::Compressed | CallError::UnknownMethod => Code::Unimplemented,
            CallError::Exhausted(_) | CallError::TooManyCalls => Code::ResourceExhausted,
            CallError::NotWatched(_) => Code::FailedPrecondition,
            CallError::Behind(_) | CallError::Stopping(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}
