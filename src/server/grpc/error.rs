//! Every way in which a call can fail, and its gRPC status.

use epg_cache_arena::MalformedTicket;
use epg_cache_cache::{InvalidateError, PutError, ResolveError, Stopping, SyncError};
use epg_cache_feed::MembersError;
use epg_cache_net::{Denied, STALL_TIMEOUT, budget::Exhausted};
use epg_cache_proto::{framing::BadPrefix, limits::Invalid};
use tonic::{Code, Status, metadata::MetadataValue};

use crate::server::metrics::Refusal;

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
    #[error("the message has over {0} fields, far past the limits on keys, tables, rows and tags")]
    TooManyFields(usize),
    #[error("the message does not follow cache.proto: {0}")]
    Undecodable(#[from] prost::DecodeError),
    #[error("a frame is of the kind {0}, which no client may send")]
    FrameKind(u8),
    #[error("the request ended before its message did")]
    Truncated,
    #[error("no message came within {STALL_TIMEOUT:?}")]
    Stalled,
    #[error("the message is compressed; send it without compression")]
    Compressed,
    #[error("the service has no such method; see cache.proto")]
    UnknownMethod,
    #[error(transparent)]
    Exhausted(#[from] Exhausted),
    #[error("too many calls are open; try again, and reuse one Pipeline for many requests")]
    TooManyCalls,
    #[error("the daemon has too many connections; try again, or raise its --max-connections")]
    TooManyConnections,
    #[error("too many callers are waiting for others' loads; load the value yourself")]
    TooManyWaits,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Resolve(#[from] ResolveError),
    #[error(transparent)]
    SyncError(#[from] SyncError),
    #[error(transparent)]
    MembersError(#[from] MembersError),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

impl CallError {
    /// The reason under which the metrics count this error, if it refuses a valid request. Refused
    /// connections are counted by the listener instead.
    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Exhausted(_) => Some(Refusal::Bytes),
            Self::TooManyCalls => Some(Refusal::Calls),
            Self::TooManyWaits => Some(Refusal::Waiters),
            Self::Denied(_) => Some(Refusal::Denied),
            _ => None,
        }
    }
}

impl From<BadPrefix> for CallError {
    fn from(error: BadPrefix) -> Self {
        match error {
            BadPrefix::Kind(kind) => Self::FrameKind(kind),
            BadPrefix::TooLarge { found, limit } => Self::MessageTooLarge { found, limit },
        }
    }
}

impl From<PutError> for CallError {
    fn from(error: PutError) -> Self {
        match error {
            PutError::Resolve(error) => error.into(),
            PutError::Ticket(error) => error.into(),
            PutError::Stopping(error) => error.into(),
        }
    }
}

impl From<InvalidateError> for CallError {
    fn from(error: InvalidateError) -> Self {
        match error {
            InvalidateError::Resolve(error) => error.into(),
            InvalidateError::Sync(error) => error.into(),
        }
    }
}

impl From<CallError> for Status {
    fn from(error: CallError) -> Self {
        let code = match error {
            CallError::Invalid(_)
            | CallError::Ticket(_)
            | CallError::MessageTooLarge { .. }
            | CallError::TooManyFields(_)
            | CallError::Undecodable(_)
            | CallError::FrameKind(_)
            | CallError::Truncated => Code::InvalidArgument,
            CallError::Stalled => Code::DeadlineExceeded,
            CallError::Compressed | CallError::UnknownMethod => Code::Unimplemented,
            CallError::Exhausted(_)
            | CallError::TooManyCalls
            | CallError::TooManyConnections
            | CallError::TooManyWaits => Code::ResourceExhausted,
            CallError::Denied(Denied::WrongRole(_)) => Code::PermissionDenied,
            CallError::Denied(_) => Code::Unauthenticated,
            CallError::Resolve(_) | CallError::MembersError(MembersError::NoFleet) => {
                Code::FailedPrecondition
            }
            CallError::SyncError(_) | CallError::MembersError(_) | CallError::Stopping(_) => {
                Code::Unavailable
            }
        };
        let mut status = Self::new(code, error.to_string());
        if matches!(error, CallError::Compressed) {
            status
                .metadata_mut()
                .insert("grpc-accept-encoding", MetadataValue::from_static("identity"));
        }
        status
    }
}
