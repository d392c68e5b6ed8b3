//! The memcached port, tested with raw protocol bytes. Tests with real memcached clients are in
//! `tests/languages`.
//!
//! - `port`: starts a daemon with the port open, and connects to it.
//! - `differential`: compares our answers with those of a real memcached.
//! - `limits`: clients that send too much, too little, or the wrong protocol.
//! - `suspended`: stores while a feed is unavailable or the daemon is frozen.
//! - `tickets`: the tickets that the daemon keeps for each connection's misses.

mod differential;
mod limits;
mod port;
mod suspended;
mod tickets;

use std::{
    thread,
    time::{Duration, Instant},
};

use epg_cache_client::{Entry, Invalidation, Key};

pub use self::port::{Connection, MemcachedPort};
use crate::harness::*;

#[test]
fn rules_give_keys_their_function_their_labels_and_their_statistics() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, admin) = (port.connect(), port.daemon.client());
    let keys = [("grid:1", 1, 2), ("grid:names:1", 1, 3), ("token:1", 9, 0), ("other", 0, 0)];
    for (invalidation, survivors) in [
        (Invalidation::new().table("programme"), &["grid:names:1", "token:1"][..]),
        (Invalidation::new().tag("grid"), &["grid:names:1", "token:1", "other"]),
        (Invalidation::new().function(1, 3).page(9), &["grid:1", "other"]),
        (Invalidation::new().all_tables(), &["token:1"]),
    ] {
        for (name, page, func) in keys {
            port.connect().set(name, name);
            assert_eq!(admin.get(&Key::new(page, func, name)).unwrap().unwrap(), name.as_bytes());
        }
        admin.invalidate(invalidation).unwrap();
        let cached =
            keys.map(|(name, ..)| name).into_iter().filter(|name| backend.get(name).is_some());
        assert_eq!(Vec::from_iter(cached), survivors);
    }
    let rows = admin.stats().unwrap().functions.into_iter();
    let rows = rows.map(|row| (row.page_id, row.func_id, row.usage.puts, row.usage.misses));
    assert_eq!(Vec::from_iter(rows), [(0, 0, 4, 2), (1, 2, 4, 3), (1, 3, 4, 2), (9, 0, 4, 1)]);
    assert_eq!(
        ["get_hits", "cmd_get", "cmd_set"].map(|name| backend.stat(name)),
        ["8", "16", "16"]
    );
    assert_eq!(backend.ask("stats reset"), "RESET");
    assert_eq!(backend.stat("cmd_get"), "0");
}

#[test]
fn an_entry_put_over_grpc_supports_cas_append_incr_and_touch_and_keeps_its_labels() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, client, key) = (port.connect(), port.daemon.client(), Key::new(0, 0, "a"));
    let put = || client.put(&key, Entry::new("1").tag("own")).unwrap();
    put();
    let (_, cas_id) = backend.gets("a").unwrap();
    put();
    assert_eq!(backend.cas("a", b"2", &cas_id), "EXISTS");
    assert_eq!(backend.store("append", "a", "0"), "STORED");
    assert_eq!([backend.ask("incr a 5"), backend.ask("touch a 500")], ["15", "TOUCHED"]);
    assert_eq!(client.get(&key).unwrap().unwrap(), b"15");
    client.invalidate(Invalidation::new().tag("own")).unwrap();
    assert_eq!(backend.ask("incr a 5"), "NOT_FOUND");
}

#[test]
fn entries_expire_on_time_and_a_delayed_flush_runs_on_time() {
    let port = MemcachedPort::start("8M", &[]);
    let mut backend = port.connect();
    let (start, now) = (Instant::now(), backend.stat("time").parse::<u64>().unwrap());
    for (key, exptime) in [
        ("span", 2),
        ("date", now + 3),
        ("touched", 0),
        ("saved", 2),
        ("month", 2_592_000),
        ("far", 1 << 33),
    ] {
        assert_eq!(backend.ask(&format!("set {key} 0 {exptime} 1\r\n1")), "STORED");
    }
    backend.send("touch saved 0 noreply\r\ntouch touched 2 noreply\r\nincr span 1 noreply\r\n");
    // The second `flush_all` cancels the first.
    backend.send("flush_all 2 noreply\r\nflush_all 500 noreply\r\n");
    for key in ["span", "date", "touched"] {
        wait_until("the entry to expire", || backend.get(key).is_none());
        assert!(start.elapsed() >= Duration::from_secs(2));
    }
    assert!(["saved", "month", "far"].iter().all(|key| backend.get(key).is_some()));
    let start = Instant::now();
    assert_eq!(backend.ask("flush_all 1"), "OK");
    drop(backend);
    wait_until("the flush", || port.connect().get("saved").is_none());
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[test]
fn no_update_is_lost_between_connections_whatever_the_size() {
    let port = MemcachedPort::start("16M", &[]);
    let (mut backend, large) = (port.connect(), pattern(300_000));
    [("count", &b"0"[..]), ("log", b""), ("long_log", &large)]
        .iter()
        .for_each(|(key, value)| backend.set(key, value));
    backend.set("swapped", &large);
    thread::scope(|scope| {
        for mut writer in [(); 4].map(|()| port.connect()) {
            scope.spawn(move || {
                for _ in 0..50 {
                    writer.send("incr count 1 noreply\r\ntouch long_log 900 noreply\r\n");
                    assert_eq!(writer.store("append", "log", "x"), "STORED");
                    assert_eq!(writer.store("prepend", "long_log", "x"), "STORED");
                    wait_until("a swap", || {
                        // A large value that keeps changing may read as a miss.
                        writer.gets("swapped").is_some_and(|(value, cas_id)| {
                            writer.cas("swapped", &[b"x", &value[..]].concat(), &cas_id) == "STORED"
                        })
                    });
                }
            });
        }
    });
    assert_eq!(backend.get("count").unwrap(), b"200");
    assert_eq!(backend.get("log").unwrap(), [b'x'; 200]);
    for key in ["long_log", "swapped"] {
        assert!(backend.get(key).unwrap() == [&[b'x'; 200], &large[..]].concat());
    }
}

#[test]
fn an_idle_connection_does_not_hold_up_a_stop() {
    let mut port = MemcachedPort::start("8M", &[]);
    let mut backend = port.connect();
    backend.set("a", "1");
    port.daemon.process.signal(Signal::TERM);
    assert_eq!(backend.read_until_closed(), b"");
    assert!(port.daemon.process.wait().success() && !port.path.exists());
    assert!(!port.daemon.process.log().contains("did not finish"));
}
