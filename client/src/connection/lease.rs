//! The answer to a lookup, and the lease that may come with it.

use bytes::Bytes;
use epg_cache_proto::{
    self as proto, GetResponse, PipelineRequest, ReleaseRequest, get_response,
    pipeline_request::Request,
};
use tokio::sync::mpsc::UnboundedSender;

use super::session::UNANSWERED;

pub enum Answer {
    Hit(Vec<u8>),
    /// With the ticket to put with, and the lease if it was granted.
    Miss(Bytes, Option<Lease>),
    HeldByOther(Bytes),
    /// Too large for the `Pipeline`, or of a kind that this client does not know.
    Deferred,
}

impl Answer {
    pub(super) fn new(
        response: GetResponse,
        key: Option<proto::Key>,
        requests: &UnboundedSender<PipelineRequest>,
    ) -> Self {
        match response.result {
            Some(get_response::Result::Hit(hit)) => {
                // A copy of its own: the transport's buffer may be far larger than the value.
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

/// The duty to load a key. Dropping it lets a waiter take over at once: after an error, a panic or
/// a cancellation, and when the answer that held it reaches nobody.
pub struct Lease {
    release: Option<ReleaseRequest>,
    requests: UnboundedSender<PipelineRequest>,
}

impl Lease {
    /// A put has ended it.
    pub fn fulfil(mut self) {
        self.release = None;
    }

    /// The value cannot be cached, so nobody should wait for it.
    pub fn waive(mut self) {
        self.release.iter_mut().for_each(|release| release.uncacheable = true);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(release) = self.release.take() {
            // If the stream has ended, the lease has ended with it.
            let request = Some(Request::Release(release));
            let _ = self.requests.send(PipelineRequest { id: UNANSWERED, request });
        }
    }
}
