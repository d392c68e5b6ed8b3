//! The gRPC port: its limits, and the route of each call.
//!
//! Health and reflection are tonic's services. The `Cache` service does its own framing, because
//! tonic's buffers a message before the handler can ask the budget for room, and keeps a stream's
//! largest buffer for as long as the stream lives.

mod authority;
mod calls;
mod connection;
mod convert;
mod error;
mod frames;
mod outbox;
mod pipeline;
mod reply;
mod standard;
mod unary;

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use epg_cache_proto::SERVICE_NAME;
use h2::{RecvStream, server::SendResponse};
use http::Request;
use tokio::sync::Semaphore;
use tonic::service::Routes;

use self::{calls::Calls, error::CallError, frames::Frames, outbox::Outbox};
use super::{Common, listener::Listener};

const MAX_CONNECTIONS: usize = 4096;
const MAX_CALLS: usize = 16_384;
const MAX_WAITS: usize = 8192;

pub struct Server {
    common: Arc<Common>,
    connections: Arc<Semaphore>,
    calls: Semaphore,
    waits: Arc<Semaphore>,
    standard_services: Routes,
}

impl Server {
    pub async fn new(common: Arc<Common>) -> Arc<Self> {
        Arc::new(Self {
            connections: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            calls: Semaphore::new(MAX_CALLS),
            waits: Arc::new(Semaphore::new(MAX_WAITS)),
            standard_services: standard::services(common.feed.clone(), &common.shutdown).await,
            common,
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let (places, shutdown) = (self.connections.clone(), self.common.shutdown.clone());
        listener.run(places, shutdown, |socket| connection::serve(self.clone(), socket)).await;
    }
}

async fn route(calls: &Calls, request: Request<RecvStream>, respond: SendResponse<Bytes>) {
    let (server, outbox) = (&calls.server, Outbox::default());
    let call = async {
        let _place = server.calls.try_acquire().map_err(|_| CallError::TooManyCalls)?;
        let path = request.uri().path().strip_prefix('/');
        if path.and_then(|it| it.split_once('/')).is_none_or(|(name, _)| name != SERVICE_NAME) {
            return Box::pin(standard::call(calls, request, &outbox)).await;
        }
        let (head, body) = request.into_parts();
        let frames = Frames::new(body, calls.account.clone(), server.common.max_message_bytes);
        match &head.uri.path()[SERVICE_NAME.len() + 2..] {
            "Pipeline" => Box::pin(pipeline::run(calls, frames, &outbox)).await?,
            method => outbox.send(unary::call(calls, method, frames).await?),
        }
        Ok(())
    };
    if let Err(error) = outbox.deliver(respond, pin!(call)).await {
        tracing::debug!(?error, "a client gave up a call");
    }
}
