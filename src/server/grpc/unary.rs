//! The calls that have one request and one response.

use bytes::Bytes;
use epg_cache_arena::{LAYOUT_VERSION, shm};
use epg_cache_cache::Invalidation;
use epg_cache_net::STALL_TIMEOUT;
use epg_cache_proto::{
    AttachResponse, InvalidateAllResponse, InvalidateRequest, InvalidateResponse, Limits,
    MembersResponse, NewTicketResponse, SyncResponse, TableConfig,
    limits::{self, MAX_BATCH_KEYS, MAX_PARAMS_BYTES},
    pipeline_request::Request,
};
use tokio::time;

use super::{
    calls::{CallProgress, Calls},
    convert,
    error::CallError,
    frames::{self, MessageReader, RepeatedFields},
    reply::{self, Message},
    stats,
};
use crate::server::metrics::Call;

/// Enough for a `Stats` response with the maximum number of functions, tables and imports, each with
/// the largest possible counts.
const MAX_STATS_BYTES: usize = 232 << 10;

pub async fn call(
    calls: &Calls,
    method: &str,
    mut reader: MessageReader,
) -> Result<Message, CallError> {
    time::timeout(STALL_TIMEOUT, reader.has_more()).await.map_err(|_| CallError::Stalled)??;
    let message = reader.next().await?;
    // Whatever else the client sends is thrown away, not buffered.
    drop(reader);
    let (cache, feeds) = (&calls.server.shared.cache, &calls.server.shared.feeds);
    Ok(match method {
        "Get" => data_call(calls, Request::Get(decode(message)?)).await?,
        "BatchGet" => data_call(calls, Request::BatchGet(decode(message)?)).await?,
        "Put" => {
            data_call(calls, Request::Put(frames::decode(message, RepeatedFields::Put)?)).await?
        }
        "Release" => data_call(calls, Request::Release(decode(message)?)).await?,
        "Renew" => data_call(calls, Request::Renew(decode(message)?)).await?,
        "NewTicket" => {
            let ticket = convert::ticket(cache.new_ticket());
            small_response(calls, NewTicketResponse { ticket }).await?
        }
        "InvalidateAll" => {
            let _timer = calls.start_timer(Call::Invalidate);
            cache.invalidate(&calls.caller.cause, &Invalidation::Everything).await?;
            small_response(calls, InvalidateAllResponse {}).await?
        }
        "Invalidate" => {
            let _timer = calls.start_timer(Call::Invalidate);
            let request: InvalidateRequest = frames::decode(message, RepeatedFields::Invalidate)?;
            limits::check_invalidate(&request)?;
            cache.invalidate(&calls.caller.cause, &request.into()).await?;
            small_response(calls, InvalidateResponse { knows_rows: true }).await?
        }
        "Sync" => {
            let _timer = calls.start_timer(Call::Sync);
            cache.sync().await?;
            small_response(calls, SyncResponse {}).await?
        }
        "Stats" => {
            let _timer = calls.start_timer(Call::Stats);
            let reservation = calls.budget.reserve_response(MAX_STATS_BYTES).await?;
            reply::message(&stats::response(cache, feeds.statuses()), reservation)
        }
        "Members" => {
            let _timer = calls.start_timer(Call::Stats);
            small_response(calls, MembersResponse { members: feeds.members().await? }).await?
        }
        "Attach" => small_response(calls, attach(calls)).await?,
        _ => return Err(CallError::UnknownMethod),
    })
}

fn decode<M: prost::Message + Default>(message: Bytes) -> Result<M, CallError> {
    frames::decode(message, RepeatedFields::TopLevel)
}

async fn data_call(calls: &Calls, request: Request) -> Result<Message, CallError> {
    let reply = match calls.start(request, None).await? {
        CallProgress::Done(reply) => reply,
        CallProgress::Waiting(waiting) => calls.finish_wait(*waiting).await?,
    };
    Ok(reply.encode(None))
}

async fn small_response(calls: &Calls, message: impl prost::Message) -> Result<Message, CallError> {
    let reservation = calls.budget.reserve_response(message.encoded_len()).await?;
    Ok(reply::message(&message, reservation))
}

pub fn attach(calls: &Calls) -> AttachResponse {
    let instance = calls.server.shared.cache.instance();
    let table = |config: &epg_cache_feed::TableConfig| TableConfig {
        name: config.name.clone(),
        scope_columns: config.scope_columns.clone(),
        time_columns: config.time_columns.clone(),
    };
    AttachResponse {
        segment_name: shm::segment_name(instance),
        layout_version: LAYOUT_VERSION,
        instance_id: Bytes::copy_from_slice(&instance.to_bytes()),
        limits: Some(Limits {
            max_value_bytes: calls.server.shared.cache.max_value_bytes() as u64,
            max_params_bytes: MAX_PARAMS_BYTES as u32,
            max_batch_keys: MAX_BATCH_KEYS as u32,
        }),
        tables: calls.server.shared.feeds.table_configs().iter().map(table).collect(),
    }
}
