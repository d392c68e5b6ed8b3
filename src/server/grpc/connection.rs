//! Recognises a connection's protocol, and runs it if that is HTTP/2. The connection and all its calls share one task, so a request is
//! read, handled and answered on one thread, with no queue in between.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use bytes::Bytes;
use epg_cache_cache::{Cause, Source};
use epg_cache_net as net;
use epg_cache_net::{Admission, Certificates, Protocol, STALL_TIMEOUT, Socket, Stream};
use epg_cache_proto::framing;
use futures_util::{FutureExt, StreamExt, future::Either, stream::FuturesUnordered};
use h2::{
    Ping, PingPong,
    server::{Builder, Connection},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    sync::watch,
    task::coop,
    time,
};

use super::{
    Server,
    authority::AuthorityFilter,
    caller::{Caller, MAX_OPEN_CALLS},
    calls::Calls,
    framed,
};
use crate::server::repoll::repoll_on_wake;

/// This is higher than the limit on open calls. A client silently queues calls beyond HTTP/2's
/// stream limit, so with a lower value it would never get the error about too many calls.
const MAX_STREAMS: u32 = 2 * MAX_OPEN_CALLS as u32;
const MAX_HEADER_BYTES: u32 = 16 << 10;
const STREAM_WINDOW_BYTES: u32 = 64 << 10;
/// `h2` counts each small unread frame as 256 bytes, and drops a connection when their total
/// reaches half of this window. One stream window full of the smallest requests stays below that,
/// but four do not.
const CONNECTION_WINDOW_BYTES: u32 = 64 * STREAM_WINDOW_BYTES;
/// A peer is pinged this often, and dropped if it takes as long to answer.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(20);

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const NOT_GRPC_RESPONSE: &[u8] =
    b"HTTP/1.1 505 HTTP Version Not Supported\r\nConnection: close\r\n\r\n\
    This is the gRPC port of epg-cache. Try `epg-cache stats`.\n";

type Http2Connection = Connection<AuthorityFilter<BufReader<Stream>>, Bytes>;

/// The result of a future that runs in the connection's task: a call, a timer or a watcher.
enum Event {
    CallEnded,
    /// Accept no new calls, and close once the open ones have ended.
    CloseGracefully,
    /// The client has reached its idle timeout.
    Idle,
    /// The client has held reserved memory for too long.
    Stalled,
    CloseNow,
}

pub async fn serve(server: Arc<Server>, socket: Socket, admission: Admission) {
    let shared = server.shared.clone();
    let reloads = shared.access.subscribe_to_reloads();
    let who = net::peer_name(&socket);
    let handshakes = async {
        let stream = shared.tls_handshake(socket, Protocol::Grpc).await?;
        let certificates = Certificates::of(&stream);
        Some((certificates, time::timeout(STALL_TIMEOUT, greet(stream)).await.ok()??))
    };
    let Some(Some((certificates, greeted))) =
        shared.shutdown.signal.run_until_cancelled(Box::pin(handshakes)).await
    else {
        return;
    };
    let cause = Cause { source: Source::Grpc, who };
    let budget = shared.budget.open();
    let caller = Arc::new(Caller::new(shared, cause, admission, certificates));
    let calls = &Calls { server, budget, caller };
    match greeted {
        Greeted::Http2(connection) => {
            Box::pin(repoll_on_wake(run(*connection, calls, reloads))).await
        }
        Greeted::Framed(stream) => Box::pin(framed::serve(stream, calls, reloads)).await,
    }
}

enum Greeted {
    Http2(Box<Http2Connection>),
    /// The preface has been read.
    Framed(Stream),
}

async fn greet(socket: Stream) -> Option<Greeted> {
    let is_unix = matches!(socket, Stream::Left(Socket::Right(_)));
    // The buffer is only for peeking at the first bytes. Larger reads bypass it.
    let mut socket = BufReader::with_capacity(HTTP2_PREFACE.len(), socket);
    let first_bytes = socket.fill_buf().await.ok()?;
    if HTTP2_PREFACE.starts_with(first_bytes) {
        return http2_handshake(socket, is_unix).await.map(Box::new).map(Greeted::Http2);
    }
    if framing::PREFACE.starts_with(first_bytes) {
        // A second read through the buffer could take bytes from after the preface.
        let mut rest = vec![0; framing::PREFACE.len() - first_bytes.len()];
        socket.get_mut().read_exact(&mut rest).await.ok()?;
        if framing::PREFACE.ends_with(&rest) {
            return Some(Greeted::Framed(socket.into_inner()));
        }
    }
    socket.write_all(NOT_GRPC_RESPONSE).await.ok()?;
    socket.shutdown().await.ok()?;
    // Closing with unread input would reset the connection, and the client could lose the response.
    let _ = time::timeout(STALL_TIMEOUT / 10, tokio::io::copy(&mut socket, &mut tokio::io::sink()))
        .await;
    None
}

async fn http2_handshake(socket: BufReader<Stream>, is_unix: bool) -> Option<Http2Connection> {
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        // After a pause, many calls reach their deadlines and are reset together. By default, `h2`
        // treats more than 20 such resets as an attack.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEADER_BYTES)
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .handshake(AuthorityFilter::new(socket, is_unix));
    handshake.await.inspect_err(|error| tracing::debug!(?error, "a handshake failed")).ok()
}

async fn run(mut connection: Http2Connection, calls: &Calls, reloads: watch::Receiver<()>) {
    let pings = connection.ping_pong();
    let shutdown = &calls.server.shared.shutdown;
    // `FuturesUnordered` polls each future only when that future has been woken.
    let mut events = FuturesUnordered::from_iter([
        Either::Left(shutdown.signal.cancelled().map(|()| Event::CloseGracefully).boxed()),
        Either::Left(calls.budget.overdue().map(|()| Event::Stalled).boxed()),
        Either::Left(keep_alive(pings).map(|()| Event::CloseNow).boxed()),
        Either::Left(calls.caller.revoked(reloads).map(|()| Event::CloseNow).boxed()),
        Either::Left(calls.caller.idle().map(|()| Event::Idle).boxed()),
    ]);
    poll_fn(|context| {
        let is_open = loop {
            match connection.poll_accept(context) {
                Poll::Pending => break true,
                Poll::Ready(Some(Ok((request, respond)))) => {
                    events.push(Either::Right(
                        super::route(calls, request, respond).map(|()| Event::CallEnded),
                    ));
                }
                Poll::Ready(Some(Err(error))) => {
                    tracing::debug!(?error, "a connection broke");
                    break false;
                }
                Poll::Ready(None) => break false,
            }
        };
        // Poll the calls even if the connection has closed, because requests may have arrived
        // together with the close. `unconstrained` is needed because Tokio's cooperative budget is
        // for the whole task: a flood of requests would use it up, and the timers would never fire.
        while let Poll::Ready(Some(event)) = coop::unconstrained(events.next()).poll_unpin(context)
        {
            match event {
                Event::CallEnded => {}
                Event::Idle => {
                    // Close gracefully first, and by force after a timeout, because a health
                    // `Watch` stream never ends by itself.
                    events.push(Either::Left(async { Event::CloseGracefully }.boxed()));
                    events.push(Either::Left(
                        time::sleep(STALL_TIMEOUT).map(|()| Event::CloseNow).boxed(),
                    ));
                }
                Event::CloseGracefully => {
                    connection.graceful_shutdown();
                    context.waker().wake_by_ref();
                }
                Event::Stalled => {
                    tracing::warn!("closing a connection that stalled in the middle of a message");
                    return Poll::Ready(());
                }
                Event::CloseNow => return Poll::Ready(()),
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
        time::sleep(KEEP_ALIVE_INTERVAL).await;
        if !matches!(
            time::timeout(KEEP_ALIVE_INTERVAL, pings.ping(Ping::opaque())).await,
            Ok(Ok(_))
        ) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_is_kept_for_as_long_as_it_answers_pings() {
        let (server_io, client_io) = tokio::io::duplex(4096);
        let (server, client) =
            tokio::join!(h2::server::handshake(server_io), h2::client::handshake(client_io));
        let (mut server, (_requests, mut client)) = (server.unwrap(), client.unwrap());
        let pinging = tokio::spawn(keep_alive(server.ping_pong()));
        tokio::spawn(async move { while server.accept().await.is_some() {} });

        assert!(time::timeout(10 * KEEP_ALIVE_INTERVAL, &mut client).await.is_err());
        assert!(!pinging.is_finished());
        // The client is still connected, but is no longer polled, so it answers no pings.
        assert!(time::timeout(3 * KEEP_ALIVE_INTERVAL, pinging).await.is_ok());
    }
}
