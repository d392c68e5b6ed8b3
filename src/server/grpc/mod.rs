//! The gRPC port: its limits, and the route of each call.
//!
//! Health and reflection are tonic's services. The `Cache` service does its own framing, because
//! tonic's buffers a message before the handler can ask the budget for room, and keeps a stream's
//! largest buffer for as long as the stream lives.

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
use epg_cache_proto::{
    SERVICE_NAME,
    limits::{MAX_BATCH_KEYS, MAX_PARAMS_BYTES},
};
use h2::{RecvStream, server::SendResponse};
use http::Request;
use tokio::sync::Semaphore;
use tonic::service::Routes;

use self::{calls::Calls, error::CallError, frames::Frames, outbox::Outbox};
use super::{
    budget::Budget,
    listener::{Listener, Shutdown},
};
use crate::{feed::Feed, hub::Hub};

const MAX_CONNECTIONS: usize = 4096;
const MAX_CALLS: usize = 16_384;
const MAX_WAITS: usize = 8192;
/// A request may be this much over a limit, and still get an error that names the field.
const MESSAGE_MARGIN_BYTES: usize = 1 << 20;

pub struct Server {
    hub: Arc<Hub>,
    feed: Option<Arc<Feed>>,
    max_value_bytes: usize,
    max_message_bytes: usize,
    budget: Budget,
    connections: Arc<Semaphore>,
    calls: Semaphore,
    waits: Arc<Semaphore>,
    standard_services: Routes,
    shutdown: Shutdown,
}

impl Server {
    pub async fn new(
        hub: Arc<Hub>,
        feed: Option<Arc<Feed>>,
        max_value_bytes: usize,
        shutdown: &Shutdown,
    ) -> Arc<Self> {
        let largest_batch = MAX_BATCH_KEYS * MAX_PARAMS_BYTES;
        let max_message_bytes = max_value_bytes.max(largest_batch) + MESSAGE_MARGIN_BYTES;
        Arc::new(Self {
            hub,
            max_value_bytes,
            max_message_bytes,
            budget: Budget::new(max_message_bytes),
            connections: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            calls: Semaphore::new(MAX_CALLS),
            waits: Arc::new(Semaphore::new(MAX_WAITS)),
            standard_services: standard::services(feed.clone(), shutdown).await,
            feed,
            shutdown: shutdown.clone(),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let (places, shutdown) = (self.connections.clone(), self.shutdown.clone());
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
        let frames = Frames::new(body, calls.account.clone(), server.max_message_bytes);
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
