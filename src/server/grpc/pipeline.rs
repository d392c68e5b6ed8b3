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
    frames::{self, Frames, Lists},
    outbox::Outbox,
    reply::Reply,
};
use crate::server::repoll::step_aside;

/// After so many, the stream's waits and the connection's other calls get their turn.
const REQUESTS_IN_A_ROW: u64 = 64;

struct Pipeline<'a> {
    calls: &'a Calls,
    outbox: &'a Outbox,
    owner: Owner,
    /// With their ids, on their way from the requests to the waits.
    new_waits: Mutex<Vec<(u64, Box<Waiting>)>>,
}

pub async fn run(calls: &Calls, frames: Frames, outbox: &Outbox) -> Result<(), CallError> {
    let owner = Owner::unique();
    let pipeline = Pipeline { calls, outbox, owner, new_waits: Mutex::default() };
    outbox.begin();
    let (mut taking, mut waits) = (pin!(pipeline.take_requests(frames)), FuturesUnordered::new());
    let ending = poll_fn(|context| {
        let ending = taking.poll_unpin(context);
        waits.extend(pipeline.new_waits.lock().drain(..).map(|(id, it)| pipeline.finish(id, it)));
        while !waits.is_empty() && waits.poll_next_unpin(context)?.is_ready() {}
        ending
    })
    .await;
    if matches!(ending, Ok(()) | Err(CallError::Stopping(_))) {
        // No put can come now, so nobody should wait for one: least of all this stream.
        pipeline.release_leases();
        while waits.next().await.transpose()?.is_some() {}
    }
    ending
}

impl Pipeline<'_> {
    async fn take_requests(&self, mut frames: Frames) -> Result<(), CallError> {
        let mut stopping = pin!(self.calls.server.common.shutdown.signal.cancelled());
        for count in 1_u64.. {
            if count % REQUESTS_IN_A_ROW == 0 {
                step_aside().await;
            }
            tokio::select! {
                // What has arrived by the shutdown is still answered.
                biased;
                has_more = frames.has_more() => if !has_more? { break },
                () = &mut stopping => return Err(Stopping.into()),
            }
            let PipelineRequest { id, request } =
                frames::decode(frames.next().await?, Lists::OneLevelDown)?;
            let step = match request {
                Some(request) => self.calls.start(request, Some(self.owner)).await,
                None => Err(Invalid::Missing("request").into()),
            };
            match step {
                Ok(Step::Done(reply)) => self.outbox.send(reply.encode(Some(id))),
                Ok(Step::Waiting(waiting)) => self.new_waits.lock().push((id, waiting)),
                Err(error) => self.outbox.send(self.failure(error).await?.encode(Some(id))),
            }
        }
        Ok(())
    }

    async fn finish(&self, id: u64, waiting: Box<Waiting>) -> Result<(), CallError> {
        let reply = match self.calls.finish(*waiting).await {
            Ok(reply) => reply,
            Err(error) => self.failure(error).await?,
        };
        self.outbox.send(reply.encode(Some(id)));
        Ok(())
    }

    async fn failure(&self, error: CallError) -> Result<Reply, CallError> {
        let status = self.calls.failed(error);
        let failure = Failure { code: status.code().into(), message: status.message().into() };
        self.calls.small_reply(Payload::Failure(failure)).await
    }

    fn release_leases(&self) {
        self.calls.server.common.cache.release_all(self.owner);
    }
}

impl Drop for Pipeline<'_> {
    fn drop(&mut self) {
        self.release_leases();
    }
}
