//! memcached's protocol, byte by byte. Real clients are in `tests/languages`.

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

pub use self::port::{Connection, Door};
use crate::harness::*;

#[test]
fn rules_give_keys_their_function_their_labels_and_their_statistics() {
    let door = Door::start("8M", &[]);
    let (mut backend, admin) = (door.connect(), door.daemon.client());
    let keys = [("grid:1", 1, 2), ("grid:names:1", 1, 3), ("token:1", 9, 0), ("other", 0, 0)];
    for (what, survivors) in [
        (Invalidation::new().table("programme"), &["grid:names:1", "token:1"][..]),
        (Invalidation::new().tag("grid"), &["grid:names:1", "token:1", "other"]),
        (Invalidation::new().function(1, 3).page(9), &["grid:1", "other"]),
        (Invalidation::new().all_tables(), &["token:1"]),
    ] {
        for (name, page, func) in keys {
            door.connect().set(name, name);
            assert_eq!(admin.get(&Key::new(page, func, name)).unwrap().unwrap(), name.as_bytes());
        }
        admin.invalidate(what).unwrap();
        let held =
            keys.map(|(name, ..)| name).into_iter().filter(|name| backend.get(name).is_some());
        assert_eq!(Vec::from_iter(held), survivors);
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
fn an_entry_put_over_grpc_can_be_swapped_and_revised_and_keeps_its_labels() {
    let door = Door::start("8M", &[]);
    let (mut backend, client, key) = (door.connect(), door.daemon.client(), Key::new(0, 0, "a"));
    let put = || client.put(&key, Entry::new("1").tag("own")).unwrap();
    put();
    let (_, serial) = backend.gets("a").unwrap();
    put();
    assert_eq!(backend.cas("a", b"2", &serial), "EXISTS");
    assert_eq!(backend.store("append", "a", "0"), "STORED");
    assert_eq!([backend.ask("incr a 5"), backend.ask("touch a 500")], ["15", "TOUCHED"]);
    assert_eq!(client.get(&key).unwrap().unwrap(), b"15");
    client.invalidate(Invalidation::new().tag("own")).unwrap();
    assert_eq!(backend.ask("incr a 5"), "NOT_FOUND");
}

#[test]
fn entries_end_at_their_times_and_a_delayed_flush_at_its_own() {
    let door = Door::start("8M", &[]);
    let mut backend = door.connect();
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
    // The second calls the first off.
    backend.send("flush_all 2 noreply\r\nflush_all 500 noreply\r\n");
    for key in ["span", "date", "touched"] {
        wait_until("the entry to expire", || backend.get(key).is_none());
        assert!(start.elapsed() >= Duration::from_secs(2));
    }
    assert!(["saved", "month", "far"].iter().all(|key| backend.get(key).is_some()));
    let start = Instant::now();
    assert_eq!(backend.ask("flush_all 1"), "OK");
    drop(backend);
    wait_until("the flush", || door.connect().get("saved").is_none());
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[test]
fn no_update_is_lost_between_connections_whatever_the_size() {
    let door = Door::start("16M", &[]);
    let (mut backend, large) = (door.connect(), pattern(300_000));
    [("count", &b"0"[..]), ("log", b""), ("long_log", &large)]
        .iter()
        .for_each(|(key, value)| backend.set(key, value));
    backend.set("swapped", &large);
    thread::scope(|scope| {
        for mut writer in [(); 4].map(|()| door.connect()) {
            scope.spawn(move || {
                for _ in 0..50 {
                    writer.send("incr count 1 noreply\r\ntouch long_log 900 noreply\r\n");
                    assert_eq!(writer.store("append", "log", "x"), "STORED");
                    assert_eq!(writer.store("prepend", "long_log", "x"), "STORED");
                    wait_until("a swap", || {
                        // A large value that keeps changing may read as a miss.
                        writer.gets("swapped").is_some_and(|(value, serial)| {
                            writer.cas("swapped", &[b"x", &value[..]].concat(), &serial) == "STORED"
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
    let mut door = Door::start("8M", &[]);
    let mut backend = door.connect();
    backend.set("a", "1");
    door.daemon.process.signal(Signal::TERM);
    assert_eq!(backend.rest(), b"");
    assert!(door.daemon.process.wait().success() && !door.path.exists());
    assert!(!door.daemon.process.log().contains("did not finish"));
}
