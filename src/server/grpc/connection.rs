//! One HTTP/2 connection. It and all its calls share a task, so a request is read, answered and
//! written on one thread, with no queue in between.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use bytes::Bytes;
use epg_cache_cache::{Cause, Source};
use epg_cache_net as net;
use epg_cache_net::{Admission, Certificates, Protocol, STALL_TIMEOUT, Socket, Stream};
use futures_util::{FutureExt, StreamExt, future::Either, stream::FuturesUnordered};
use h2::{
    Ping, PingPong,
    server::{Builder, Connection},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    sync::watch,
    task::coop,
    time,
};

use super::{
    Server,
    authority::Mended,
    caller::{Caller, MAX_OPEN_CALLS},
    calls::Calls,
};
use crate::server::repoll::in_place;

/// Above the limit on calls. A client queues what is past this one, and so would never hear of that.
const MAX_STREAMS: u32 = 2 * MAX_OPEN_CALLS as u32;
const MAX_HEADER_BYTES: u32 = 16 << 10;
const STREAM_WINDOW_BYTES: u32 = 64 << 10;
/// h2 counts each small unread frame as 256 bytes, and drops a connection when those come to half
/// of this. One stream's window full of the smallest requests stays below that, but not four.
const CONNECTION_WINDOW_BYTES: u32 = 64 * STREAM_WINDOW_BYTES;
/// A peer is pinged this often, and dropped if it takes as long to answer.
const KEEP_ALIVE: Duration = Duration::from_secs(20);

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const NOT_GRPC: &[u8] = b"HTTP/1.1 505 HTTP Version Not Supported\r\nConnection: close\r\n\r\n\
    This is the gRPC port of epg-cache. Try `epg-cache stats`.\n";

type Http2 = Connection<Mended<BufReader<Stream>>, Bytes>;

/// What the futures beside a connection have to tell it.
enum News {
    CallEnded,
    /// No new call is taken.
    Closing,
    Idle,
    Stalled,
    Over,
}

pub async fn serve(server: Arc<Server>, socket: Socket, admission: Admission) {
    let common = server.common.clone();
    let (reloads, who) = (common.access.subscribe_to_reloads(), net::peer_name(&socket));
    let opening = async {
        let stream = common.tls_handshake(socket, Protocol::Grpc).await?;
        Some((Certificates::of(&stream), time::timeout(STALL_TIMEOUT, open(stream)).await.ok()??))
    };
    if let Some(Some((certificates, connection))) =
        common.shutdown.signal.run_until_cancelled(Box::pin(opening)).await
    {
        let (account, cause) = (common.budget.open(), Cause { source: Source::Grpc, who });
        let caller = Caller::new(common, cause, admission, certificates);
        in_place(run(connection, &Calls { server, account, caller }, reloads)).await;
    }
}

async fn open(socket: Stream) -> Option<Http2> {
    let is_unix = matches!(socket, Stream::Left(Socket::Right(_)));
    // The buffer only serves to look at the first bytes: larger reads pass it by.
    let mut socket = BufReader::with_capacity(HTTP2_PREFACE.len(), socket);
    if !HTTP2_PREFACE.starts_with(socket.fill_buf().await.ok()?) {
        socket.write_all(NOT_GRPC).await.ok()?;
        socket.shutdown().await.ok()?;
        // Closing with the request unread would reset the connection, and lose the answer.
        let _ =
            time::timeout(STALL_TIMEOUT / 10, tokio::io::copy(&mut socket, &mut tokio::io::sink()))
                .await;
        return None;
    }
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        // Deadlines run out together after a pause, and h2 would take over 20 for an attack.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEADER_BYTES)
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .handshake(Mended::new(socket, is_unix));
    handshake.await.inspect_err(|error| tracing::debug!(?error, "a handshake failed")).ok()
}

async fn run(mut connection: Http2, calls: &Calls, reloads: watch::Receiver<()>) {
    let pings = connection.ping_pong();
    // In the set, each is polled only when it has been woken.
    let mut beside = FuturesUnordered::from_iter([
        Either::Left(
            calls.server.common.shutdown.signal.cancelled().map(|()| News::Closing).boxed(),
        ),
        Either::Left(calls.account.overdue().map(|()| News::Stalled).boxed()),
        Either::Left(keep_alive(pings).map(|()| News::Over).boxed()),
        Either::Left(calls.caller.revoked(reloads).map(|()| News::Over).boxed()),
        Either::Left(calls.caller.idle().map(|()| News::Idle).boxed()),
    ]);
    poll_fn(|context| {
        let is_open = loop {
            match connection.poll_accept(context) {
                Poll::Pending => break true,
                Poll::Ready(Some(Ok((request, respond)))) => {
                    beside.push(Either::Right(
                        super::route(calls, request, respond).map(|()| News::CallEnded),
                    ));
                }
                Poll::Ready(Some(Err(error))) => {
                    tracing::debug!(?error, "a connection broke");
                    break false;
                }
                Poll::Ready(None) => break false,
            }
        };
        // Even if it has closed, for the requests that came with its end. Tokio's ration of work is
        // for the whole task: a flood would spend it all, and timers would then never fire.
        while let Poll::Ready(Some(news)) = coop::unconstrained(beside.next()).poll_unpin(context) {
            match news {
                News::CallEnded => {}
                News::Idle => {
                    // A watch on the daemon's health would never end by itself.
                    beside.push(Either::Left(async { News::Closing }.boxed()));
                    beside.push(Either::Left(
                        time::sleep(STALL_TIMEOUT).map(|()| News::Over).boxed(),
                    ));
                }
                News::Closing => {
                    connection.graceful_shutdown();
                    context.waker().wake_by_ref();
                }
                News::Stalled => {
                    tracing::warn!("closing a connection that stalled in the middle of a message");
                    return Poll::Ready(());
                }
                News::Over => return Poll::Ready(()),
            }
        }
        if is_open { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

/// Returns once the peer has failed to answer a ping.
async fn keep_alive(pings: Option<PingPong>) {
    let mut pings = pings.expect("a new connection has its pings");
    loop {
        time::sleep(KEEP_ALIVE).await;
        if !matches!(time::timeout(KEEP_ALIVE, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_is_kept_for_as_long_as_it_answers_pings() {
        let (near, far) = tokio::io::duplex(4096);
        let (server, client) =
            tokio::join!(h2::server::handshake(near), h2::client::handshake(far));
        let (mut server, (_requests, mut client)) = (server.unwrap(), client.unwrap());
        let pinging = tokio::spawn(keep_alive(server.ping_pong()));
        tokio::spawn(async move { while server.accept().await.is_some() {} });

        assert!(time::timeout(10 * KEEP_ALIVE, &mut client).await.is_err());
        assert!(!pinging.is_finished());
        // The client is still connected, but is no longer run.
        assert!(time::timeout(3 * KEEP_ALIVE, pinging).await.is_ok());
    }
}
