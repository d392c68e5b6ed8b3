//! The gRPC port: its limits, and the route of each call.
//!
//! Health and reflection are tonic's services. The `Cache` service does its own framing, because
//! tonic's buffers a message before the handler can ask the budget for room, and keeps a stream's
//! largest buffer for as long as the stream lives.
//!
//! | module | job |
//! |---|---|
//! | `connection`, `authority`, `caller` | one HTTP/2 connection, and who is on it |
//! | `frames`, `outbox`, `reply`, `wire_format` | reading and writing messages |
//! | `unary`, `pipeline`, `standard` | single calls, the stream, and tonic's services |
//! | `calls`, `batch`, `stats` | what the calls do |
//! | `convert`, `error` | between the protocol and the cache's types |

mod authority;
mod batch;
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
mod stats;
mod unary;
mod wire_format;

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use epg_cache_cache::MAX_WAITERS;
use epg_cache_net::Listener;
use epg_cache_proto::SERVICE_NAME;
use h2::{RecvStream, server::SendResponse};
use http::{HeaderMap, Request, Response, StatusCode, header::CONTENT_TYPE};
use tokio::sync::Semaphore;
use tonic::service::Routes;

use self::{calls::Calls, error::CallError, frames::Frames, outbox::Outbox};
use super::Common;

const MAX_CALLS: usize = 16_384;
/// Health and reflection need no token, so they cannot take the places of other calls.
const MAX_STANDARD_CALLS: usize = 1024;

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
            waits: Arc::new(Semaphore::new(MAX_WAITERS)),
            standard_services: standard::services(common.feeds.clone(), &common.shutdown).await,
            common,
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let serve = |socket, admission| connection::serve(self.clone(), socket, admission);
        self.common.accept(listener, &self.common.grpc_connections, serve).await;
    }
}

fn is_grpc(headers: &HeaderMap) -> bool {
    let rest =
        headers.get(CONTENT_TYPE).and_then(|it| it.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

async fn route(calls: &Calls, request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    if !is_grpc(request.headers()) {
        // An error of gRPC's has the status 200, which a probe would take for success.
        let mut refusal = Response::new(());
        *refusal.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
        return drop(respond.send_response(refusal, true));
    }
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
