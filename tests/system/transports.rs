//! Our client makes the same calls over plain frames, with or without TLS, and over gRPC where an
//! older daemon or a proxy leaves it no choice.

use std::{
    fs,
    io::{self, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::Command,
    sync::{
        Barrier,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use epg_cache_client::{Key, Options, PutOutcome, Status, Values, blocking::Client};
use epg_cache_testkit::free_port;
use futures_util::future::try_join_all;
use tempfile::TempDir;

use crate::harness::*;

/// Connects with direct reads off, and returns whether the client has fallen back to gRPC.
fn connect_remotely(address: &str, options: Options) -> (Client, bool) {
    let client = Client::connect_with(address, options.direct(false)).unwrap();
    let reason = wait_for("a connection", || match client.status() {
        Status::Remote(reason) => Some(reason),
        _ => None,
    });
    (client, reason.contains("calls use gRPC"))
}

/// Makes every kind of call, from threads that share the client.
fn exercise(client: &Client) {
    let sizes = [0, 1, 5000, 100_000, 200_000, 3_500_000];
    let keys = sizes.map(|bytes| key(&bytes.to_string()));
    for (key, bytes) in keys.iter().zip(sizes) {
        assert_eq!(client.put(key, pattern(bytes)), Ok(PutOutcome::Stored));
    }
    assert!(client.get_batch(&keys).unwrap() == sizes.map(|bytes| Some(pattern(bytes))));

    let (loads, start) = (&AtomicUsize::new(0), &Barrier::new(4));
    let load_all = || {
        for number in 0..100 {
            start.wait();
            let load = || {
                loads.fetch_add(1, Relaxed);
                loaded(pattern(number))
            };
            assert_eq!(
                client.get_or_load(&Key::new(3, number as u32, ""), load),
                Ok(pattern(number))
            );
        }
    };
    assert_no_timeout(|| thread::scope(|scope| _ = [(); 4].map(|()| scope.spawn(load_all))));
    assert_eq!(loads.load(Relaxed), 100);
    client.invalidate_all().unwrap();
    assert_eq!(client.get(&keys[1]), Ok(None));
}

/// A daemon with TLS, its address, and the options that trust it.
fn daemon_with_tls() -> (Daemon, String, Options, TempDir) {
    let (folder, address) = (TempDir::new().unwrap(), format!("localhost:{}", free_port()));
    let [ca, certificate, key] = certificates("daemon").map(|(name, pem)| {
        fs::write(folder.path().join(&name), pem).unwrap();
        folder.path().join(name).display().to_string()
    });
    let flags = ["--listen", &address, "--tls-cert", &certificate, "--tls-key", &key];
    (Daemon::start_with("64M", &flags), address, long_timeouts().ca_file(ca), folder)
}

#[test]
fn a_client_uses_frames_on_every_kind_of_address() {
    let (plain, (secure, tls_address, tls, _files)) =
        (Daemon::start_on_tcp("64M"), daemon_with_tls());
    let unix = format!("unix:{}/cache.sock", secure.folder.path().display());
    for (address, options) in
        [(&plain.address, long_timeouts()), (&unix, long_timeouts()), (&tls_address, tls)]
    {
        let (client, uses_grpc) = connect_remotely(address, options);
        assert!(!uses_grpc, "{address}");
        exercise(&client);
    }
}

#[tokio::test]
async fn more_puts_than_the_socket_holds_arrive_in_order() {
    let (daemon, tls_address, tls, _files) = daemon_with_tls();
    let unix = format!("unix:{}/cache.sock", daemon.folder.path().display());
    for (address, options) in [(unix, long_timeouts()), (tls_address, tls)] {
        let client = epg_cache_client::Client::connect_with(&address, options).await.unwrap();
        let key = key("a");
        let puts = (0..200).map(|number| client.put(&key, pattern(100_000 + number)));
        // Tokio's budget would otherwise let later puts overtake earlier ones before they are sent.
        tokio::task::coop::unconstrained(try_join_all(puts)).await.unwrap();
        assert!(client.get(&key).await == Ok(Some(pattern(100_199))));
    }
}

#[test]
#[ignore = "needs the first release"]
fn with_first_release_as_the_daemon_a_client_uses_grpc() {
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/target/first-release/debug/epg-cache");
    let mut daemon = Daemon::start_program(program, "64M", &[]);
    let (client, uses_grpc) = connect_remotely(&daemon.address, long_timeouts());
    assert!(uses_grpc);
    exercise(&client);
    daemon.kill_and_restart("64M");
    let with_frames = Status::Remote("direct reads are off in this client".into());
    wait_until("frames after the upgrade", || client.status() == with_frames);
}

#[test]
#[ignore = "needs nginx"]
fn through_a_grpc_proxy_a_client_uses_grpc() {
    let (daemon, folder) = (Daemon::start_on_tcp("64M"), TempDir::new().unwrap());
    let (proxy, upstream) = (format!("127.0.0.1:{}", free_port()), &daemon.address);
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{ access_log off; client_max_body_size 0; {}
            server {{ listen {proxy} http2; location / {{ grpc_pass {upstream}; }} }} }}",
        paths.concat()
    );
    fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.env("PATH", "/usr/sbin:/usr/bin").args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
    let _nginx = Process::spawn(nginx.arg(folder.path()));
    let (client, uses_grpc) = connect_remotely(&proxy, long_timeouts());
    assert!(uses_grpc);
    exercise(&client);
}

/// Starts a proxy that passes HTTP/2 on, and gives any other connection to `refuse`. It ends after a
/// few connections, or with the process.
fn strict_proxy(upstream: String, refuse: fn(TcpStream)) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let relay = move |client: TcpStream, upstream: String| {
        let mut first = [0];
        if client.peek(&mut first).is_err() || first != *b"P" {
            return refuse(client);
        }
        let server = TcpStream::connect(upstream).unwrap();
        let forward = |mut from: &TcpStream, mut to: &TcpStream| {
            let _ =
                (to.set_nodelay(true), io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both));
        };
        thread::scope(|scope| {
            scope.spawn(|| forward(&client, &server));
            forward(&server, &client);
        });
    };
    thread::spawn(move || {
        for client in listener.incoming().take(50).flatten() {
            let upstream = upstream.clone();
            thread::spawn(move || relay(client, upstream));
        }
    });
    address
}

#[test]
fn a_proxy_may_refuse_frames_by_an_error_by_hanging_up_or_by_silence() {
    let daemon = Daemon::start_on_tcp("8M");
    let stay_silent = |mut client: TcpStream| _ = io::copy(&mut client, &mut io::sink());
    let answer_briefly = |mut client: TcpStream| {
        let _ = (client.write_all(b"no"), io::copy(&mut client, &mut io::sink()));
    };
    for refuse in [answer_briefly, drop, stay_silent] {
        let proxy = strict_proxy(daemon.address.clone(), refuse);
        let (client, uses_grpc) = connect_remotely(&proxy, long_timeouts().timeout(10 * MOMENT));
        assert!(uses_grpc);
        assert_eq!(client.put(&key("a"), "1"), Ok(PutOutcome::Stored));
    }
}

/// How often the client's background thread has gone to sleep.
fn background_sleeps() -> u64 {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let mut statuses = threads.flat_map(|thread| fs::read_to_string(thread.path().join("status")));
    let status = statuses.find(|status| status.starts_with("Name:\tepg-cache\n")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    line.unwrap().trim().parse().unwrap()
}

#[test]
fn a_lone_blocking_caller_reads_its_own_responses() {
    const CALLS: u64 = 2000;
    let Some(address) = worker_address() else {
        let daemon = Daemon::start("8M");
        let mut worker = daemon.worker();
        return assert!(worker.wait().success(), "{}", worker.log());
    };
    let (client, before) = (connect(&address, false), background_sleeps());
    (0..CALLS).for_each(|_| assert_eq!(client.get(&key("a")), Ok(None)));
    let sleeps = background_sleeps() - before;
    assert!(sleeps < CALLS / 2, "{sleeps} hand-overs");
}

#[test]
fn a_client_notices_the_daemons_end_after_a_caller_has_read() {
    let mut daemon = Daemon::start("8M");
    let client = daemon.client();
    client.put(&key("a"), "1").unwrap();
    daemon.process.kill();
    let is_unavailable = || matches!(client.status(), Status::Unavailable(_));
    let start = std::time::Instant::now();
    wait_until("the end", is_unavailable);
    assert!(
        start.elapsed() < epg_cache_proto::framing::KEEP_ALIVE / 2,
        "only a ping has found out"
    );
}

#[test]
fn a_reused_buffer_holds_exactly_the_latest_batch() {
    let daemon = Daemon::start("64M");
    let sizes =
        Vec::from_iter((0..40).map(|number| (number % 3 != 1).then_some(number * number * 70)));
    let keys = Vec::from_iter((0..sizes.len()).map(|number| key(&number.to_string())));
    let expected = Vec::from_iter(sizes.iter().map(|bytes| bytes.map(pattern)));
    let mut values = Values::new();
    for client in daemon.clients() {
        for (key, value) in keys.iter().zip(&expected) {
            value.iter().for_each(|value| _ = client.put(key, &value[..]).unwrap());
        }
        for range in [0..40, 1..3, 5..5, 20..40] {
            client.get_batch_into(&keys[range.clone()], &mut values).unwrap();
            assert!(values.iter().eq(expected[range.clone()].iter().map(Option::as_deref)));
            assert_eq!(values.get(range.len()), None);
        }
        let too_long = [keys[0].clone(), key(&"x".repeat(20_000))];
        assert!(client.get_batch_into(&too_long, &mut values).is_err());
        assert!(values.iter().eq([None, None]));
    }
    let total = daemon.client().stats().unwrap().total;
    assert_eq!((total.hits, total.direct_hits, total.misses), (84, 42, 40));
}
