//! Converts between the protocol's messages and the cache's types.

use std::time::Duration;

use bytes::Bytes;
use epg_cache_arena::Ticket;
use epg_cache_cache::{
    Answer, Lease, LeaseRequest, Lifetime, Outcome, Owner, Previous, Put, PutOptions, Rows,
    protobuf::key,
};
use epg_cache_proto::{
    self as proto, get_response,
    limits::{self, Invalid},
    put_request::Expiry,
};

use super::error::CallError;

pub fn lease_request(
    lease_ms: u32,
    owner: Option<Owner>,
) -> Result<Option<LeaseRequest>, CallError> {
    limits::check_ms("lease_ms", lease_ms)?;
    Ok((lease_ms > 0)
        .then(|| LeaseRequest { length: Duration::from_millis(lease_ms.into()), owner }))
}

/// The request must already have passed `limits::check_put`, and `rows` replace its own.
pub fn put<'a>(request: &'a proto::PutRequest, rows: &'a [Rows]) -> Result<Put<'a>, CallError> {
    Ok(Put {
        key: key(limits::check_key(request.key.as_ref())?),
        value: &request.value,
        ticket: (!request.ticket.is_empty())
            .then(|| Ticket::decode(&request.ticket))
            .transpose()?,
        tables: &request.tables,
        rows,
        tags: &request.tags,
        lifetime: request.expiry.map(|expiry| match expiry {
            Expiry::TtlMs(ms) => Lifetime::For(Duration::from_millis(ms)),
            Expiry::ExpireAtUnixMs(ms) => Lifetime::UntilUnixMs(ms),
        }),
        ignores_database: request.ignore_database,
        options: PutOptions {
            grace: Duration::from_millis(request.grace_ms.into()),
            ..PutOptions::default()
        },
    })
}

pub fn required_ticket(bytes: &[u8]) -> Result<Ticket, CallError> {
    if bytes.is_empty() {
        return Err(Invalid::Missing("ticket").into());
    }
    Ok(Ticket::decode(bytes)?)
}

pub fn ticket(ticket: Ticket) -> Bytes {
    Bytes::copy_from_slice(&ticket.encode())
}

pub fn answer(answer: Answer) -> proto::GetResponse {
    match answer {
        Answer::Hit(value) => {
            proto::GetResponse { result: Some(get_response::Result::Hit(proto::Hit { value })) }
        }
        Answer::Miss(issued, lease) => miss(issued, lease),
        Answer::TooLarge(_) => deferred(),
    }
}

pub fn miss(issued: Ticket, lease: Lease) -> proto::GetResponse {
    miss_with(issued, lease, proto::Miss::default())
}

/// A miss with its previous value, or with a note that the value is deferred.
pub fn previous(found: &Previous, value: Option<Vec<u8>>) -> proto::GetResponse {
    let (previous_deferred, previous) = (value.is_none(), value.map(Bytes::from));
    let rest = proto::Miss { previous, previous_deferred, ..proto::Miss::default() };
    miss_with(found.ticket, found.lease, rest)
}

fn miss_with(issued: Ticket, lease: Lease, rest: proto::Miss) -> proto::GetResponse {
    let lease = match lease {
        Lease::NotAsked => proto::Lease::Unspecified,
        Lease::Granted => proto::Lease::Granted,
        Lease::HeldByOther => proto::Lease::HeldByOther,
        Lease::Unavailable => proto::Lease::Unavailable,
    };
    let miss = proto::Miss { ticket: ticket(issued), lease: lease.into(), ..rest };
    proto::GetResponse { result: Some(get_response::Result::Miss(miss)) }
}

pub fn deferred() -> proto::GetResponse {
    proto::GetResponse { result: Some(get_response::Result::Deferred(proto::Deferred {})) }
}

pub fn outcome(outcome: Outcome) -> proto::PutResponse {
    let outcome = match outcome {
        Outcome::Stored => proto::PutOutcome::Stored,
        Outcome::Overtaken => proto::PutOutcome::Overtaken,
        Outcome::Suspended => proto::PutOutcome::Suspended,
        Outcome::AlreadyExpired | Outcome::NoRoom | Outcome::Absent | Outcome::Conflict => {
            proto::PutOutcome::Declined
        }
    };
    proto::PutResponse { outcome: outcome.into() }
}

/// Whether a caller that is willing to wait would have waited instead of getting this.
pub fn would_wait(response: &proto::GetResponse) -> bool {
    let Some(get_response::Result::Miss(miss)) = &response.result else { return false };
    miss.lease() == proto::Lease::HeldByOther && miss.previous.is_none() && !miss.previous_deferred
}
