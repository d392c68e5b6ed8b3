//! Joining a fleet: logins, TLS, and the mistakes that stop a member from starting.

use std::{fs, process::Command};

use epg_cache_testkit::{PASSWORD, RedisServer, free_port};
use tempfile::TempDir;

use super::*;

/// The `ACL SETUSER` command from `docs/fleet.md`, with `own` as the password.
fn documented_acl() -> String {
    let document = include_str!("../../../docs/fleet.md");
    document
        .lines()
        .find(|line| line.starts_with("ACL SETUSER"))
        .unwrap()
        .replace("PASSWORD", "own")
}

#[test]
#[ignore = "needs Redis"]
fn a_mistake_stops_the_start_with_its_cause_and_without_the_password() {
    let (redis, single) = (Redis::start(Topology::Sentinel), RedisServer::start(""));
    let [primary, replica, sentinel] = [&redis.servers[0], &redis.servers[1], &redis.sentinels[0]]
        .map(|server| Redis::url_at(server.port));
    single.run("ACL SETUSER guest on nopass +info");
    single.run("ACL SETUSER reader on nopass ~* +@all -xinfo");
    let is_7_0 = single.query::<String>("INFO server").contains("redis_version:7.0.");
    let denied =
        if is_7_0 { "can't run this command" } else { "to run the 'xinfo|stream' command" };
    for (url, cause) in [
        (format!("redis://reader:s3cret@127.0.0.1:{}", single.port), denied),
        (primary.replace(PASSWORD, "s3cret-wrong"), "WRONGPASS"),
        (primary.replace(PASSWORD, ""), "password"),
        (format!("redis://127.0.0.1:{}", single.port), "wants a password"),
        (format!("redis://guest:s3cret@127.0.0.1:{}", single.port), "NOPERM"),
        (format!("{primary}/99"), "out of range"),
        (format!("{primary},127.0.0.1:{}", single.port), "in no Cluster"),
        (replica, "is a replica"),
        (sentinel, "is a sentinel"),
        (redis.url().replace("main", "other"), "no master named \"other\""),
        (format!("{}?sentinel_password=s3cret-wrong", redis.url()), "WRONGPASS"),
        (format!("{}/main", primary.replace("redis:", "redis+sentinel:")), "no sentinel"),
    ] {
        let (code, message) = failed_start(&["--fleet", &url]);
        assert!(
            code == Some(4) && message.contains(cause) && !message.contains("s3cret"),
            "{url}: {message}"
        );
    }
    for flags in [["--fleet", "127.0.0.1:6379"], ["--fleet-name", "north"]] {
        assert_eq!(failed_start(&flags).0, Some(2));
    }
}

#[test]
#[ignore = "needs Redis"]
fn a_member_starts_before_redis_and_reads_its_password_file_afresh() {
    let (mut server, folder) = (RedisServer::start(""), TempDir::new().unwrap());
    let file = folder.path().join("password");
    fs::write(&file, "\u{feff}own\r\n").unwrap();
    server.process.kill();
    let url = format!("redis://epg-cache@127.0.0.1:{}/3", server.port);
    let member = Member::start(&url, &["--fleet-password-file", file.to_str().unwrap()]);
    assert!(member.feed().problem.contains("refused"), "{:?}", member.feed());
    assert_eq!(member.cache.put(&key("a"), "rows"), Ok(PutOutcome::Suspended));

    server.restart();
    server.run(&documented_acl());
    member.sync();
    member.put(&["a", "b"]);
    server.run("ACL SETUSER epg-cache resetpass >next");
    fs::write(&file, "next\n").unwrap();
    server.run("CLIENT KILL USER epg-cache");
    wait_until("an append", || member.invalidate_tag("a").is_ok());
    assert_eq!(member.survivors(&["a", "b"]), ["b"]);
    wait_until("a list", || member.cache.members().is_ok_and(|members| members.len() == 1));
    assert!(server.query::<String>("INFO keyspace").contains("db3:keys=2"));
}

#[test]
#[ignore = "needs Redis"]
fn a_password_that_redis_echoes_in_an_error_is_not_shown() {
    let port = free_port().to_string();
    let flags =
        ["--bind", "127.0.0.1", "--port", &port, "--save", "", "--rename-command", "AUTH", ""];
    let mut server = Process::spawn(Command::new("redis-server").args(flags));
    server.wait_for_line("Ready to accept");
    let problem = Member::start(&format!("redis://:s3cret@127.0.0.1:{port}"), &[]).feed().problem;
    assert!(problem.contains("unknown command") && !problem.contains("s3cret"), "{problem}");
}

#[test]
#[ignore = "needs Redis"]
fn tls_is_verified_in_full_unless_sslmode_says_less() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    for (name, pem) in ["server", "other", "client"].into_iter().flat_map(certificates) {
        fs::write(folder.path().join(name), pem).unwrap();
    }
    let in_folder = |text: &str| text.replace('$', &format!("{}/", folder.path().display()));
    let server = RedisServer::start(&in_folder(&format!(
        "tls-port {port}\ntls-cert-file $server.crt\ntls-key-file $server.key\n\
         tls-ca-cert-file $client.ca\ntls-auth-clients optional"
    )));
    let check = |host: &str, params: &str, cause: &str| {
        let url = format!("rediss://:{PASSWORD}@{host}:{port}?{}", in_folder(params));
        let feed = Member::start(&url, &[]).feed();
        assert!(
            feed.healthy == cause.is_empty() && feed.problem.contains(cause),
            "{url}: {feed:?}"
        );
    };
    check("localhost", "sslrootcert=$server.ca", "");
    check("localhost", "", "UnknownIssuer");
    check("localhost", "sslrootcert=$other.ca", "UnknownIssuer");
    check("127.0.0.1", "sslrootcert=$server.ca", "not valid for name");
    check("127.0.0.1", "sslrootcert=$server.ca&sslmode=verify-ca", "");
    server.run("CONFIG SET tls-auth-clients yes");
    check("localhost", "sslrootcert=$server.ca", "localhost");
    check("localhost", "sslrootcert=$server.ca&sslcert=$client.crt&sslkey=$client.key", "");
}
