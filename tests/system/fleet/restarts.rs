//! What a member restores from its state file.

use tempfile::TempDir;

use super::*;

#[test]
#[ignore = "needs Redis"]
fn a_member_restores_its_entries_only_if_it_can_replay_the_log() {
    let (mut redis, folder) = (Redis::start(Topology::Single), TempDir::new().unwrap());
    let (relay, other) = (Relay::to(redis.servers[0].port), Member::join(&redis.url()));
    let flag = format!("--state-file={}", folder.path().join("state").display());
    let mut member = Member::join_with(&Redis::url_at(relay.port), &["--max-staleness=1h", &flag]);
    type Event = fn(&mut Redis);
    let events: [(Event, &[&str]); 3] = [
        (|_| {}, &["b", "own"]),
        (|redis| redis.servers[0].run(&format!("XTRIM {LOG} MAXLEN 0")), &[]),
        (|redis| redis.servers[0].restart(), &[]),
    ];
    for (meanwhile, expected) in events {
        member.invalidate_tag("own").unwrap();
        member.put(&["a", "b", "own"]);
        member.memcached.daemon.stop();
        other.invalidate_tag("a").unwrap();
        meanwhile(&mut redis);
        // Until it has reached the log, the member cannot know what it has missed.
        relay.redirect_to(epg_cache_testkit::free_port());
        member.memcached.daemon.restart("8M");
        member.memcached.daemon.process.wait_for_line("restored 3 entries");
        member.cache = member.memcached.daemon.client();
        assert!(!member.is_cached("a") && !member.is_cached("b"));
        relay.redirect_to(redis.servers[0].port);
        assert_eq!(member.survivors(&["a", "b", "own"]), expected);
    }
}
