//! The gRPC port: its limits, and the routing of each call.
//!
//! Health and reflection use tonic's services. The `Cache` service does its own framing, because
//! tonic buffers a message before the handler can reserve memory for it, and keeps a stream's
//! largest buffer for as long as the stream lives.
//!
//! | module | job |
//! |---|---|
//! | `connection` | recognises a connection's protocol, and runs one of HTTP/2 with all its calls |
//! | `framed`, `frame_reader` | a connection on which one of our clients sends a `Pipeline` in plain frames |
//! | `authority` | rewrites the `:authority` header that gRPC's C core sends over a Unix socket |
//! | `caller` | one client's authorisation, call limit and idle timeout |
//! | `frames` | reads and decodes request messages |
//! | `reply`, `outbox` | encode response messages, and queue them for sending |
//! | `wire_format` | the parts of protobuf's encoding that are handled without prost |
//! | `unary`, `pipeline` | unary calls, and the `Pipeline` stream |
//! | `standard` | the health and reflection services |
//! | `calls`, `batch`, `stats` | `Get`, `Put`, `Release`, `BatchGet` and `Stats` |
//! | `convert`, `error` | convert between the protocol's types and the cache's, including errors |

mod authority;
mod batch;
mod caller;
mod calls;
mod connection;
mod convert;
mod error;
mod frame_reader;
mod framed;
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

use self::{calls::Calls, error::CallError, frames::MessageReader, outbox::Outbox};
use super::SharedState;

const MAX_CALLS: usize = 16_384;
/// Health and reflection calls need no token, so they have a separate limit and cannot use up the
/// permits of other calls.
const MAX_STANDARD_CALLS: usize = 1024;

pub struct Server {
    shared: Arc<SharedState>,
    call_permits: Semaphore,
    standard_call_permits: Semaphore,
    waiter_permits: Arc<Semaphore>,
    standard_services: Routes,
}

impl Server {
    pub async fn new(shared: Arc<SharedState>) -> Arc<Self> {
        Arc::new(Self {
            call_permits: Semaphore::new(MAX_CALLS),
            standard_call_permits: Semaphore::new(MAX_STANDARD_CALLS),
            waiter_permits: Arc::new(Semaphore::new(MAX_WAITERS)),
            standard_services: standard::services(shared.feeds.clone(), &shared.shutdown).await,
            shared,
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let serve = |socket, admission| connection::serve(self.clone(), socket, admission);
        self.shared.accept(listener, &self.shared.grpc_connections, serve).await;
    }
}

fn is_grpc(headers: &HeaderMap) -> bool {
    let suffix = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    matches!(suffix, Some([] | [b'+' | b';', ..]))
}

async fn route(calls: &Calls, request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    if !is_grpc(request.headers()) {
        // A gRPC error has HTTP status 200, which an HTTP health probe would mistake for success.
        let mut refusal = Response::new(());
        *refusal.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
        return drop(respond.send_response(refusal, true));
    }
    let server = &calls.server;
    let outbox = Outbox::default();
    let to_status = |error| calls.report_failure(error);
    let call = async {
        let _connection_permit = calls.caller.begin_call().map_err(to_status)?;
        let too_many_calls = |_| to_status(CallError::TooManyCalls);
        let path = request.uri().path().strip_prefix('/');
        if path.and_then(|path| path.split_once('/')).is_none_or(|(name, _)| name != SERVICE_NAME) {
            let _permit = server.standard_call_permits.try_acquire().map_err(too_many_calls)?;
            calls.caller.note_standard_call(request.headers());
            return Box::pin(standard::call(calls, request, &outbox)).await;
        }
        let (parts, body) = request.into_parts();
        let method = &parts.uri.path()[SERVICE_NAME.len() + 2..];
        calls.caller.authorize(&parts.headers, method).map_err(to_status)?;
        let _permit = server.call_permits.try_acquire().map_err(too_many_calls)?;
        let reader =
            MessageReader::new(body, calls.budget.clone(), server.shared.max_message_bytes);
        match method {
            "Pipeline" => Box::pin(pipeline::run(calls, reader, &outbox)).await,
            _ => unary::call(calls, method, reader).await.map(|message| outbox.send(message)),
        }
        .map_err(to_status)
    };
    if let Err(error) = outbox.deliver(respond, pin!(call)).await {
        tracing::debug!(?error, "a client gave up a call");
    }
}
