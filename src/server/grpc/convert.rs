//! Between the messages of the protocol and the engine's types.

use std::time::Duration;

use bytes::Bytes;
use epg_cache_arena::{Function, Ticket};
use epg_cache_proto::{self as proto, get_response, limits, put_request::Expiry};

use super::error::CallError;
use crate::{
    engine::{Answer, Claim, Lease, Lifetime, Outcome, Owner, Point, Put, Stats, Terms, Usage},
    feed::{Status, key},
    server::advice,
};

pub fn claim(lease_ms: u32, owner: Option<Owner>) -> Result<Option<Claim>, CallError> {
    limits::check_ms("lease_ms", lease_ms)?;
    Ok((lease_ms > 0).then(|| Claim { length: Duration::from_millis(lease_ms.into()), owner }))
}

/// The request must have passed its checks.
pub fn put(request: &proto::PutRequest) -> Result<Put<'_>, CallError> {
    Ok(Put {
        key: key(limits::check_key(request.key.as_ref())?),
        value: &request.value,
        ticket: (!request.ticket.is_empty())
            .then(|| Ticket::decode(&request.ticket))
            .transpose()?,
        tables: &request.tables,
        tags: &request.tags,
        lifetime: request.expiry.map(|expiry| match expiry {
            Expiry::TtlMs(ms) => Lifetime::For(Duration::from_millis(ms)),
            Expiry::ExpireAtUnixMs(ms) => Lifetime::UntilUnixMs(ms),
        }),
        ignores_database: request.ignore_database,
        terms: Terms::default(),
    })
}

pub fn ticket(ticket: Ticket) -> Bytes {
    Bytes::copy_from_slice(&ticket.encode())
}

pub fn answer(answer: Answer) -> proto::GetResponse {
    let result = match answer {
        Answer::Hit(value) => get_response::Result::Hit(proto::Hit { value }),
        Answer::Miss(issued, lease) => {
            let lease = match lease {
                Lease::NotAsked => proto::Lease::Unspecified,
                Lease::Granted => proto::Lease::Granted,
                Lease::HeldByOther => proto::Lease::HeldByOther,
                Lease::Unavailable => proto::Lease::Unavailable,
            };
            get_response::Result::Miss(proto::Miss { ticket: ticket(issued), lease: lease.into() })
        }
    };
    proto::GetResponse { result: Some(result) }
}

pub fn deferred() -> proto::GetResponse {
    proto::GetResponse { result: Some(get_response::Result::Deferred(proto::Deferred {})) }
}

pub fn outcome(outcome: Outcome) -> proto::PutResponse {
    let outcome = match outcome {
        Outcome::Stored => proto::PutOutcome::Stored,
        Outcome::Overtaken => proto::PutOutcome::Overtaken,
        Outcome::Suspended => proto::PutOutcome::Suspended,
        Outcome::Declined | Outcome::Absent | Outcome::Conflict => proto::PutOutcome::Declined,
    };
    proto::PutResponse { outcome: outcome.into() }
}

pub fn stats(stats: Stats, feeds: Vec<Status>, uptime: Duration) -> proto::StatsResponse {
    let advice = advice::on_memory(&stats, uptime);
    let Stats { memory, total, functions, curve, .. } = stats;
    let point =
        |Point { memory_bytes, miss_ratio }| proto::SizingPoint { memory_bytes, miss_ratio };
    let row = |(Function { page_id, func_id }, row)| proto::FunctionUsage {
        function: Some(proto::Function { page_id, func_id }),
        usage: Some(usage(row)),
        rarely_hit: row.is_rarely_hit(),
    };
    proto::StatsResponse {
        memory: Some(proto::Memory {
            capacity_bytes: memory.capacity_bytes,
            used_bytes: memory.used_bytes,
            free_bytes: memory.free_bytes,
            free_blocks: memory.free_blocks,
            largest_free_block_bytes: memory.largest_free_block_bytes,
            moved_bytes: memory.moved_bytes,
        }),
        total: Some(usage(total)),
        functions: functions.into_iter().map(row).collect(),
        feeds: Vec::from_iter(feeds.into_iter().map(|Status { name, problem, lag, .. }| {
            proto::Feed {
                name,
                healthy: problem.is_none(),
                problem: problem.unwrap_or_default(),
                lag_ms: lag.as_millis() as u64,
            }
        })),
        uptime_ms: uptime.as_millis() as u64,
        sizing: Some(proto::Sizing {
            policy: curve.policy.name().into(),
            reads: curve.reads,
            curve: curve.points.into_iter().map(point).collect(),
            advice,
        }),
    }
}

fn usage(usage: Usage) -> proto::Usage {
    proto::Usage {
        entries: usage.entries,
        payload_bytes: usage.payload_bytes,
        hits: usage.hits,
        direct_hits: usage.direct_hits,
        misses: usage.misses,
        puts: usage.puts,
        overtaken_puts: usage.overtaken_puts,
        evicted: usage.evicted,
        expired: usage.expired,
        invalidated: usage.invalidated,
        unconditional_puts: usage.unconditional_puts,
    }
}

pub fn is_held_by_other(response: &proto::GetResponse) -> bool {
    matches!(&response.result, Some(get_response::Result::Miss(it)) if it.lease() == proto::Lease::HeldByOther)
}
