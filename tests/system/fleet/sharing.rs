//! An invalidation that is sent to one member reaches all members of its fleet, and each member can
//! list the others.

use epg_cache_client::Key;
use epg_cache_testkit::{Database, Kind};

use super::*;

#[test]
#[ignore = "needs Redis"]
fn each_kind_of_invalidation_drops_the_same_on_every_member() {
    let redis = Redis::start(Topology::Single);
    let fleet = members([&*redis.url(); 3]);
    let entries = [
        (Key::new(1, 1, "a"), Entry::new("").table("channel")),
        (Key::new(1, 1, b"\xff\r\n".to_vec()), Entry::new("").table("programme")),
        (Key::new(1, 2, "a"), Entry::new("").table("channel").tag("频道 1")),
        (Key::new(2, 1, "a"), Entry::new("").ignore_database()),
    ];
    let (new, filler) = (Invalidation::new, |func_id| Key::new(7, func_id, vec![0; 16 << 10]));
    let cases: [(_, &[usize]); 8] = [
        (Some(new().key(&entries[1].0)), &[0, 2, 3]),
        (Some(new().function(1, 1)), &[2, 3]),
        (Some(new().page(1)), &[3]),
        (Some(new().table("channel")), &[1, 3]),
        (Some(new().tag("频道 1")), &[0, 1, 3]),
        (Some(new().all_tables()), &[3]),
        (
            Some((0..200).fold(new(), |all, func_id| all.key(&filler(func_id))).key(&entries[0].0)),
            &[1, 2, 3],
        ),
        (None, &[]),
    ];
    for (case, (invalidation, expected)) in cases.into_iter().enumerate() {
        for (member, (key, entry)) in
            fleet.iter().flat_map(|member| entries.iter().map(move |entry| (member, entry)))
        {
            assert_eq!(member.cache.put(key, entry.clone()), Ok(PutOutcome::Stored));
        }
        let sender = &fleet[case % 3].cache;
        invalidation
            .map_or_else(|| sender.invalidate_all(), |invalidation| sender.invalidate(invalidation))
            .unwrap();
        for Member { cache, .. } in &fleet {
            cache.sync().unwrap();
            let left =
                (0..entries.len()).filter(|&index| cache.get(&entries[index].0).unwrap().is_some());
            assert_eq!(Vec::from_iter(left), expected, "case {case}");
        }
    }
}

#[test]
#[ignore = "needs Redis"]
fn memcached_invalidations_reach_the_others_and_do_not_overtake_their_senders_set() {
    let redis = Redis::start(Topology::Single);
    let fleet = members([&*redis.url(); 2]);
    let [mut near, mut far] = fleet.each_ref().map(|member| member.memcached.connect());
    for (command, answer, is_other_kept) in [
        ("delete grid:a", "NOT_FOUND", true),
        ("delete grid:a noreply\r\nverbosity 0", "OK", true),
        ("flush_all", "OK", false),
    ] {
        ["grid:a", "grid:b"].iter().for_each(|key| far.set(key, "old"));
        assert_eq!(near.get("grid:c"), None);
        assert_eq!(near.ask(command), answer);
        fleet.iter().for_each(Member::sync);
        assert_eq!((far.get("grid:a"), far.get("grid:b").is_some()), (None, is_other_kept));
    }
    near.set("grid:c", "new");
    assert_eq!(near.get("grid:c").unwrap(), b"new");

    // A value that was read before another member's delete is not cached after it.
    assert_eq!(near.ask("delete grid:a"), "NOT_FOUND");
    fleet[1].sync();
    far.set("grid:a", "old");
    assert_eq!(far.get("grid:a"), None);

    fleet[1].put(&["a"]);
    assert_eq!(near.ask("flush_all 1"), "OK");
    wait_until("the delayed flush, with no Sync", || !fleet[1].is_cached("a"));
}

#[test]
#[ignore = "needs Redis"]
fn each_member_resolves_a_table_name_in_its_own_database() {
    let (redis, database) = (Redis::start(Topology::Single), Database::start(Kind::SqliteWal));
    database.connect().run("CREATE TABLE programme (title TEXT)");
    let plain = Member::join(&redis.url());
    let following = Member::join_with(&redis.url(), &["--database", &database.url()]);
    let stored = following.cache.put(&key("a"), Entry::new("rows").table("programme"));
    assert_eq!(stored, Ok(PutOutcome::Stored));
    following.put(&["b"]);
    plain.cache.invalidate(Invalidation::new().table("Programme")).unwrap();
    assert_eq!(following.survivors(&["a", "b"]), ["b"]);
    assert_eq!(following.cache.stats().unwrap().feeds.len(), 2);
}

#[test]
#[ignore = "needs Redis"]
fn fleets_with_different_names_share_a_redis_and_nothing_else() {
    let redis = Redis::start(Topology::Single);
    let [north, south] = ["--fleet-name=north", "--fleet-name=south"]
        .map(|flag| Member::join_with(&redis.url(), &[flag]));
    south.put(&["a"]);
    north.cache.invalidate_all().unwrap();
    assert_eq!(south.survivors(&["a"]), ["a"]);
    assert_eq!(south.cache.members().unwrap().len(), 1);
}

#[test]
#[ignore = "needs Redis"]
fn heartbeats_append_nothing_and_the_log_is_trimmed_under_a_member_that_is_away() {
    let redis = Redis::start(Topology::Single);
    let (server, relay) = (&redis.servers[0], Relay::to(redis.servers[0].port));
    let [near, far] = members([&redis.url(), &Redis::url_at(relay.port)]);
    (0..20).for_each(|_| near.sync());
    assert_eq!(server.query::<u64>(&format!("XLEN {LOG}")), 0);

    far.put(&["a"]);
    while_cut(&relay, || {
        let mut connections = [(); 16].map(|()| near.memcached.connect());
        connections
            .iter_mut()
            .for_each(|connection| connection.send("delete b noreply\r\n".repeat(700)));
        connections
            .iter_mut()
            .for_each(|connection| assert_eq!(connection.ask("delete b"), "NOT_FOUND"));
    });
    assert!((10_000..=10_100).contains(&server.query::<u64>(&format!("XLEN {LOG}"))));
    assert_eq!(far.survivors(&["a"]), [""; 0]);
}

#[test]
#[ignore = "needs Redis"]
fn stats_list_the_members_with_their_lag_and_hit_ratio() {
    let redis = Redis::start(Topology::Single);
    let mut fleet = [(); 3].map(|()| Member::start(&redis.url(), &["--max-staleness=2s"]));
    fleet[1].sync();
    fleet[1].put(&["a"]);
    assert_eq!(
        ["a", "a", "a", "b"].map(|name| fleet[1].is_cached(name)),
        [true, true, true, false]
    );
    let addresses = fleet.each_ref().map(|member| member.memcached.daemon.address.clone());
    let [asked, busy, other] = &mut fleet;
    let rows = |index: usize| {
        let output = asked.memcached.daemon.run(&["stats", "--fleet"], b"");
        let rows = text(&output.stdout).lines().filter(|line| line.contains(&addresses[index]));
        rows.collect::<Vec<_>>().join("\n")
    };
    wait_until("a hit ratio", || rows(1).contains("75.0%") && rows(0).contains("(this one)"));

    other.memcached.daemon.process.freeze();
    wait_until("a silent member", || rows(2).contains("silent"));
    let json = asked.memcached.daemon.run(&["stats", "--fleet", "--json"], b"").stdout;
    let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
    let mut listed = json["members"].as_array().unwrap().iter();
    let silent =
        listed.find(|member| member["name"].as_str().unwrap().ends_with(&addresses[2])).unwrap();
    assert!(silent["healthy"] == false && silent["lag_ms"].as_u64() > Some(2000), "{json}");

    other.memcached.daemon.kill_and_restart("8M");
    wait_until("one row for a restarted member", || {
        rows(2).contains("healthy") && !rows(2).contains('\n')
    });
    busy.memcached.daemon.process.signal(Signal::TERM);
    wait_until("a stopped member to leave", || rows(1).is_empty() && !rows(0).is_empty());
}

#[test]
fn a_daemon_in_no_fleet_says_so() {
    let output = Daemon::start("8M").run(&["stats", "--fleet"], b"");
    assert_eq!(output.status.code(), Some(4));
    assert!(text(&output.stderr).contains("in no fleet"));
}

#[test]
#[ignore = "needs Redis"]
fn rows_reach_every_member_and_one_that_is_not_configured_for_them_drops_their_table() {
    let (redis, folder) = (Redis::start(Topology::Single), tempfile::TempDir::new().unwrap());
    let (url, columns) = (redis.url(), ["channel_id", "channel_id", "source_id"]);
    let daemons = columns.map(|column| {
        let config = folder.path().join(column);
        std::fs::write(&config, format!("[[table]]\nname = 'slot'\nscope-columns = '{column}'"))
            .unwrap();
        Daemon::start_with(
            "8M",
            &["--fleet", &url, "--max-staleness=1h", "--config", config.to_str().unwrap()],
        )
    });
    let caches = daemons.each_ref().map(Daemon::client);
    for (cache, column) in caches.iter().zip(columns) {
        cache.sync().unwrap();
        for value in ["1", "2"] {
            cache
                .put(
                    &key(value),
                    Entry::new("rows").rows(Rows::of("slot").matching(column, [value])),
                )
                .unwrap();
        }
        cache.put(&key("other"), Entry::new("rows").table("other")).unwrap();
    }
    // These need several log entries.
    let values = (0..1000).map(|number| format!("{number:x>100}")).chain(["1".into()]);
    caches[0]
        .invalidate(Invalidation::new().rows(Rows::of("slot").matching("channel_id", values)))
        .unwrap();
    let cached = caches.map(|cache| {
        cache.sync().unwrap();
        ["1", "2", "other"].map(|name| cache.get(&key(name)).unwrap().is_some())
    });
    assert_eq!(cached, [[false, true, true], [false, true, true], [false, false, true]]);
}
