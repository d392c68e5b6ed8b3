//! One `Pipeline` stream. Requests are handled in order, except that one which waits for another
//! caller's load does not block those after it. The stream's leases are released when it ends.

use std::{future::poll_fn, pin::pin};

use epg_cache_cache::{Owner, Stopping};
use epg_cache_proto::{
    Failure, PipelineRequest, limits::Invalid, pipeline_response::Response as Payload,
};
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;

use super::{
    calls::{CallProgress, Calls, Waiting},
    error::CallError,
    frames::{self, MessageReader, RepeatedFields},
    outbox::Outbox,
    reply::Reply,
};
use crate::server::repoll::yield_within_task;

/// After this many requests, the loop yields so that the stream's waiting requests and the
/// connection's other calls can run.
const MAX_CONSECUTIVE_REQUESTS: u64 = 64;

struct Pipeline<'a> {
    calls: &'a Calls,
    outbox: &'a Outbox,
    owner: Owner,
    /// Requests that have just started to wait, with their ids. `handle_requests` adds them, and
    /// `run` takes them out to poll them.
    new_waits: Mutex<Vec<(u64, Box<Waiting>)>>,
}

pub async fn run(calls: &Calls, reader: MessageReader, outbox: &Outbox) -> Result<(), CallError> {
    let owner = Owner::unique();
    let pipeline = Pipeline { calls, outbox, owner, new_waits: Mutex::default() };
    outbox.queue_headers();
    let mut requests = pin!(pipeline.handle_requests(reader));
    let mut waits = FuturesUnordered::new();
    let outcome = poll_fn(|context| {
        let outcome = requests.poll_unpin(context);
        waits.extend(
            pipeline
                .new_waits
                .lock()
                .drain(..)
                .map(|(id, waiting)| pipeline.finish_wait(id, waiting)),
        );
        while !waits.is_empty() && waits.poll_next_unpin(context)?.is_ready() {}
        outcome
    })
    .await;
    if matches!(outcome, Ok(()) | Err(CallError::Stopping(_))) {
        // No more puts can arrive on this stream, so release its leases before draining its waiting
        // requests, which may be waiting for those very leases.
        pipeline.release_leases();
        while waits.next().await.transpose()?.is_some() {}
    }
    outcome
}

impl Pipeline<'_> {
    async fn handle_requests(&self, mut reader: MessageReader) -> Result<(), CallError> {
        let mut stopping = pin!(self.calls.server.shared.shutdown.signal.cancelled());
        for count in 1_u64.. {
            if count % MAX_CONSECUTIVE_REQUESTS == 0 {
                yield_within_task().await;
            }
            tokio::select! {
                // Requests that arrived before the shutdown are still answered.
                biased;
                has_more = reader.has_more() => if !has_more? { break },
                () = &mut stopping => return Err(Stopping.into()),
            }
            let PipelineRequest { id, request } =
                frames::decode(reader.next().await?, RepeatedFields::Pipeline)?;
            let progress = match request {
                Some(request) => self.calls.start(request, Some(self.owner)).await,
                None => Err(Invalid::Missing("request").into()),
            };
            match progress {
                Ok(CallProgress::Done(reply)) => self.outbox.send(reply.encode(Some(id))),
                Ok(CallProgress::Waiting(waiting)) => self.new_waits.lock().push((id, waiting)),
                Err(error) => self.outbox.send(self.failure_reply(error).await?.encode(Some(id))),
            }
        }
        Ok(())
    }

    async fn finish_wait(&self, id: u64, waiting: Box<Waiting>) -> Result<(), CallError> {
        let reply = match self.calls.finish_wait(*waiting).await {
            Ok(reply) => reply,
            Err(error) => self.failure_reply(error).await?,
        };
        self.outbox.send(reply.encode(Some(id)));
        Ok(())
    }

    async fn failure_reply(&self, error: CallError) -> Result<Reply, CallError> {
        let status = self.calls.report_failure(error);
        let failure = Failure { code: status.code().into(), message: status.message().into() };
        self.calls.small_reply(Payload::Failure(failure)).await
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
