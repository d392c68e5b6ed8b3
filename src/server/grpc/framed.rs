//! A connection that carries one `Pipeline` in plain frames, as [`framing`] describes them. It counts
//! as a gRPC connection with that one call, for the tokens and for every limit.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use epg_cache_cache::Stopping;
use epg_cache_net::{STALL_TIMEOUT, Stream};
use epg_cache_proto::framing::{self, KEEP_ALIVE, Kind, PREFACE};
use futures_util::StreamExt;
use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use tokio::{
    sync::{mpsc, watch},
    time,
};

use super::{
    calls::Calls,
    error::CallError,
    frame_reader::{self, CloseReason},
    pipeline::Pipeline,
    reply::Message,
    unary,
};
use crate::server::{
    buffered::{self, BufferedSocket, Disconnect},
    poll_when_woken::PollWhenWoken,
};

const MAX_AUTHORIZATION_BYTES: usize = 16 << 10;
/// A client that has missed this many of its pings has gone, or is frozen.
const MAX_MISSED_PINGS: u32 = 4;
/// A larger reply is sent from its own buffer.
const MAX_COPIED_BYTES: usize = 4 << 10;
/// How much further input is discarded, so that a client can read why it was disconnected.
const MAX_LINGER_BYTES: usize = 4 << 20;

pub async fn serve(stream: Stream, calls: &Calls, reloads: watch::Receiver<()>) {
    let mut socket =
        BufferedSocket::new(stream, calls.budget.clone(), &calls.server.shared.shutdown);
    socket.output.extend_from_slice(PREFACE);
    let requests = AtomicU64::new(0);
    let reason = tokio::select! {
        biased;
        () = PollWhenWoken::new(calls.caller.revoked(reloads)) => return,
        timeout = buffered::watchdog(&calls.budget, &requests, MAX_MISSED_PINGS * KEEP_ALIVE) => timeout.into(),
        Err(reason) = admit_and_run(&mut socket, calls, &requests) => reason,
    };
    match reason {
        CloseReason::Disconnect(Disconnect::Closed) => {}
        CloseReason::Disconnect(Disconnect::Stalled) => {
            tracing::warn!("closing a connection that stalled in the middle of a message");
        }
        CloseReason::Failed(error) => {
            // A client that is idle may not close its side, and must not hold up the daemon's stop.
            let unread_bytes =
                if matches!(error, CallError::Stopping(_)) { 0 } else { MAX_LINGER_BYTES };
            framing::write(Kind::Status, &calls.failure(error), &mut socket.output);
            socket.linger_and_close(unread_bytes).await;
        }
    }
}

/// Returns only with an error.
async fn admit_and_run(
    socket: &mut BufferedSocket,
    calls: &Calls,
    requests: &AtomicU64,
) -> Result<(), CloseReason> {
    let _connection_permit = calls.caller.begin_call()?;
    let reading = time::timeout(STALL_TIMEOUT, frame_reader::read(socket, MAX_AUTHORIZATION_BYTES));
    let authorization = HeaderValue::from_bytes(&reading.await.map_err(Disconnect::from)??);
    let headers = HeaderMap::from_iter(authorization.ok().map(|value| (AUTHORIZATION, value)));
    calls.caller.authorize(&headers, "Pipeline")?;
    let _permit = calls.server.call_permits.try_acquire().map_err(|_| CallError::TooManyCalls)?;
    framing::write(Kind::Message, &unary::attach(calls), &mut socket.output);
    run(socket, calls, requests).await
}

async fn run(
    socket: &mut BufferedSocket,
    calls: &Calls,
    requests: &AtomicU64,
) -> Result<(), CloseReason> {
    let (shared, sequential_calls) = (&calls.server.shared, calls.sequential());
    let pipeline = Pipeline::new(&sequential_calls, calls);
    // The answers to requests that have waited. Their reservations limit this queue.
    let (queue, mut late_replies) = mpsc::unbounded_channel();
    let handle_requests = async {
        loop {
            socket.flush_if_due().await?;
            let waited = tokio::select! {
                biased;
                Some(reply) = late_replies.recv() => {
                    send(socket, reply).await?;
                    continue;
                }
                waited = socket.wait_for_command() => waited,
            };
            match waited {
                Err(_) if shared.shutdown.signal.is_cancelled() => return Ok::<_, CloseReason>(()),
                waited => waited?,
            }
            let request = frame_reader::read(socket, shared.max_message_bytes).await?;
            requests.fetch_add(1, Relaxed);
            if let Some(reply) = pipeline.start(request).await? {
                send(socket, reply).await?;
            }
        }
    };
    let mut last_replies = pipeline.run(handle_requests, &|reply| _ = queue.send(reply)).await?;
    while let Ok(reply) = late_replies.try_recv() {
        send(socket, reply).await?;
    }
    while let Some(reply) = last_replies.next().await {
        send(socket, reply?).await?;
    }
    Err(CallError::Stopping(Stopping).into())
}

async fn send(socket: &mut BufferedSocket, Message(head, tail): Message) -> Result<(), Disconnect> {
    for part in [Some(head), tail].into_iter().flatten() {
        if part.len() <= MAX_COPIED_BYTES {
            socket.output.extend_from_slice(&part);
        } else {
            socket.send(&part).await?;
        }
    }
    Ok(())
}
