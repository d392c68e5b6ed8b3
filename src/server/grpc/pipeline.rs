//! One `Pipeline`, and the gRPC stream that may carry it. Requests are handled in order, except that
//! one which waits for another caller's load does not block those after it. The leases of a `Pipeline`
//! are released when it ends.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use epg_cache_cache::{Owner, Stopping};
use epg_cache_proto::{PipelineRequest, limits::Invalid, pipeline_response::Response as Payload};
use futures_util::{
    FutureExt, StreamExt,
    stream::{BoxStream, FuturesUnordered},
};
use parking_lot::Mutex;

use super::{
    calls::{CallProgress, Calls, Waiting},
    error::CallError,
    frames::{self, MessageReader, RepeatedFields},
    outbox::Outbox,
    reply::{Message, Reply},
};
use crate::server::repoll::yield_within_task;

/// After this many requests, the loop yields so that the stream's waiting requests and the
/// connection's other calls can run.
const MAX_CONSECUTIVE_REQUESTS: u64 = 64;

pub struct Pipeline<'a> {
    calls: &'a Calls,
    /// For the requests that wait, of which many may finish at once.
    waiting_calls: &'a Calls,
    owner: Owner,
    /// Requests that have just started to wait, with their ids, until [`Self::run`] polls them.
    new_waits: Mutex<Vec<(u64, Box<Waiting>)>>,
}

/// An error from any of these calls ends the `Pipeline`. A request that merely fails is answered.
impl<'a> Pipeline<'a> {
    pub fn new(calls: &'a Calls, waiting_calls: &'a Calls) -> Self {
        Self { calls, waiting_calls, owner: Owner::unique(), new_waits: Mutex::default() }
    }

    /// Runs `requests`, which calls [`Self::start`], and passes the answers of the requests that have
    /// waited to `send`. They are polled whatever `requests` is doing, since a finished wait holds memory
    /// of the lease holder's connection.
    ///
    /// If `requests` ends without an error, this returns the answers that are still to come.
    pub async fn run<E: From<CallError>>(
        &self,
        requests: impl Future<Output = Result<(), E>>,
        send: &(dyn Fn(Message) + Sync),
    ) -> Result<BoxStream<'_, Result<Message, CallError>>, E> {
        let (mut requests, mut waits) = (pin!(requests), FuturesUnordered::new());
        poll_fn(|context| {
            // The waits come first as well, since busy requests use up the task's budget in Tokio.
            send_finished(&mut waits, context, send)?;
            let outcome = requests.poll_unpin(context);
            let mut new_waits = self.new_waits.lock();
            if !new_waits.is_empty() {
                waits
                    .extend(new_waits.drain(..).map(|(id, waiting)| self.finish_wait(id, waiting)));
                drop(new_waits);
                send_finished(&mut waits, context, send)?;
            }
            outcome
        })
        .await?;
        // No more puts can arrive, and the waiting requests may be waiting for these very leases.
        self.release_leases();
        Ok(waits.boxed())
    }

    /// Returns the answer, unless the request has to wait.
    pub async fn start(&self, message: Bytes) -> Result<Option<Message>, CallError> {
        let PipelineRequest { id, request } = frames::decode(message, RepeatedFields::Pipeline)?;
        let progress = match request {
            Some(request) => self.calls.start(request, Some(self.owner)).await,
            None => Err(Invalid::Missing("request").into()),
        };
        let reply = match progress {
            Ok(CallProgress::Done(reply)) => reply,
            Ok(CallProgress::Waiting(waiting)) => {
                self.new_waits.lock().push((id, waiting));
                return Ok(None);
            }
            Err(error) => failure_reply(self.calls, error).await?,
        };
        Ok(Some(reply.encode(Some(id))))
    }

    async fn finish_wait(&self, id: u64, waiting: Box<Waiting>) -> Result<Message, CallError> {
        let reply = match self.waiting_calls.finish_wait(*waiting).await {
            Ok(reply) => reply,
            Err(error) => failure_reply(self.waiting_calls, error).await?,
        };
        Ok(reply.encode(Some(id)))
    }

    fn release_leases(&self) {
        self.calls.server.shared.cache.release_all(self.owner);
    }
}

impl Drop for Pipeline<'_> {
    fn drop(&mut self) {
        self.release_leases();
    }
}

fn send_finished(
    waits: &mut FuturesUnordered<impl Future<Output = Result<Message, CallError>>>,
    context: &mut Context<'_>,
    send: &dyn Fn(Message),
) -> Result<(), CallError> {
    while !waits.is_empty()
        && let Poll::Ready(Some(message)) = waits.poll_next_unpin(context)
    {
        send(message?);
    }
    Ok(())
}

async fn failure_reply(calls: &Calls, error: CallError) -> Result<Reply, CallError> {
    calls.small_reply(Payload::Failure(calls.failure(error))).await
}

/// Runs a `Pipeline` on a gRPC stream.
pub async fn run(
    calls: &Calls,
    mut reader: MessageReader,
    outbox: &Outbox,
) -> Result<(), CallError> {
    let (pipeline, mut outcome) = (Pipeline::new(calls, calls), Ok(()));
    outbox.queue_headers();
    let requests = async {
        let mut stopping = pin!(calls.server.shared.shutdown.signal.cancelled());
        for count in 1_u64.. {
            if count % MAX_CONSECUTIVE_REQUESTS == 0 {
                yield_within_task().await;
            }
            tokio::select! {
                // Requests that arrived before the shutdown are still answered.
                biased;
                has_more = reader.has_more() => if !has_more? { break },
                () = &mut stopping => {
                    outcome = Err(Stopping.into());
                    break;
                }
            }
            if let Some(message) = pipeline.start(reader.next().await?).await? {
                outbox.send(message);
            }
        }
        Ok::<_, CallError>(())
    };
    let mut last_replies = pipeline.run(requests, &|message| outbox.send(message)).await?;
    while let Some(message) = last_replies.next().await {
        outbox.send(message?);
    }
    outcome
}
