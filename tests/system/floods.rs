//! Clients that stall, flood or send corrupt messages. They use bare HTTP/2, because a gRPC library
//! would not misbehave in these ways.

use std::cell::Cell;

use bytes::Bytes;
use epg_cache_proto::{
    BatchGetRequest, GetRequest, PipelineRequest, PipelineResponse, StatsRequest,
    pipeline_request::Request,
};
use h2::{
    SendStream,
    client::{ResponseFuture, SendRequest},
};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinHandle,
    time::timeout,
};

use crate::harness::*;

struct Connection {
    requests: SendRequest<Bytes>,
    /// This task ends when the daemon closes the connection.
    task: JoinHandle<()>,
}

impl Connection {
    async fn open(daemon: &Daemon) -> Self {
        let socket = TcpStream::connect(&daemon.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let (requests, connection) = h2::client::handshake(socket).await.unwrap();
        Self { requests, task: tokio::spawn(async { drop(connection.await) }) }
    }

    async fn call(
        &mut self,
        method: &str,
        body: Vec<u8>,
        ends_stream: bool,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let request = http::Request::post(format!("http://cache/epgcache.v1.Cache/{method}"));
        let request = request.header("content-type", "application/grpc").body(()).unwrap();
        std::future::poll_fn(|context| self.requests.poll_ready(context)).await.unwrap();
        let (response, mut stream) = self.requests.send_request(request, false).unwrap();
        // The daemon may have refused the call already.
        let _ = stream.send_data(body.into(), ends_stream);
        (response, stream)
    }
}

/// A gRPC frame whose header declares a length that may differ from that of `message`.
fn framed(declared_length: usize, message: &[u8]) -> Vec<u8> {
    [&[0], &(declared_length as u32).to_be_bytes()[..], message].concat()
}

fn encoded(message: &impl Message) -> Vec<u8> {
    framed(message.encoded_len(), &message.encode_to_vec())
}

async fn status_of(response: ResponseFuture) -> u32 {
    let (head, mut body) = response.await.unwrap().into_parts();
    while let Some(data) = body.data().await {
        body.flow_control().release_capacity(data.map_or(0, |chunk| chunk.len())).unwrap();
    }
    let headers = body.trailers().await.ok().flatten().unwrap_or(head.headers);
    headers["grpc-status"].to_str().unwrap().parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stall_are_cut_off_within_the_budget_while_others_are_served() {
    let daemon = Daemon::start_on_tcp("64M");
    let [_, well_behaved] = daemon.clients();
    well_behaved.put(&key("large"), pattern(8 << 20)).unwrap();
    well_behaved.put(&key("small"), pattern(60_000)).unwrap();
    let get = |params| Some(Request::Get(wire_get(params)));
    // If the daemon buffered all that these clients ask for, each of the first three would cost it
    // over a gigabyte.
    let stalls = [
        ("Get", encoded(&wire_get("large")), 200),
        ("Pipeline", encoded(&PipelineRequest { id: 1, request: get("small") }).repeat(500), 100),
        ("Put", framed(16 << 20, &pattern(100_000)), 200),
        ("Pipeline", vec![0, 0], 1),
    ];
    let (mut connections, mut streams) = (Vec::new(), Vec::new());
    for (method, body, count) in stalls {
        let mut connection = Connection::open(&daemon).await;
        for _ in 0..count {
            streams.push(connection.call(method, body.clone(), false).await);
        }
        connections.push(connection);
    }
    let mut silent = TcpStream::connect(&daemon.address).await.unwrap();
    silent.write_all(b"PRI * HT").await.unwrap();
    let mut idle = Connection::open(&daemon).await;
    let (unsent, _stream) = idle.call("Get", vec![], false).await;

    wait_until("the stalled connections to be closed", || {
        assert!(well_behaved.get(&key("small")) == Ok(Some(pattern(60_000))));
        connections.iter().all(|connection| connection.task.is_finished())
    });
    timeout(TIMEOUT, silent.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    assert_eq!(status_of(unsent).await, tonic::Code::DeadlineExceeded as u32);
    assert!(well_behaved.get(&key("large")) == Ok(Some(pattern(8 << 20))));
    assert!(daemon.peak_mib() < 256, "{} MiB", daemon.peak_mib());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_message_is_refused_while_the_budget_is_used_up_but_our_client_waits() {
    let daemon = Daemon::start_on_tcp("64M");
    let (client, mut stub, mut hogs) = (daemon.client(), daemon.stub().await, Vec::new());
    for _ in 0..2 {
        let mut connection = Connection::open(&daemon).await;
        hogs.push(connection.call("Put", framed(16 << 20, b"only the start"), false).await);
        assert_eq!(status_of(connection.call("Stats", framed(0, &[]), true).await.0).await, 0);
    }
    let ours = std::thread::spawn(move || client.put(&key("b"), pattern(6 << 20)));
    for _ in 0..2 {
        let refusal = stub.put(wire_put("a", pattern(6 << 20))).await.unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::ResourceExhausted);
    }
    stub.put(wire_put("a", pattern(1 << 20))).await.unwrap();
    drop(hogs);
    assert_eq!(ours.join().unwrap(), Ok(epg_cache_client::PutOutcome::Stored));
}

#[tokio::test]
async fn corrupt_requests_do_not_make_the_daemon_panic() {
    let mut daemon = Daemon::start_on_tcp("4M");
    let (mut connection, mut random) = (Connection::open(&daemon).await, StdRng::seed_from_u64(1));
    let ticket =
        daemon.stub().await.new_ticket(epg_cache_proto::NewTicketRequest {}).await.unwrap();
    let put = epg_cache_proto::PutRequest {
        ticket: ticket.into_inner().ticket,
        tags: vec!["t".into()],
        ..wire_put("a", "rows")
    };
    let seeds = [
        encoded(&put),
        encoded(&wire_get("a")),
        encoded(&PipelineRequest { id: 1, request: Some(Request::Put(put)) }),
    ];
    let mut statuses = std::collections::BTreeSet::new();
    for round in 0..2000 {
        let method =
            ["Get", "BatchGet", "Put", "Release", "Pipeline", "Invalidate", "Stats", "", "Get/x"]
                [round % 9];
        let mut body = seeds[random.random_range(0..3)].clone();
        for _ in 0..random.random_range(0..4) {
            let at = random.random_range(0..body.len());
            body[at] = random.random();
        }
        statuses.insert(status_of(connection.call(method, body, true).await.0).await);
    }
    assert_eq!(statuses, [0, 3, 12].into());

    let (mut browser, mut answer) =
        (TcpStream::connect(&daemon.address).await.unwrap(), String::new());
    browser.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
    browser.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("gRPC port"));
    assert!(daemon.process.is_running() && !daemon.process.log().contains("panic"));
}

#[tokio::test]
async fn thousands_of_small_requests_in_frames_of_their_own_are_all_answered() {
    let daemon = Daemon::start_on_tcp("4M");
    let mut connection = Connection::open(&daemon).await;
    let request = encoded(&PipelineRequest { id: 0, request: Some(Request::Get(wire_get(""))) });
    let (response, mut stream) = connection.call("Pipeline", request.clone(), false).await;
    for number in 1..20_000 {
        stream.send_data(request.clone().into(), number == 19_999).unwrap();
    }
    assert_eq!(status_of(response).await, 0);
    assert_eq!(
        daemon
            .stub()
            .await
            .stats(StatsRequest {})
            .await
            .unwrap()
            .into_inner()
            .total
            .unwrap()
            .misses,
        20_000
    );
}

#[tokio::test]
async fn flooding_streams_on_one_connection_starve_neither_each_other_nor_a_lease_waiter() {
    const FLOOD: usize = 60_000;
    let daemon = Daemon::start_on_tcp("4M");
    let leased = GetRequest { lease_ms: 60_000, wait_ms: 1, ..wire_get("a") };
    daemon.stub().await.get(leased.clone()).await.unwrap();
    let request = |id, get| encoded(&PipelineRequest { id, request: Some(Request::Get(get)) });
    let body = [request(1, leased), request(2, wire_get("")).repeat(FLOOD)].concat();
    let (mut connection, mut streams) = (Connection::open(&daemon).await, Vec::new());
    for _ in 0..3 {
        streams.push(connection.call("Pipeline", body.clone(), true).await);
    }
    let (counts, reads) = (&[const { Cell::new(0) }; 3], streams.into_iter().enumerate());
    // Each read returns how many answers every stream had received at the moment when its own
    // waiting request was answered.
    let reads = reads.map(async |(index, (response, _stream))| {
        let (mut body, mut bytes, mut seen) =
            (response.await.unwrap().into_body(), Vec::new(), None);
        while let Some(data) = body.data().await.transpose().unwrap() {
            body.flow_control().release_capacity(data.len()).unwrap();
            bytes.extend(data);
            let mut rest = &bytes[..];
            while let Some(([_, length @ ..], tail)) = rest.split_first_chunk::<5>()
                && let Some((message, tail)) =
                    tail.split_at_checked(u32::from_be_bytes(*length) as usize)
            {
                counts[index].update(|count| count + 1);
                if PipelineResponse::decode(message).unwrap().id == 1 {
                    seen = Some(counts.clone().map(Cell::into_inner));
                }
                rest = tail;
            }
            bytes = rest.to_vec();
        }
        seen.unwrap()
    });
    for seen in futures_util::future::join_all(reads).await {
        assert!(seen.iter().all(|&count| count < FLOOD / 2), "{seen:?}");
    }
}

#[tokio::test]
async fn concurrent_large_batches_do_not_deadlock_on_the_message_budget() {
    let daemon = Daemon::start_on_tcp("8M");
    let mut stub = daemon.stub().await;
    stub.put(wire_put("a", pattern(100_000))).await.unwrap();
    let keys: Vec<_> =
        [wire_key("a")].into_iter().chain(vec![wire_key(vec![0; 16_000]); 250]).flatten().collect();
    let calls = (0..12).map(|_| {
        let (mut stub, keys) = (stub.clone(), keys.clone());
        async move { stub.batch_get(BatchGetRequest { keys, lease_ms: 0 }).await }
    });
    for response in futures_util::future::join_all(calls).await {
        assert_eq!(response.unwrap().into_inner().results.len(), 251);
    }
}

/// By then a new daemon may own the address, and it would keep the entries that the caller believes
/// were invalidated.
#[tokio::test]
async fn a_stopping_daemon_confirms_no_invalidation() {
    let daemon = Daemon::start_on_tcp("4M");
    let mut connection = Connection::open(&daemon).await;
    let mut calls = Vec::new();
    for method in ["InvalidateAll", "Sync"] {
        calls.push(connection.call(method, vec![], false).await);
    }
    assert_eq!(status_of(connection.call("Stats", framed(0, &[]), true).await.0).await, 0);
    daemon.process.signal(Signal::TERM);
    wait_until("the address to be free", || std::net::TcpStream::connect(&daemon.address).is_err());
    for (response, mut stream) in calls {
        stream.send_data(framed(0, &[]).into(), true).unwrap();
        assert_eq!(status_of(response).await, tonic::Code::Unavailable as u32);
    }
}

#[tokio::test]
async fn what_is_not_plain_grpc_is_refused_in_the_standard_ways() {
    let daemon = Daemon::start_on_tcp("4M");
    let mut connection = Connection::open(&daemon).await;
    let (compressed, _stream) = connection.call("Get", vec![1, 0, 0, 0, 0], true).await;
    assert_eq!(compressed.await.unwrap().headers()["grpc-accept-encoding"], "identity");
    for kind in ["text/plain", "application/grpc-web"] {
        let probe = http::Request::get("http://cache/healthz").header("content-type", kind);
        let (response, _) =
            connection.requests.send_request(probe.body(()).unwrap(), true).unwrap();
        assert_eq!(response.await.unwrap().status(), 415);
    }
}
