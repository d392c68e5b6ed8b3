//! One `Pipeline` stream: a task that takes its requests in order, and one for each that waits.
//!
//! The tasks end when the response is dropped, and the stream's leases end with the last of them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use epg_cache_proto::{
    Failure, PipelineRequest, limits::Invalid, pipeline_response::Response as Payload,
};
use futures_util::{StreamExt, stream};
use http::Response;
use tokio::{sync::mpsc, task::JoinSet};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, body::Body};

use super::{
    calls::{Calls, Step},
    error::CallError,
    frames::{self, Frames, Lists},
    reply::{self, Part, Reply},
};
use crate::{engine::Owner, hub::Stopping};

const QUEUED_RESPONSES: usize = 64;

struct Pipeline {
    calls: Calls,
    owner: Owner,
    responses: mpsc::Sender<Part>,
}

pub fn start(calls: Calls, frames: Frames) -> Response<Body> {
    static NEXT_OWNER: AtomicU64 = AtomicU64::new(0);
    let (responses, mut queue) = mpsc::channel(QUEUED_RESPONSES);
    let pipeline = Pipeline { calls, owner: Owner(NEXT_OWNER.fetch_add(1, Relaxed)), responses };
    let task = AbortOnDropHandle::new(tokio::spawn(Arc::new(pipeline).run(frames)));
    let parts = stream::poll_fn(move |context| queue.poll_recv(context));
    let merged = parts.ready_chunks(QUEUED_RESPONSES).flat_map(|it| stream::iter(reply::merge(it)));
    reply::holding(reply::response(merged), task)
}

impl Pipeline {
    async fn run(self: Arc<Self>, frames: Frames) {
        let mut waits = JoinSet::new();
        let ending = self.take_requests(frames, &mut waits).await;
        if matches!(ending, Ok(()) | Err(CallError::Stopping(_))) {
            // No put can come now, so nobody should wait for one: least of all this stream.
            self.release_leases();
            while waits.join_next().await.is_some() {}
        }
        waits.shutdown().await;
        // If the client has gone, there is nobody to tell.
        let _ = self.responses.send(Part::End(ending.err().map(Status::from))).await;
    }

    async fn take_requests(
        self: &Arc<Self>,
        mut frames: Frames,
        waits: &mut JoinSet<()>,
    ) -> Result<(), CallError> {
        let mut stopping = std::pin::pin!(self.calls.server.shutdown.signal.cancelled());
        loop {
            tokio::select! {
                // What has arrived by the shutdown is still answered.
                biased;
                has_more = frames.has_more() => if !has_more? { return Ok(()) },
                () = &mut stopping => return Err(Stopping.into()),
            }
            let PipelineRequest { id, request } =
                frames::decode(frames.next().await?, Lists::OneLevelDown)?;
            let step = match request {
                Some(request) => self.calls.start(request, Some(self.owner)).await,
                None => Err(Invalid::Missing("request").into()),
            };
            match step {
                Ok(Step::Done(reply)) => self.send(id, Ok(reply)).await,
                Err(error) => self.send(id, Err(error)).await,
                Ok(Step::Waiting(waiting)) => {
                    while waits.try_join_next().is_some() {}
                    let this = Arc::clone(self);
                    waits.spawn(
                        async move { this.send(id, this.calls.finish(*waiting).await).await },
                    );
                }
            }
        }
    }

    async fn send(&self, id: u64, result: Result<Reply, CallError>) {
        let reply = match result.map_err(Status::from) {
            Ok(reply) => Ok(reply),
            Err(status) => {
                let failure =
                    Failure { code: status.code().into(), message: status.message().into() };
                self.calls.small_reply(Payload::Failure(failure)).await
            }
        };
        let part =
            reply.map_or_else(|error| Part::End(Some(error.into())), |it| it.encode(Some(id)));
        // The queue closes only when the response is dropped, which also ends this task.
        let _ = self.responses.send(part).await;
    }

    fn release_leases(&self) {
        self.calls.server.hub.with(|engine| engine.release_all(self.owner));
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        self.release_leases();
    }
}
