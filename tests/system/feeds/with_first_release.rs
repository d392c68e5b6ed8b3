//! The first release's program beside this one, as during an upgrade. `scripts/build-first-release`
//! builds it from its commit.

use std::process::Command;

use epg_cache_client::Invalidation;
use epg_cache_testkit::{Redis, Topology};

use super::{
    rows::{CONFIG, channel, slot, slot_database, two_channels},
    *,
};

const PROGRAM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/first-release/debug/epg-cache");

fn old_daemon(flags: &[&str]) -> Daemon {
    assert!(std::fs::exists(PROGRAM).unwrap(), "run scripts/build-first-release");
    Daemon::start_program(PROGRAM, "8M", flags)
}

/// That release has another layout of shared memory, so its daemon is read over gRPC.
fn client_of(daemon: &Daemon) -> Client {
    connect(&daemon.address, false)
}

fn old_hook(database: &Database, action: &str) {
    succeeds(
        Command::new(PROGRAM)
            .args(["hook", action, "--database", &database.url()])
            .output()
            .unwrap(),
    );
}

#[track_caller]
fn assert_every_write_drops_the_table(site: &mut Site) {
    let insert = format!("INSERT INTO slot VALUES {}", slot(1, 1, 1));
    for sql in [&insert, "UPDATE slot SET title = ''", "DELETE FROM slot"] {
        assert_eq!(site.dropped(&two_channels(), sql), ["1", "2"], "{sql}");
    }
}

#[test]
#[ignore = "needs PostgreSQL and the first release"]
fn its_hook_under_this_daemon_drops_whole_tables() {
    let database = slot_database(Kind::Postgres);
    old_hook(&database, "install");
    let flag = config_flag(&database, CONFIG);
    let mut site = Site::with_flags(database, &[&flag]);
    assert!(site.feed().healthy && site.feed().warnings.concat().contains("hook install --config"));
    assert_every_write_drops_the_table(&mut site);

    // Its `hook` command replaces the list of tables, but leaves the row triggers.
    succeeds(hook(&site.database.url(), &["install", &flag]));
    old_hook(&site.database, "install");
    site.sync();
    assert_eq!(
        site.dropped(&two_channels(), &format!("INSERT INTO slot VALUES {}", slot(1, 1, 1))),
        ["1"]
    );
    old_hook(&site.database, "uninstall");
    site.commit("DELETE FROM slot");
    assert!(!site.is_cached("2"));
}

#[test]
#[ignore = "needs PostgreSQL and the first release"]
fn this_hook_under_its_daemon_drops_whole_tables() {
    for kind in [Kind::Postgres, Kind::Sqlite, Kind::SqliteWal] {
        let database = slot_database(kind);
        succeeds(hook(&database.url(), &["install", &config_flag(&database, CONFIG)]));
        let daemon = old_daemon(&["--database", &database.url(), "--max-staleness=1h"]);
        let mut site =
            Site { sql: database.connect(), cache: client_of(&daemon), daemon, database };
        site.sync();
        assert!(site.feed().healthy && site.cache.table_configs().is_empty());
        assert_every_write_drops_the_table(&mut site);
    }
}

#[test]
#[ignore = "needs Redis and the first release"]
fn an_invalidation_of_rows_reaches_its_daemon_directly_and_through_a_fleet() {
    let (redis, database) = (Redis::start(Topology::Single), Database::start(Kind::Sqlite));
    let fleet = format!("--fleet={}", redis.url());
    let daemons = [
        old_daemon(&[&fleet]),
        Daemon::start_with("8M", &[&fleet, &config_flag(&database, CONFIG)]),
    ];
    let [old, new] = daemons.each_ref().map(client_of);
    let rows = Invalidation::new().rows(channel(1));
    for (cache, invalidation) in
        [(&old, rows.clone()), (&old, rows.clone().tag("other")), (&new, rows)]
    {
        assert_eq!(old.put(&key("a"), Entry::new("rows").rows(channel(1))), Ok(PutOutcome::Stored));
        cache.invalidate(invalidation).unwrap();
        old.sync().unwrap();
        assert_eq!(old.get(&key("a")), Ok(None));
    }
}
