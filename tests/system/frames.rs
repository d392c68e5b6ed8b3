//! The plain framing on the gRPC port, from a bare socket.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    thread,
};

use epg_cache_proto::{
    AttachResponse, Failure, GetRequest, Lease, PipelineRequest, PipelineResponse,
    framing::{self, Kind, PREFACE, PREFIX_BYTES},
    get_response,
    pipeline_request::Request,
    pipeline_response::Response,
};
use prost::Message;
use tempfile::NamedTempFile;
use tonic::Code;

use crate::harness::*;

struct Peer(UnixStream);

fn hello(authorization: &[u8]) -> Vec<u8> {
    [&PREFACE[..], &framing::prefix(Kind::Message, authorization.len()), authorization].concat()
}

fn frame(id: u64, request: Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    framing::write(Kind::Message, &PipelineRequest { id, request: Some(request) }, &mut bytes);
    bytes
}

fn get_with_lease(id: u64) -> Vec<u8> {
    frame(id, Request::Get(GetRequest { lease_ms: 60_000, wait_ms: 60_000, ..wire_get("a") }))
}

impl Peer {
    fn connect(daemon: &Daemon) -> Self {
        let socket = UnixStream::connect(daemon.address.trim_start_matches("unix:")).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(socket)
    }

    fn greet(daemon: &Daemon, first_bytes: &[u8]) -> Result<Self, Failure> {
        let mut peer = Self::connect(daemon);
        peer.send(first_bytes);
        peer.read_welcome().map(|_| peer)
    }

    fn open(daemon: &Daemon) -> Self {
        Self::greet(daemon, &hello(b"")).unwrap()
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn read_welcome(&mut self) -> Result<AttachResponse, Failure> {
        assert_eq!(self.read_bytes(PREFACE.len()), PREFACE);
        self.read()
    }

    fn read<M: Message + Default>(&mut self) -> Result<M, Failure> {
        let prefix = self.read_bytes(PREFIX_BYTES).try_into().unwrap();
        let (kind, length) = framing::parse_prefix(prefix, usize::MAX).unwrap();
        let contents = self.read_bytes(length);
        match kind {
            Kind::Message => Ok(M::decode(&contents[..]).unwrap()),
            Kind::Status => Err(Failure::decode(&contents[..]).unwrap()),
        }
    }

    fn read_get(&mut self) -> (u64, get_response::Result) {
        match self.read().unwrap() {
            PipelineResponse { id, response: Some(Response::Get(get)) } => {
                (id, get.result.unwrap())
            }
            other => panic!("{other:?}"),
        }
    }

    fn read_lease(&mut self) -> (u64, Lease) {
        let (id, get_response::Result::Miss(miss)) = self.read_get() else { panic!("no miss") };
        (id, miss.lease())
    }

    fn assert_closed(mut self) {
        assert_eq!(self.0.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn requests_are_answered_however_their_bytes_are_split() {
    let daemon = Daemon::start("8M");
    let put = frame(1, Request::Put(wire_put("a", pattern(300))));
    let bytes = [hello(b""), put, frame(2, Request::Get(wire_get("a")))].concat();
    for part_bytes in [1, 3, 23, 25, bytes.len()] {
        let mut peer = Peer::connect(&daemon);
        for part in bytes.chunks(part_bytes) {
            peer.send(part);
            thread::sleep(MOMENT / 200);
        }
        assert!(peer.read_welcome().unwrap().segment_name.starts_with("epg-cache-"));
        assert_eq!(peer.read::<PipelineResponse>().unwrap().id, 1);
        let (2, get_response::Result::Hit(hit)) = peer.read_get() else { panic!("no hit") };
        assert_eq!(hit.value, pattern(300));
    }
}

#[test]
fn a_bad_frame_ends_the_connection_with_its_cause_after_the_earlier_answers() {
    let daemon = Daemon::start("8M");
    let many_keys = [&[0x1a, 0xc0, 0xb8, 0x02][..], &b"\x0a\0".repeat(20_000)].concat();
    let many_keys = [&framing::prefix(Kind::Message, many_keys.len())[..], &many_keys].concat();
    for (bytes, cause) in [
        (&b"\x01\0\0\0\0"[..], "of the kind 1"),
        (b"\x80\0\0\0\0", "of the kind 128"),
        (b"\0\xff\xff\xff\xff", "the message is 4294967295 bytes"),
        (b"\0\0\0\0\x02\xff\xff", "does not follow cache.proto"),
        (&many_keys, "fields"),
    ] {
        let mut peer = Peer::open(&daemon);
        peer.send(&[&get_with_lease(1), bytes].concat());
        // The last connection's lease has ended with it.
        assert_eq!(peer.read_lease(), (1, Lease::Granted));
        let failure = peer.read::<PipelineResponse>().unwrap_err();
        assert!(failure.message.contains(cause), "{failure:?}");
        assert_eq!(Code::from(failure.code), Code::InvalidArgument);
        peer.assert_closed();
    }
}

#[test]
fn another_version_of_the_framing_is_answered_as_an_older_daemon_would() {
    let daemon = Daemon::start("8M");
    let mut peer = Peer::connect(&daemon);
    peer.send(text(PREFACE).replace("/1", "/2").as_bytes());
    assert_eq!(peer.read_bytes(12), b"HTTP/1.1 505");
}

#[test]
fn a_wait_holds_up_no_later_request_and_takes_over_from_a_holder_that_disconnects() {
    let daemon = Daemon::start("8M");
    let [mut holder, mut waiter] = [(); 2].map(|()| Peer::open(&daemon));
    holder.send(&get_with_lease(1));
    assert_eq!(holder.read_lease(), (1, Lease::Granted));
    waiter.send(&[get_with_lease(2), frame(3, Request::Get(wire_get("b")))].concat());
    assert_eq!(waiter.read_lease(), (3, Lease::Unspecified));
    drop(holder);
    assert_eq!(assert_no_timeout(|| waiter.read_lease()), (2, Lease::Granted));
}

#[test]
fn puts_that_a_client_has_left_behind_are_stored() {
    let daemon = Daemon::start("8M");
    let mut peer = Peer::open(&daemon);
    let put = |name, value| frame(1, Request::Put(wire_put(name, value)));
    daemon.process.freeze();
    // The daemon answers the first put, to nobody, before it has read the last.
    peer.send(&[put("a", pattern(10)), put("b", pattern(60_000)), put("c", pattern(20))].concat());
    drop(peer);
    daemon.process.signal(Signal::CONT);
    let client = daemon.client();
    wait_until("the last put", || client.get(&key("c")) == Ok(Some(pattern(20))));
}

#[test]
fn a_stop_answers_the_waiting_requests_and_then_says_so() {
    // Their answers take more than a connection's allowance.
    const WAITS: usize = 4000;
    let daemon = Daemon::start("8M");
    let mut peer = Peer::open(&daemon);
    let last = frame(3, Request::Get(wire_get("b")));
    peer.send(&[get_with_lease(1), get_with_lease(2).repeat(WAITS), last].concat());
    assert_eq!([peer.read_lease().0, peer.read_lease().0], [1, 3]);
    daemon.process.signal(Signal::TERM);
    (0..WAITS).for_each(|_| assert_eq!(peer.read_lease(), (2, Lease::Unavailable)));
    let failure = peer.read::<PipelineResponse>().unwrap_err();
    assert_eq!(
        (failure.code.into(), &*failure.message),
        (Code::Unavailable, "the daemon is stopping")
    );
}

#[test]
fn only_a_backends_token_opens_a_connection_and_only_until_it_is_revoked() {
    let [backend, job] = [(); 2].map(|()| NamedTempFile::new().unwrap());
    let write_token = |file: &NamedTempFile, letter: &str| {
        std::fs::write(file, letter.repeat(32)).unwrap();
        format!("Bearer {}", letter.repeat(32))
    };
    let (valid, of_job) = (write_token(&backend, "a"), write_token(&job, "b"));
    let flags = [("backend", &backend), ("sync", &job)]
        .map(|(role, file)| format!("--{role}-token-file={}", file.path().display()));
    let daemon = Daemon::start_with("8M", &[&flags[0], &flags[1]]);
    for (authorization, code) in [
        ("", Code::Unauthenticated),
        ("Bearer other", Code::Unauthenticated),
        ("Bearer \n", Code::Unauthenticated),
        (&of_job, Code::PermissionDenied),
        (&"x".repeat(20_000), Code::InvalidArgument),
    ] {
        let put = frame(1, Request::Put(wire_put("a", "1")));
        let refused = Peer::greet(&daemon, &[hello(authorization.as_bytes()), put].concat());
        assert_eq!(refused.err().map(|failure| failure.code.into()), Some(code));
    }
    let mut peer = Peer::greet(&daemon, &hello(valid.as_bytes())).unwrap();
    peer.send(&get_with_lease(1));
    assert_eq!(peer.read_lease(), (1, Lease::Granted));
    write_token(&backend, "c");
    daemon.process.signal(Signal::HUP);
    assert_no_timeout(|| peer.assert_closed());
}

#[test]
fn clients_that_stall_or_never_read_are_dropped_and_take_little_memory() {
    let daemon = Daemon::start("8M");
    let client = connect(&daemon.address, false);
    client.put(&key("a"), pattern(60_000)).unwrap();
    let before = daemon.peak_mib();
    let mut silent = Peer::connect(&daemon);
    silent.send(PREFACE);
    let [mut in_prefix, mut in_message, mut deaf] = [(); 3].map(|()| Peer::open(&daemon));
    in_prefix.send(b"\0\0");
    in_message.send(b"\0\0\x10\0\0a");
    // The answers would take 6 GB.
    let requests = frame(1, Request::Get(wire_get("a"))).repeat(100_000);
    assert!(deaf.0.write_all(&requests).is_err());
    assert_eq!(silent.read_bytes(PREFACE.len()), PREFACE);
    [silent, in_prefix, in_message].into_iter().for_each(Peer::assert_closed);
    assert!(daemon.peak_mib() < before + 16);
    // This client has been idle for longer than its keep-alive interval.
    assert_eq!(client.get(&key("a")), Ok(Some(pattern(60_000))));
}
