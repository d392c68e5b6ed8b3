//! The calls that have one request and one response.

use bytes::Bytes;
use epg_cache_arena::{LAYOUT_VERSION, shm};
use epg_cache_cache::Invalidation;
use epg_cache_net::STALL_TIMEOUT;
use epg_cache_proto::{
    AttachResponse, InvalidateAllResponse, InvalidateRequest, InvalidateResponse, Limits,
    MembersResponse, NewTicketResponse, SyncResponse,
    limits::{self, MAX_BATCH_KEYS, MAX_PARAMS_BYTES},
    pipeline_request::Request,
};
use tokio::time;

use super::{
    calls::{Calls, Step},
    convert,
    error::CallError,
    frames::{self, Frames, Lists},
    reply::{self, Message},
    stats,
};
use crate::server::metrics::Call;

/// Covers the most functions, each with counts of the greatest length.
const STATS_BYTES: usize = 160 << 10;
/// Its number in `InvalidateRequest`.
const PAGE_IDS_FIELD: u64 = 2;

pub async fn call(calls: &Calls, method: &str, mut frames: Frames) -> Result<Message, CallError> {
    time::timeout(STALL_TIMEOUT, frames.has_more()).await.map_err(|_| CallError::Stalled)??;
    let message = frames.next().await?;
    // Whatever else the client sends is thrown away, not buffered.
    drop(frames);
    let (cache, feeds) = (&calls.server.common.cache, &calls.server.common.feeds);
    Ok(match method {
        "Get" => data(calls, Request::Get(decode(message)?)).await?,
        "BatchGet" => data(calls, Request::BatchGet(decode(message)?)).await?,
        "Put" => data(calls, Request::Put(decode(message)?)).await?,
        "Release" => data(calls, Request::Release(decode(message)?)).await?,
        "NewTicket" => {
            let ticket = convert::ticket(cache.new_ticket());
            small(calls, NewTicketResponse { ticket }).await?
        }
        "InvalidateAll" => {
            let _timer = calls.time(Call::Invalidate);
            cache.invalidate(&calls.caller.cause, &Invalidation::Everything).await?;
            small(calls, InvalidateAllResponse {}).await?
        }
        "Invalidate" => {
            let _timer = calls.time(Call::Invalidate);
            let request: InvalidateRequest =
                frames::decode(message, Lists::AlsoPackedIn(PAGE_IDS_FIELD))?;
            limits::check_invalidate(&request)?;
            cache.invalidate(&calls.caller.cause, &request.into()).await?;
            small(calls, InvalidateResponse {}).await?
        }
        "Sync" => {
            let _timer = calls.time(Call::Sync);
            cache.sync().await?;
            small(calls, SyncResponse {}).await?
        }
        "Stats" => {
            let _timer = calls.time(Call::Stats);
            let charge = calls.account.reserve_response(STATS_BYTES).await?;
            reply::message(
                &stats::response(cache.stats(), feeds.statuses(), cache.uptime()),
                charge,
            )
        }
        "Members" => {
            let _timer = calls.time(Call::Stats);
            small(calls, MembersResponse { members: feeds.members().await? }).await?
        }
        "Attach" => small(calls, attach(calls)).await?,
        _ => return Err(CallError::UnknownMethod),
    })
}

fn decode<M: prost::Message + Default>(message: Bytes) -> Result<M, CallError> {
    frames::decode(message, Lists::AtTheTop)
}

async fn data(calls: &Calls, request: Request) -> Result<Message, CallError> {
    let reply = match calls.start(request, None).await? {
        Step::Done(reply) => reply,
        Step::Waiting(waiting) => calls.finish(*waiting).await?,
    };
    Ok(reply.encode(None))
}

async fn small(calls: &Calls, message: impl prost::Message) -> Result<Message, CallError> {
    let charge = calls.account.reserve_response(message.encoded_len()).await?;
    Ok(reply::message(&message, charge))
}

fn attach(calls: &Calls) -> AttachResponse {
    let instance = calls.server.common.cache.instance();
    AttachResponse {
        segment_name: shm::segment_name(instance),
        layout_version: LAYOUT_VERSION,
        instance_id: Bytes::copy_from_slice(&instance.to_bytes()),
        limits: Some(Limits {
            max_value_bytes: calls.server.common.cache.max_value_bytes() as u64,
            max_params_bytes: MAX_PARAMS_BYTES as u32,
            max_batch_keys: MAX_BATCH_KEYS as u32,
        }),
    }
}
