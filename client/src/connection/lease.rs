//! The result of a read over gRPC, and the lease that a miss may grant.

use bytes::Bytes;
use epg_cache_proto::{
    self as proto, GetResponse, PipelineRequest, ReleaseRequest, get_response,
    pipeline_request::Request,
};
use tokio::sync::mpsc::UnboundedSender;

use super::session::IGNORED_RESPONSE_ID;

/// The daemon's response for one key.
pub enum RemoteRead {
    Hit(Vec<u8>),
    /// A miss, with the ticket for the put, and the lease if it was granted.
    Miss(Bytes, Option<Lease>),
    /// A miss, with a ticket. Another caller holds the lease.
    HeldByOther(Bytes),
    /// The value is too large for the `Pipeline`, or the response is of a kind that this client
    /// does not know.
    Deferred,
}

impl RemoteRead {
    pub(super) fn new(
        response: GetResponse,
        key: Option<proto::Key>,
        requests: &UnboundedSender<PipelineRequest>,
    ) -> Self {
        match response.result {
            Some(get_response::Result::Hit(hit)) => {
                // Copy the value, so that it does not keep alive a transport buffer that may be far
                // larger.
                Self::Hit(hit.value.to_vec())
            }
            Some(get_response::Result::Miss(miss)) => match miss.lease() {
                proto::Lease::Granted => {
                    let release =
                        ReleaseRequest { key, ticket: miss.ticket.clone(), uncacheable: false };
                    let lease = Lease { release: Some(release), requests: requests.clone() };
                    Self::Miss(miss.ticket, Some(lease))
                }
                proto::Lease::HeldByOther => Self::HeldByOther(miss.ticket),
                proto::Lease::Unspecified | proto::Lease::Unavailable => {
                    Self::Miss(miss.ticket, None)
                }
            },
            Some(get_response::Result::Deferred(_)) | None => Self::Deferred,
        }
    }
}

/// A granted lease: other callers are waiting for its holder to load the key.
///
/// Dropping it sends a `Release`, so a waiter takes over at once. That covers a loader's error,
/// panic or cancellation, and a response whose caller has gone.
pub struct Lease {
    release: Option<ReleaseRequest>,
    requests: UnboundedSender<PipelineRequest>,
}

impl Lease {
    /// Consumes the lease without a `Release`, because a put has already ended it in the daemon.
    pub fn mark_ended(mut self) {
        self.release = None;
    }

    /// Releases the lease, and tells all waiters to load for themselves because the value cannot be
    /// cached.
    pub fn release_as_uncacheable(mut self) {
        self.release.iter_mut().for_each(|release| release.uncacheable = true);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(release) = self.release.take() {
            // If the stream has ended, the lease has ended with it.
            let request = Some(Request::Release(release));
            let _ = self.requests.send(PipelineRequest { id: IGNORED_RESPONSE_ID, request });
        }
    }
}
