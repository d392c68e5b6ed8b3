//! The result of a read from the daemon.

use std::sync::Arc;

use bytes::Bytes;
use epg_cache_proto::{self as proto, GetResponse, get_response};

use super::{Lease, lease::Leases};

/// The daemon's response for one key.
pub enum RemoteRead {
    Hit(Vec<u8>),
    /// A miss, with the ticket for the put, and the lease if it was granted.
    Miss(Bytes, Option<Lease>),
    /// A miss, with a ticket. Another caller holds the lease.
    HeldByOther(Bytes),
    /// The previous value, for a caller that accepts it and is not the one to reload the key.
    Previous(Vec<u8>),
    /// The value or the previous value is too large for the `Pipeline`, or the response is of a
    /// kind that this client does not know.
    Deferred,
}

impl RemoteRead {
    pub(super) fn new(
        response: GetResponse,
        key: Option<proto::Key>,
        leases: &Arc<Leases>,
    ) -> Self {
        match response.result {
            Some(get_response::Result::Hit(hit)) => Self::Hit(into_vec(hit.value)),
            Some(get_response::Result::Miss(miss)) => match (miss.lease(), miss.previous) {
                (proto::Lease::Granted, _) => {
                    Self::Miss(miss.ticket.clone(), Some(leases.add(key, miss.ticket)))
                }
                (proto::Lease::Unavailable, _) => Self::Miss(miss.ticket, None),
                (_, Some(previous)) => Self::Previous(into_vec(previous)),
                _ if miss.previous_deferred => Self::Deferred,
                (proto::Lease::HeldByOther, None) => Self::HeldByOther(miss.ticket),
                (proto::Lease::Unspecified, None) => Self::Miss(miss.ticket, None),
            },
            Some(get_response::Result::Deferred(_)) | None => Self::Deferred,
        }
    }
}

/// Copies only a value that is part of a transport's buffer, which may be far larger.
fn into_vec(value: Bytes) -> Vec<u8> {
    let mut value = Vec::from(value);
    value.shrink_to_fit();
    value
}
