//! The gRPC port: its connections, and the route of each call.
//!
//! Health and reflection are tonic's services. The `Cache` service does its own framing, because
//! tonic's buffers a message before the handler can ask the budget for room, and keeps a stream's
//! largest buffer for as long as the stream lives.

mod calls;
mod convert;
mod error;
mod frames;
mod pipeline;
mod reply;
mod standard;
mod unary;

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use epg_cache_proto::{
    SERVICE_NAME,
    limits::{MAX_BATCH_KEYS, MAX_PARAMS_BYTES},
};
use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::Semaphore,
    time,
};
use tonic::{Status, body::Body, service::Routes};
use tower::ServiceExt;

use self::{calls::Calls, error::CallError, frames::Frames};
use super::{
    budget::{Account, Budget, STALL},
    listener::{Listener, Shutdown, Socket},
};
use crate::{feed::Feed, hub::Hub};

const MAX_CONNECTIONS: usize = 4096;
const MAX_STREAMS_PER_CONNECTION: u32 = 256;
const MAX_CALLS: usize = 16_384;
const MAX_WAITS: usize = 8192;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// A request may be this much over a limit, and still get an error that names the field.
const MESSAGE_MARGIN_BYTES: usize = 1 << 20;
const STREAM_WINDOW_BYTES: u32 = 64 << 10;
/// h2 counts each small unread frame as 256 bytes, and drops a connection when those come to half
/// of this. A stream's window full of the smallest requests must stay below that.
const CONNECTION_WINDOW_BYTES: u32 = 64 * STREAM_WINDOW_BYTES;
/// A peer is pinged after this much silence, and dropped after as much again.
const KEEP_ALIVE: Duration = Duration::from_secs(20);

const HTTP2_PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const NOT_GRPC: &[u8] = b"HTTP/1.1 505 HTTP Version Not Supported\r\nConnection: close\r\n\r\n\
    This is the gRPC port of epg-cache. Try `epg-cache stats`.\n";

pub struct Server {
    hub: Arc<Hub>,
    feed: Option<Arc<Feed>>,
    max_value_bytes: usize,
    max_message_bytes: usize,
    budget: Budget,
    connections: Arc<Semaphore>,
    calls: Arc<Semaphore>,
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
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
            waits: Arc::new(Semaphore::new(MAX_WAITS)),
            standard_services: standard::services(feed.clone(), shutdown).await,
            feed,
            shutdown: shutdown.clone(),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let (places, shutdown) = (self.connections.clone(), self.shutdown.clone());
        listener.run(places, shutdown, |socket| self.clone().serve_connection(socket)).await;
    }

    async fn serve_connection(self: Arc<Self>, mut socket: Socket) {
        // Hyper would wait for the preface for ever, and its pings start only after it.
        let mut preface = [0; HTTP2_PREFACE.len()];
        let reading = time::timeout(STALL, socket.read_exact(&mut preface));
        let Some(Ok(Ok(_))) = self.shutdown.signal.run_until_cancelled(reading).await else {
            return;
        };
        if preface != *HTTP2_PREFACE {
            // Closing with the request unread would reset the connection, and lose the answer.
            let explain = async {
                socket.write_all(NOT_GRPC).await?;
                socket.read(&mut [0; 4096]).await
            };
            return drop(time::timeout(STALL / 10, explain).await);
        }
        let (reader, writer) = tokio::io::split(socket);
        let socket = tokio::io::join(HTTP2_PREFACE.chain(reader), writer);

        let account = self.budget.open();
        let service = service_fn(|request| {
            let routing = self.clone().route(account.clone(), request);
            async { Ok::<_, Infallible>(routing.await.unwrap_or_else(refusal)) }
        });
        let mut connection = pin!(
            http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .auto_date_header(false)
                .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
                .max_header_list_size(MAX_HEADER_BYTES)
                .initial_stream_window_size(STREAM_WINDOW_BYTES)
                .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
                .keep_alive_interval(KEEP_ALIVE)
                .keep_alive_timeout(KEEP_ALIVE)
                .serve_connection(TokioIo::new(socket), service)
        );
        let ended = tokio::select! {
            ended = &mut connection => ended,
            () = account.overdue() => {
                return tracing::warn!("closing a connection that stalled in the middle of a message");
            }
            () = self.shutdown.signal.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = ended {
            tracing::debug!(?error, "a connection broke");
        }
    }

    async fn route(
        self: Arc<Self>,
        account: Arc<Account>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, CallError> {
        let place = self.calls.clone().try_acquire_owned().map_err(|_| CallError::TooManyCalls)?;
        let path = request.uri().path().strip_prefix('/');
        if path.and_then(|it| it.split_once('/')).is_none_or(|(name, _)| name != SERVICE_NAME) {
            let Ok(response) = self.standard_services.clone().oneshot(request).await;
            return Ok(reply::holding(response, place));
        }
        let (head, body) = request.into_parts();
        let frames = Frames::new(body, account.clone(), self.max_message_bytes);
        let calls = Calls { server: self, account };
        match &head.uri.path()[SERVICE_NAME.len() + 2..] {
            "Pipeline" => Ok(reply::holding(pipeline::start(calls, frames), place)),
            method => unary::call(&calls, method, frames).await,
        }
    }
}

fn refusal(error: CallError) -> Response<Body> {
    Status::from(error).into_http()
}
