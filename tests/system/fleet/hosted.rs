//! Servers that report less in `INFO` or allow fewer commands than plain Redis, as hosted services
//! often do.

use epg_cache_testkit::RedisServer;

use super::*;

#[track_caller]
fn assert_refused(url: &str, cause: &str) {
    let (code, message) = failed_start(&["--fleet", url]);
    assert!(code == Some(4) && message.contains(cause), "{cause}: {message}");
}

#[test]
#[ignore = "needs Redis"]
fn a_server_without_a_replication_id_works_and_replays_nothing() {
    let server = RedisServer::start("");
    let relay = Relay::masking(&["master_replid"], server.port);
    let [near, far] = members([&Redis::url_at(server.port), &Redis::url_at(relay.port)]);
    far.put(&["a", "b"]);
    near.invalidate_tag("a").unwrap();
    assert_eq!(far.survivors(&["a", "b"]), ["b"]);
    near.put(&["c", "d"]);
    far.invalidate_tag("c").unwrap();
    assert_eq!(near.survivors(&["c", "d"]), ["d"]);

    // Without a replication id, the member cannot rule out that the server was a replica while they
    // were disconnected, and lost a log entry.
    while_cut(&relay, || ());
    assert_eq!(far.survivors(&["b"]), [""; 0]);
    far.put(&["a"]);
    assert_eq!(far.survivors(&["a"]), ["a"]);
}

#[test]
#[ignore = "needs Redis"]
fn what_is_missing_from_info_is_named() {
    let server = RedisServer::start("");
    for (masked, cause) in [
        (&["master_replid", "run_id"][..], "neither master_replid nor run_id"),
        (&["role"], "has no role"),
    ] {
        let relay = Relay::masking(masked, server.port);
        assert_refused(&Redis::url_at(relay.port), cause);
    }
}

#[test]
#[ignore = "needs Redis"]
fn a_command_that_is_renamed_or_forbidden_is_named() {
    for command in ["INFO", "EVAL", "XREAD", "TIME", "EXISTS", "XADD", "XINFO"] {
        let server = RedisServer::start(&format!("rename-command {command} secret"));
        assert_refused(&Redis::url_at(server.port), &format!("a fleet needs {command}, which"));
        let (server, command) = (RedisServer::start(""), command.to_lowercase());
        server.run(&format!("ACL SETUSER default -{command}"));
        assert_refused(&Redis::url_at(server.port), &command);
    }
}
