//! What a member keeps, drops and answers when its connection, the fleet's log or Redis fails.

use epg_cache_testkit::wait_for;

use super::*;

const NONE: [&str; 0] = [];

/// Starts a Redis and two members. The "near" member connects straight to Redis, and the "far" one
/// connects through the relay.
fn near_and_far() -> (Redis, Relay, [Member; 2]) {
    let redis = Redis::start(Topology::Single);
    let relay = Relay::to(redis.servers[0].port);
    let members = members([&redis.url(), &Redis::url_at(relay.port)]);
    (redis, relay, members)
}

#[test]
#[ignore = "needs Redis"]
fn a_member_that_is_cut_off_misses_and_then_replays_the_log() {
    let redis = Redis::start(Topology::Single);
    let (relay, near) = (Relay::to(redis.servers[0].port), Member::join(&redis.url()));
    let far = Member::join_with(&Redis::url_at(relay.port), &["--max-staleness=2s"]);
    far.put(&["a", "b"]);
    while_cut(&relay, || {
        (0..300).for_each(|_| near.invalidate_tag("c").unwrap());
        near.invalidate_tag("a").unwrap();
        wait_until("the deadline", || !far.is_cached("b"));
        for cache in far.memcached.daemon.clients() {
            assert_eq!(cache.get(&key("b")), Ok(None));
            let entry = Entry::new("rows").ignore_database();
            assert_eq!(cache.put(&key("c"), entry), Ok(PutOutcome::Suspended));
        }
        assert!(!far.feed().healthy && far.feed().lag_ms >= 2000);
        assert!(
            matches!(far.cache.sync(), Err(Error::Unavailable(why)) if why.contains("fleet default"))
        );
    });
    assert_eq!(far.survivors(&["a", "b"]), ["b"]);
    assert!(far.feed().healthy);
}

#[test]
#[ignore = "needs Redis"]
fn a_gap_that_cannot_be_ruled_out_drops_everything() {
    let (redis, relay, [near, far]) = near_and_far();
    let trim = |length| format!("XTRIM {LOG} MAXLEN {length}");
    for (damage, appends_more) in [
        (trim(0), false),
        (trim(0), true),
        (format!("DEL {LOG}"), false),
        (format!("DEL {LOG}"), true),
        ("FLUSHALL".into(), true),
        (format!("XADD {LOG} * from a-later-version"), false),
    ] {
        far.put(&["a", "b"]);
        while_cut(&relay, || {
            near.invalidate_tag("a").unwrap();
            redis.servers[0].run(&damage);
            if appends_more {
                (0..10).for_each(|_| near.invalidate_tag("c").unwrap());
            }
        });
        assert_eq!(far.survivors(&["a", "b"]), NONE, "{damage}");
    }
    far.put(&["a", "b"]);
    near.invalidate_tag("a").unwrap();
    far.sync();
    while_cut(&relay, || redis.servers[0].run(&trim(0)));
    assert_eq!(far.survivors(&["a", "b"]), ["b"], "a trim of what it has read");
}

#[test]
#[ignore = "needs Redis"]
fn a_log_that_is_rolled_back_is_followed_from_its_earlier_state() {
    let (redis, _relay, [near, far]) = near_and_far();
    redis.servers[0].run(&format!("COPY {LOG} old"));
    (0..10).for_each(|_| near.invalidate_tag("c").unwrap());
    far.sync();
    far.put(&["a"]);
    redis.servers[0].run(&format!("RENAME old {LOG}"));
    assert_eq!(far.survivors(&["a"]), NONE);
    far.put(&["a", "b"]);
    wait_until("an append", || near.invalidate_tag("a").is_ok());
    assert_eq!(far.survivors(&["a", "b"]), ["b"]);
}

#[test]
#[ignore = "needs Redis"]
fn a_restart_that_loses_an_entry_drops_everything_though_the_ids_agree() {
    let (mut redis, relay, [near, far]) = near_and_far();
    far.put(&["a", "b"]);
    while_cut(&relay, || {
        redis.servers[0].run("SAVE");
        near.invalidate_tag("a").unwrap();
        redis.servers[0].restart();
    });
    assert_eq!(far.survivors(&["a", "b"]), NONE);
}

#[test]
#[ignore = "needs Redis"]
fn an_append_that_fails_is_an_error_and_is_retried() {
    let (redis, relay, [near, far]) = near_and_far();
    let assert_append_fails = |cause: &str| {
        near.put(&["a", "b"]);
        far.put(&["a"]);
        let error = far.invalidate_tag("a").unwrap_err();
        assert!(matches!(&error, Error::Unavailable(why) if why.contains(cause)), "{error}");
        assert!(!far.is_cached("a") && near.is_cached("a"));
    };
    let assert_append_is_retried = || {
        wait_until("the late append", || !near.is_cached("a") && far.feed().healthy);
        assert!(near.is_cached("b"));
    };
    while_cut(&relay, || assert_append_fails("has not answered"));
    assert_append_is_retried();

    redis.servers[0].run("CONFIG SET maxmemory 1");
    assert_append_fails("OOM");
    assert!(far.memcached.connect().ask("delete a").starts_with("SERVER_ERROR dropped here"));
    wait_until("a problem", || far.feed().problem.contains("OOM"));
    redis.servers[0].run("CONFIG SET maxmemory 0");
    assert_append_is_retried();

    drop(redis);
    assert!(far.cache.invalidate_all().is_err() && far.cache.members().is_err());
    assert!(far.memcached.connect().ask("flush_all").starts_with("SERVER_ERROR"));
}

#[test]
#[ignore = "needs Redis"]
fn a_primary_that_does_not_know_that_it_was_replaced_is_not_trusted() {
    let redis = Redis::start(Topology::Sentinel);
    let [reader, writer] = members([&*redis.url(); 2]);
    reader.put(&["a"]);
    for member in [&reader, &writer] {
        member.memcached.daemon.process.freeze();
    }
    // After a forced failover, the old primary goes on acting as a primary for some seconds.
    wait_until("a failover", || {
        redis.sentinels[0].try_query::<()>("SENTINEL FAILOVER main").is_ok()
    });
    for sentinel in &redis.sentinels {
        let primary_port =
            || sentinel.query::<(String, u16)>("SENTINEL GET-MASTER-ADDR-BY-NAME main").1;
        wait_until("the new primary", || primary_port() == redis.servers[1].port);
    }
    let newcomer = Member::join(&redis.url());
    newcomer.put(&["b"]);
    newcomer.invalidate_tag("a").unwrap();

    reader.memcached.daemon.process.signal(Signal::CONT);
    assert_eq!(reader.survivors(&["a"]), NONE);
    writer.memcached.daemon.process.signal(Signal::CONT);
    wait_until("an append", || writer.invalidate_tag("b").is_ok());
    assert_eq!(newcomer.survivors(&["b"]), NONE);
}

#[test]
#[ignore = "needs Redis"]
fn a_fleet_needs_a_quorum_of_its_sentinels() {
    let mut redis = Redis::start(Topology::Sentinel);
    let member = Member::join(&redis.url());
    member.put(&["a", "b"]);
    redis.sentinels[0].process.freeze();
    member.invalidate_tag("a").unwrap();
    member.cache.sync().unwrap();

    redis.sentinels[0].process.kill();
    redis.sentinels[1].process.kill();
    let problem =
        wait_for("a problem", || Some(member.feed().problem).filter(|problem| !problem.is_empty()));
    assert!(problem.contains("fewer than 2 of 3"), "{problem}");
    assert!(member.invalidate_tag("a").is_err());
    redis.sentinels[1].restart();
    assert_eq!(member.survivors(&["a", "b"]), ["b"]);
}

#[test]
#[ignore = "needs Redis"]
fn the_log_is_followed_to_another_node_of_a_cluster() {
    let mut redis = Redis::start(Topology::Cluster);
    let old_port = redis.primary(LOG).port;
    let [one, other] = members([&*Redis::url_at(old_port); 2]);
    let primaries = &redis.servers[..3];
    let [from, to] = [true, false]
        .map(|is_old| primaries.iter().find(|node| (node.port == old_port) == is_old).unwrap());
    let [from_id, to_id] = [from, to].map(|node| node.query::<String>("CLUSTER MYID"));
    let slot: u16 = from.query(&format!("CLUSTER KEYSLOT {LOG}"));
    to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    for key in [LOG, &LOG.replace("log", "members")] {
        let password = epg_cache_testkit::PASSWORD;
        from.run(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000 AUTH {password}", to.port));
    }
    [to, from].iter().for_each(|node| node.run(&format!("CLUSTER SETSLOT {slot} NODE {to_id}")));

    other.sync();
    other.put(&["a", "b"]);
    wait_until("an append", || one.invalidate_tag("a").is_ok());
    assert_eq!(other.survivors(&["a", "b"]), ["b"]);
    assert!(to.query::<u64>(&format!("XLEN {LOG}")) > 0);
}
