//! The gRPC port: its limits, and the route of each call.
//!
//! Health and reflection are tonic's services. The `Cache` service does its own framing, because
//! tonic's buffers a message before the handler can ask the budget for room, and keeps a stream's
//! largest buffer for as long as the stream lives.

mod authority;
mod caller;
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
use super::Common;
use crate::net::Listener;

const MAX_CALLS: usize = 16_384;
/// Health and reflection need no token, so they cannot take the places of other calls.
const MAX_STANDARD_CALLS: usize = 1024;
const MAX_WAITS: usize = 8192;

pub struct Server {
    common: Arc<Common>,
    calls: Semaphore,
    standard_calls: Semaphore,
    waits: Arc<Semaphore>,
    standard_services: Routes,
}

impl Server {
    pub async fn new(common: Arc<Common>) -> Arc<Self> {
        Arc::new(Self {
            calls: Semaphore::new(MAX_CALLS),
            standard_calls: Semaphore::new(MAX_STANDARD_CALLS),
            waits: Arc::new(Semaphore::new(MAX_WAITS)),
            standard_services: standard::services(common.feeds.clone(), &common.shutdown).await,
            common,
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let serve = |socket, admission| connection::serve(self.clone(), socket, admission);
        self.common.accept(listener, &self.common.grpc_places, serve).await;
    }
}

async fn route(calls: &Calls, request: Request<RecvStream>, respond: SendResponse<Bytes>) {
    let (server, outbox) = (&calls.server, Outbox::default());
    let failed = |error| calls.failed(error);
    let call = async {
        let _own_place = calls.caller.begin_call().map_err(failed)?;
        let no_place = |_| failed(CallError::TooManyCalls);
        let path = request.uri().path().strip_prefix('/');
        if path.and_then(|it| it.split_once('/')).is_none_or(|(name, _)| name != SERVICE_NAME) {
            let _place = server.standard_calls.try_acquire().map_err(no_place)?;
            calls.caller.note_standard_call(request.headers());
            return Box::pin(standard::call(calls, request, &outbox)).await;
        }
        let (head, body) = request.into_parts();
        let method = &head.uri.path()[SERVICE_NAME.len() + 2..];
        calls.caller.authorize(&head.headers, method).map_err(failed)?;
        let _place = server.calls.try_acquire().map_err(no_place)?;
        let frames = Frames::new(body, calls.account.clone(), server.common.max_message_bytes);
        match method {
            "Pipeline" => Box::pin(pipeline::run(calls, frames, &outbox)).await,
            _ => unary::call(calls, method, frames).await.map(|it| outbox.send(it)),
        }
        .map_err(failed)
    };
    if let Err(error) = outbox.deliver(respond, pin!(call)).await {
        tracing::debug!(?error, "a client gave up a call");
    }
}
