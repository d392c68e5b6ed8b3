//! Lost connections, and scans that fail, wait or take too long.

use super::*;

for_each_database!(a_lost_connection_keeps_the_entries_except_one_from_a_change_that_was_undone);

/// Starts a daemon that reaches its database by a route which the test can block.
pub fn behind_route(kind: Kind, flags: &[&str]) -> (Site, Route) {
    let database = guide_tables(kind);
    let (flag, (route, url)) = (config_flag(&database, CONFIG), Route::to(&database));
    succeeds(hook(&database.url(), &["install", &flag]));
    let daemon = Daemon::start_with(
        "8M",
        &[&["--database", &url, "--max-staleness=1h", &flag], flags].concat(),
    );
    (Site::with_daemon(daemon, database), route)
}

fn a_lost_connection_keeps_the_entries_except_one_from_a_change_that_was_undone(kind: Kind) {
    let (mut site, route) = behind_route(kind, &[]);
    site.fill();
    route.block();
    site.sql.run("UPDATE slot SET title = 'for a moment' WHERE channel_id = 3");
    let outcome = site.cache.put(&key("between"), Entry::new("for a moment").rows(channel(3)));
    assert_eq!(outcome, Ok(PutOutcome::Stored));
    std::thread::sleep(3 * MOMENT);
    site.sql.run(&delete_and_insert(NEXT_GUIDE, 1));
    route.restore();
    site.assert_keeps(&UNCHANGED, "a new connection");
    assert_eq!(site.cached(&["between"]), NONE);
}

mod a_restart_of_the_server_keeps_the_entries {
    crate::feeds::for_servers!(a_restart_of_the_server_keeps_the_entries);
}

fn a_restart_of_the_server_keeps_the_entries(kind: Kind) {
    let mut site = Site::comparing(kind);
    let restart = |site: &mut Site| {
        site.fill();
        site.database.restart_with(&[]);
        site.sql = site.database.connect();
    };
    if kind != Kind::Postgres {
        restart(&mut site);
        site.assert_keeps(&[], "a restart that may hide a new function");
        assert!(site.daemon.process.log().contains("grant SELECT, SHOW VIEW and EXECUTE"));
        site.sql.run(
            "GRANT SHOW VIEW, EXECUTE ON tv.* TO tv; CREATE VIEW tonight AS SELECT title FROM slot",
        );
        site.daemon.kill_and_restart("8M");
        site.cache = site.daemon.client();
    }
    restart(&mut site);
    site.assert_keeps(&names(), "the restart");
}

mod a_scan_gives_way_to_a_lock_and_sync_does_not_wait_for_it {
    crate::feeds::for_servers!(a_scan_gives_way_to_a_lock_and_sync_does_not_wait_for_it);
}

fn a_scan_gives_way_to_a_lock_and_sync_does_not_wait_for_it(kind: Kind) {
    let mut site = Site::comparing(kind);
    site.fill();
    let (lock, unlock) = match kind {
        Kind::Postgres => ("BEGIN; LOCK TABLE slot", "ROLLBACK"),
        _ => ("LOCK TABLES slot WRITE", "UNLOCK TABLES"),
    };
    site.daemon.process.freeze();
    site.sql.run(&format!("{}; {lock}", delete_and_insert(GUIDE, 1)));
    site.daemon.process.signal(Signal::CONT);
    site.sync();
    let scans = site.feed().scans;
    wait_until("more scans than make a failure", || site.feed().scans > scans + 4);
    assert_eq!((site.cache.sync(), site.feed().problem), (Ok(()), String::new()));
    assert_eq!(site.cached(&names()), NONE);
    site.sql.run(unlock);
    site.assert_keeps(&names(), "the end of the lock");
}

mod a_scan_sees_no_rows_that_are_rolled_back {
    crate::feeds::for_mysql_family!(a_scan_sees_no_rows_that_are_rolled_back);
}

fn a_scan_sees_no_rows_that_are_rolled_back(kind: Kind) {
    let database = guide_tables(kind);
    database.connect().run("SET GLOBAL TRANSACTION ISOLATION LEVEL READ UNCOMMITTED");
    let mut site = Site::with_config(database, CONFIG);
    site.fill();
    let mut writer = site.database.connect();
    let undo = "BEGIN; UPDATE slot SET title = 'd' WHERE id = 1220";
    writer.run(&format!("{}; {undo}", delete_and_insert(NEXT_GUIDE, 1)));
    site.sync();
    wait_until("a scan", || site.is_cached("1"));
    writer.run("ROLLBACK");
    site.assert_keeps(&UNCHANGED, "a rollback");
}

/// A log that stays behind would be applied to the next file that replaces the database.
#[test]
fn a_writer_that_disconnects_during_a_scan_still_removes_its_log() {
    let mut site = Site::comparing(Kind::SqliteWal);
    site.fill();
    let scans = site.feed().scans;
    site.commit(&slow_rows(100));
    std::thread::sleep(2 * MOMENT);
    let Site { sql, database, cache, .. } = site;
    assert_eq!(cache.stats().unwrap().feeds[0].scans, scans, "the scan has ended too soon");
    drop(sql);
    assert!(!database.path("tv.db-wal").exists());
}

/// Adds rows with a generated column, of which each takes milliseconds to read.
fn slow_rows(hundreds: usize) -> String {
    let numbers = format!("SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT {hundreds}00");
    format!(
        "BEGIN; WITH RECURSIVE numbers(n) AS ({numbers}) INSERT INTO slot (id) SELECT 9000 + n FROM numbers;
        ALTER TABLE slot ADD slow AS (CASE WHEN imported IS NULL THEN length(hex(zeroblob(id * 100))) END); COMMIT"
    )
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lock_on_another_table_under_a_view_holds_up_no_scan() {
    let mut site = Site::comparing(Kind::Postgres);
    site.sql.run(&format!(
        "CREATE VIEW pages AS SELECT page FROM visit; {}",
        delete_and_insert(GUIDE, 1)
    ));
    site.fill();
    let mut importer = site.database.connect();
    importer.run("BEGIN; TRUNCATE visit");
    site.sql.run(&format!(
        "BEGIN; TRUNCATE slot; INSERT INTO slot VALUES {}; COMMIT",
        values(GUIDE, 2)
    ));
    site.assert_keeps(&names(), "an import beside a lock");
}

#[track_caller]
fn assert_fails_with(site: &mut Site, reason: &str) {
    wait_until(reason, || site.feed().problem.contains(reason));
    assert!(!site.feed().healthy && site.feed().problem.contains("slot cannot be compared"));
    wait_until("the entries to go", || site.cache.stats().unwrap().total.entries == 0);
    assert_eq!(site.survivors(&["slot", "visit"], "UPDATE slot SET imported = 77"), ["visit"]);
    assert_eq!(site.daemon.process.log().matches(reason).count(), 1);
    site.commit("INSERT INTO visit VALUES (1)");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn without_a_grant_for_every_row_the_entries_go_and_health_says_why() {
    let mut site = Site::comparing(Kind::Postgres);
    let policy = "ALTER TABLE slot ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY own ON slot USING (channel_id = 1)";
    site.sql = site.database.connect_as_root();
    for (revoke, grant, reason) in [
        ("REVOKE SELECT ON slot FROM tv", "GRANT SELECT ON slot TO tv", "permission denied"),
        (policy, "ALTER TABLE slot NO FORCE ROW LEVEL SECURITY", "row-level security"),
    ] {
        site.fill();
        site.sql.run(&format!("{revoke}; {}", delete_and_insert(GUIDE, 1)));
        assert_fails_with(&mut site, reason);
        site.sql.run(grant);
        wait_until("health", || site.feed().healthy);
    }
}

#[test]
fn a_skipped_column_that_does_not_exist_is_reported() {
    let mut site = Site::comparing(Kind::SqliteWal);
    site.fill();
    site.sql.run("ALTER TABLE slot RENAME COLUMN id TO serial");
    assert_fails_with(&mut site, "it has no column \"id\", which its compare-skips lists");
}

#[test]
fn a_serial_id_that_is_not_skipped_gets_a_warning() {
    let config = "[[table]]\nname = 'slot'\ncompare = true";
    let mut site = Site::with_config(guide_tables(Kind::SqliteWal), config);
    for import in 1..=2 {
        assert_eq!(site.feed().warnings, NONE);
        for number in 0..20 {
            site.cache.put(&key(&number.to_string()), Entry::new("").table("slot")).unwrap();
        }
        // Changes that are closer together count as one import.
        std::thread::sleep(Duration::from_secs(5));
        site.commit(&delete_and_insert(GUIDE, import));
    }
    wait_until("a warning", || {
        site.feed().warnings.concat().contains("main.slot have kept no entry")
    });
}

#[test]
fn a_scan_that_takes_too_long_is_stopped_and_not_repeated_at_once() {
    let mut site = Site::comparing(Kind::SqliteWal);
    site.fill();
    let scans = site.feed().scans;
    site.commit(&slow_rows(1000));
    wait_until("the limit", || {
        site.feed().problem.contains("a scan takes longer than the limit of 6s")
    });
    wait_until("the entries to go", || site.cache.stats().unwrap().total.entries == 0);
    site.commit("DELETE FROM slot WHERE id = 106");
    std::thread::sleep(3 * MOMENT);
    assert!(site.feed().scans <= scans + 3 && !site.feed().healthy, "{:?}", site.feed());
}

#[test]
fn a_mistake_in_the_config_file_is_an_error_that_names_it() {
    let database = guide_tables(Kind::Sqlite);
    let url = database.url();
    for (settings, flags, expected) in [
        ("compare = true", &[][..], "compare needs --database"),
        ("compare = false", &["--database", &url], "time-columns or compare = true"),
        ("compare = 'yes'", &["--database", &url], "line 3"),
        (
            "scope-columns = 'a'\ncompare-skips = 'id'",
            &["--database", &url],
            "needs compare = true",
        ),
        ("compare = true\ncompare-skips = 'a b'", &["--database", &url], "not a column's name"),
        (
            "compare = true\ntime-columns = 'a'\ncompare-skips = 'A'",
            &["--database", &url],
            "cannot leave it out",
        ),
    ] {
        let flag = config_flag(&database, &format!("[[table]]\nname = 'slot'\n{settings}"));
        let (code, message) = failed_start(&[&[&*flag], flags].concat());
        assert!(code == Some(2) && message.contains(expected), "{message}");
    }
    let site = Site::with_config(database, "[[table]]\nname = 'slots'\ncompare = true");
    assert!(site.feed().warnings[0].contains("\"slots\" matches no watched table"));
}
