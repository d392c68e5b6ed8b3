//! One `Pipeline` stream. Its requests are taken in order, while those that wait do so beside them.
//! Its leases end with it.

use std::{future::poll_fn, pin::pin};

use epg_cache_cache::{Owner, Stopping};
use epg_cache_proto::{
    Failure, PipelineRequest, limits::Invalid, pipeline_response::Response as Payload,
};
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;

use super::{
    calls::{Calls, Step, Waiting},
    error::CallError,
    frames::{self, MessageReader, RepeatedFields},
    outbox::Outbox,
    reply::Reply,
};
use crate::server::repoll::yield_within_task;

/// After so many, the stream's waits and the connection's other calls get their turn.
const MAX_CONSECUTIVE_REQUESTS: u64 = 64;

struct Pipeline<'a> {
    calls: &'a Calls,
    outbox: &'a Outbox,
    owner: Owner,
    /// With their ids, on their way from the requests to the waits.
    new_waits: Mutex<Vec<(u64, Box<Waiting>)>>,
}

pub async fn run(calls: &Calls, reader: MessageReader, outbox: &Outbox) -> Result<(), CallError> {
    let owner = Owner::unique();
    let pipeline = Pipeline { calls, outbox, owner, new_waits: Mutex::default() };
    outbox.send_headers();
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
        // No put can come now, so nobody should wait for one: least of all this stream.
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
                // What has arrived by the shutdown is still answered.
                biased;
                has_more = reader.has_more() => if !has_more? { break },
                () = &mut stopping => return Err(Stopping.into()),
            }
            let PipelineRequest { id, request } =
                frames::decode(reader.next().await?, RepeatedFields::OneLevelDown)?;
            let step = match request {
                Some(request) => self.calls.start(request, Some(self.owner)).await,
                None => Err(Invalid::Missing("request").into()),
            };
            match step {
                Ok(Step::Done(reply)) => self.outbox.send(reply.encode(Some(id))),
                Ok(Step::Waiting(waiting)) => self.new_waits.lock().push((id, waiting)),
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
