//! While a feed is unavailable or the daemon is frozen, entries are hidden from reads. Stores must
//! not treat a hidden entry as absent, or a lock could be granted twice or a session lost.

use std::fs;

use epg_cache_testkit::{Database, Kind, Redis, Relay, Topology};

use super::*;

#[test]
#[ignore = "needs Redis"]
fn while_the_fleet_is_silent_a_store_is_an_error_and_changes_nothing() {
    let redis = Redis::start(Topology::Single);
    let relay = Relay::to(redis.servers[0].port);
    let fleet = Redis::url_at(relay.port);
    let port = MemcachedPort::start("8M", &["--fleet", &fleet, "--max-staleness=1s"]);
    let (mut holder, mut other, large) = (port.connect(), port.connect(), pattern(400_000));
    let keys = [("token:lock", &b"1"[..]), ("token:large", &large)];
    let before = wait_for("the fleet", || {
        keys.iter().for_each(|(key, value)| drop(holder.store("add", key, value)));
        Some([holder.gets(keys[0].0)?, holder.gets(keys[1].0)?])
    });

    let mut late = port.connect();
    assert_eq!(late.get("rows"), None);
    other.ask("delete rows");
    other.set("rows", "new");

    relay.set_stalled(true);
    wait_until("the deadline to pass", || other.get("token:lock").is_none());
    for ((key, value), (_, cas_id)) in keys.into_iter().zip(&before) {
        let stores = ["add", "set", "replace", "append", "prepend"]
            .map(|verb| other.store(verb, key, value));
        let others = [other.cas(key, value, cas_id), other.ask(&format!("touch {key} 1"))];
        let counts = ["incr", "decr"].map(|verb| other.ask(&format!("{verb} {key} 1")));
        for answer in stores.iter().chain(&others).chain(&counts) {
            assert!(
                answer.starts_with("SERVER_ERROR") && answer.contains("nothing was changed"),
                "{answer}"
            );
        }
    }
    assert!(other.store("add", "token:free", "1").starts_with("SERVER_ERROR"));
    assert!(late.store("replace", "rows", "old").starts_with("SERVER_ERROR"));
    relay.set_stalled(false);

    wait_until("the fleet to be back", || other.get("token:lock").is_some());
    assert!(keys.map(|(key, _)| other.gets(key).unwrap()) == before);
    assert_eq!(other.store("add", "token:lock", "2"), "NOT_STORED");
    // The retried store still has the ticket of its miss, so it is overtaken.
    assert_eq!((late.store("replace", "rows", "old"), late.get("rows")), ("STORED".into(), None));
    assert!(port.daemon.process.log().contains("stores are refused"));
}

#[test]
fn a_daemon_that_was_frozen_still_knows_its_locks_and_sessions() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut holder, mut other, reader) = (port.connect(), port.connect(), port.daemon.client());
    assert_eq!(holder.store("add", "token:lock", "1"), "STORED");
    port.daemon.process.freeze();
    wait_until("its deadline to pass", || reader.get(&Key::new(9, 0, "token:lock")) == Ok(None));
    other.send("add token:lock 0 0 1\r\n2\r\nincr token:lock 1\r\n");
    port.daemon.process.signal(Signal::CONT);
    assert_eq!([other.line(), other.line()], ["NOT_STORED", "2"]);
}

#[test]
fn while_the_database_is_unreachable_only_an_add_of_an_exempt_key_succeeds() {
    let database = Database::start(Kind::Sqlite);
    database.connect().run("CREATE TABLE channel (id INT); CREATE TABLE programme (id INT)");
    let port =
        MemcachedPort::start("8M", &["--database", &database.url(), "--max-staleness=100ms"]);
    let mut backends = [port.connect(), port.connect()];
    fs::remove_file(database.path("tv.db")).unwrap();
    let admin = port.daemon.client();
    wait_until("the deadline to pass", || admin.stats().unwrap().feeds[0].lag_ms > 100);
    for (key, first) in
        [("lock", "NOT_STORED"), ("grid:lock", "NOT_STORED"), ("token:lock", "STORED")]
    {
        let answers = backends.each_mut().map(|backend| backend.store("add", key, "1"));
        assert_eq!(answers, [first, "NOT_STORED"], "{key}");
    }
    backends[0].set("grid:1", "a page goes on");
}
