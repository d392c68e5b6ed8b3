//! Clients that send too much, too little, or the wrong protocol.

use std::{io::Write, net::Shutdown};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

#[test]
fn another_protocol_gets_a_prompt_error_and_the_log_says_what_to_change() {
    let mut port = MemcachedPort::start("8M", &[]);
    port.connect().set("a", "1");
    let binary_get = [&[0x80, 0, 0, 1][..], &[0; 7], &[1, 9, 8, 7, 6], &[0; 8], b"a"].concat();
    for (request, start, advice) in [
        (&binary_get[..], &[0x81, 0, 0, 0, 0, 0, 0, 0x83][..], "memcached.sess_binary_protocol"),
        (b"ms a 9\r\nflush_all\r\n", b"CLIENT_ERROR meta", "classic text protocol"),
        (b"POST / HTTP/1.1\r\n\r\nflush_all\r\n", b"CLIENT_ERROR", "not HTTP"),
    ] {
        for _ in 0..3 {
            let mut client = port.connect();
            client.send(request);
            let answer = client.read_until_closed();
            assert!(answer.starts_with(start) && String::from_utf8_lossy(&answer).contains(advice));
        }
        port.daemon.process.wait_for_line(advice);
        assert!(port.daemon.process.log().matches(advice).count() < 3);
    }
    assert!(port.connect().get("a").is_some());
}

#[test]
fn a_value_over_the_limit_is_skipped_and_a_set_of_it_deletes_the_old_value() {
    const LIMIT: usize = 1 << 20;
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, commands) = (port.connect(), b"flush_all\r\n".repeat(LIMIT / 11 + 1));
    backend.set("bystander", "1");
    backend.set("a", pattern(LIMIT - 1));
    assert_eq!(backend.store("append", "a", "12"), "NOT_STORED");
    assert_eq!(backend.store("append", "a", "1"), "STORED");
    for verb in ["add", "replace", "append", "set"] {
        let answer = backend.store(verb, "a", &commands[..=LIMIT]);
        assert_eq!(answer, "SERVER_ERROR object too large for cache");
        assert_eq!(backend.get("a").map(|value| value.len()), (verb != "set").then_some(LIMIT));
    }
    assert!(backend.get("bystander").is_some());
    assert!(port.daemon.process.log().contains("--max-value"));
}

#[test]
fn endless_lines_and_stalled_clients_are_cut_off_in_fixed_memory_while_others_are_served() {
    let port = MemcachedPort::start("64M", &[]);
    let (mut well_behaved, mut idle) = (port.connect(), port.connect());
    well_behaved.set("small", pattern(60_000));
    well_behaved.set("large", pattern(8 << 20));
    let filler = [b" key".repeat(1 << 14), b"get small small\r\n".repeat(1 << 12)];
    let stalled = thread::scope(|scope| {
        let flood = |start: &'static str, filler: &[u8], times: usize| {
            let mut client = port.connect();
            client.send(start);
            let is_cut = (0..times).any(|_| client.0.get_mut().write_all(filler).is_err());
            assert!(is_cut || times < 1000, "{start:?} went on and on");
            client
        };
        let mut floods = Vec::new();
        for _ in 0..8 {
            for (start, filler, times) in [
                ("get", &filler[0], 16_000),
                ("set", &filler[0], 16_000),
                ("", &filler[1], 16_000),
                ("get half a li", &filler[0], 0),
                ("set half 0 0 4000000\r\n", &filler[0], 60),
                ("set half 0 0 2000000000\r\n", &filler[0], 500),
            ] {
                floods.push(scope.spawn(move || flood(start, filler, times)));
            }
        }
        floods.push(scope.spawn(move || flood("get large large large\r\n", b"", 0)));
        assert!(well_behaved.get("small").unwrap() == pattern(60_000));
        Vec::from_iter(floods.into_iter().map(|thread| thread.join().unwrap()))
    });
    wait_until("the stalled to be cut off", || well_behaved.stat("curr_connections") == "2");
    drop(stalled);
    assert!(idle.get("large").unwrap() == pattern(8 << 20));
    assert_eq!(idle.get("half"), None);
    // Allow 64 MiB each for the segment, the message budget that these clients draw on, and the
    // program itself.
    assert!(port.daemon.peak_mib() < 64 + 64 + 64, "{} MiB", port.daemon.peak_mib());
}

#[test]
fn damaged_commands_harm_nothing() {
    let port = MemcachedPort::start("8M", &[]);
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..3000 {
        let mut bytes =
            Vec::from_iter((0..8).flat_map(|_| differential::command(&mut random, false)));
        for _ in 0..random.random_range(1..6) {
            let [at, from] = [(); 2].map(|()| random.random_range(0..bytes.len()));
            match random.random_range(0..4) {
                0 => bytes[at] = random.random(),
                1 => drop(bytes.remove(at)),
                2 => drop(bytes.splice(at..at, *b"99999999999")),
                _ => bytes.insert(at, bytes[from]),
            }
        }
        let mut client = port.connect();
        client.send(bytes);
        client.0.get_mut().shutdown(Shutdown::Write).unwrap();
        client.read_until_closed();
    }
    assert!(port.connect().ask("version").starts_with("VERSION 1.6."));
    assert!(!port.daemon.process.log().contains("panicked"));
}
