//! A caller that exceeds one of the daemon's limits gets an error at once, and other callers are
//! still served.

use std::{
    io::{Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
};

use epg_cache_client::{Client, Status};
use epg_cache_proto::{
    GetRequest, NewTicketRequest, PipelineRequest, pipeline_request::Request,
    pipeline_response::Response,
};
use futures_util::{StreamExt, stream};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::time::timeout;
use tonic::Code;

use crate::harness::*;

fn waiting_get() -> GetRequest {
    GetRequest { lease_ms: 60_000, wait_ms: 60_000, ..wire_get("a") }
}

fn memcached_port(daemon: &mut Daemon) -> TcpStream {
    let socket = TcpStream::connect(daemon.process.wait_for_line("protocol on ")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT / 2)).unwrap();
    socket
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_told_so_and_gets_in_when_another_has_gone() {
    let mut daemon = Daemon::start_with("4M", &["--max-connections=1", "--memcached=127.0.0.1:0"]);
    let first = daemon.client();
    let refusal = daemon.stub().await.get(wire_get("a")).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    let second = Client::connect_with(&daemon.address, long_timeouts()).await.unwrap();
    assert!(second.status().to_string().contains("--max-connections"));
    assert_eq!(second.get(&key("a")).await, Ok(None));
    first.put(&key("a"), "rows").unwrap();
    drop(first);
    wait_until("a free connection slot", || second.status() == Status::Direct);

    let (_first, mut answer) = (memcached_port(&mut daemon), String::new());
    memcached_port(&mut daemon).read_to_string(&mut answer).unwrap();
    assert_eq!(answer, "SERVER_ERROR too many open connections\r\n");
}

#[tokio::test]
async fn a_call_past_a_connections_limit_is_refused_and_not_queued() {
    let daemon = Daemon::start("4M");
    let (mut stub, mut open) = (daemon.stub().await, Vec::new());
    for _ in 0..256 {
        open.push(stub.pipeline(stream::pending()).await.unwrap());
    }
    let refusal = timeout(TIMEOUT, stub.get(wire_get("a"))).await.unwrap().unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    daemon.stub().await.get(wire_get("a")).await.unwrap();
}

#[tokio::test]
async fn a_wait_past_the_limit_is_refused_and_those_before_it_get_the_value() {
    const WAITERS: u64 = 8192;
    let daemon = Daemon::start("4M");
    let mut stub = daemon.stub().await;
    stub.get(waiting_get()).await.unwrap();
    let request = |id| PipelineRequest { id, request: Some(Request::Get(waiting_get())) };
    let requests = stream::iter(0..=WAITERS).map(request).chain(stream::pending());
    let mut answers = stub.pipeline(requests).await.unwrap().into_inner();
    let first = answers.message().await.unwrap().unwrap();
    let is_refusal = |response| matches!(response, Some(Response::Failure(failure)) if failure.code == Code::ResourceExhausted as i32);
    assert!(first.id == WAITERS && is_refusal(first.response));

    stub.put(wire_put("a", "rows")).await.unwrap();
    let is_hit = |response: &Response| format!("{response:?}").contains("rows");
    assert!(
        answers
            .take(WAITERS as usize)
            .all(async |answer| is_hit(&answer.unwrap().response.unwrap()))
            .await
    );
    stub.get(waiting_get()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_are_closed_and_a_client_with_its_stream_is_kept() {
    let mut daemon = Daemon::start_with("4M", &["--idle-timeout=500ms", "--memcached=127.0.0.1:0"]);
    let client = daemon.client();
    let socket = tokio::net::UnixStream::connect(&daemon.address["unix:".len()..]).await.unwrap();
    let (_requests, idle) = h2::client::handshake(socket).await.unwrap();
    let mut stub = daemon.stub().await;
    let mut stream = stub.pipeline(stream::pending()).await.unwrap().into_inner();

    // The connection must close well before a keep-alive timeout could close it.
    let _ = timeout(TIMEOUT / 2, idle).await.unwrap();
    assert_eq!(memcached_port(&mut daemon).read(&mut [0]).unwrap(), 0);
    assert!(timeout(MOMENT, stream.message()).await.is_err());
    assert_eq!(client.status(), Status::Direct);
    stub.new_ticket(NewTicketRequest {}).await.unwrap();
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let mut daemon = Daemon::start("4M");
    let [_, client] = daemon.clients();
    let low_limit = Rlimit { current: Some(40), maximum: Some(40) };
    prlimit(Pid::from_raw(daemon.process.id() as i32), Resource::Nofile, low_limit).unwrap();
    let connect = |_| {
        let mut socket = UnixStream::connect(&daemon.address["unix:".len()..]).unwrap();
        socket.write_all(b"PRI").unwrap();
        socket
    };
    let connections: Vec<_> = (0..100).map(connect).collect();
    assert!(daemon.process.wait_for_line("away: ").contains("Too many open files"));
    client.put(&key("a"), "rows").unwrap();
    drop(connections);
    assert_eq!(daemon.client().get(&key("a")).unwrap().unwrap(), b"rows");
}
