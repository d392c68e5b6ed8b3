//! Databases that version 0.1 filled, and what a made-up guide may replace.

use std::process::Stdio;

use epg_cache_testkit::{Database, Kind};

use super::*;

const OLD_TABLES: &str = "
    DROP TABLE IF EXISTS channel; DROP TABLE IF EXISTS programme;
    CREATE TABLE channel (
        id TEXT PRIMARY KEY, name TEXT NOT NULL, position BIGINT NOT NULL,
        utc_offset BIGINT NOT NULL);
    CREATE TABLE programme (
        channel_id TEXT NOT NULL, start BIGINT NOT NULL, stop BIGINT NOT NULL,
        title TEXT NOT NULL, description TEXT NOT NULL);
    CREATE INDEX programme_by_channel ON programme (channel_id, start);";
const OLD_MADE_UP_GUIDE: &str = "
    INSERT INTO channel VALUES ('made-up-0', 'News 1', 1, 0);
    INSERT INTO programme VALUES ('made-up-0', 0, 60, 'City Live', 'A made-up programme on News 1.')";
/// Three channels have no programmes, and so no offset of their own.
const OLD_REAL_GUIDE: &str = "
    INSERT INTO channel VALUES ('a', 'A', 1, 3600), ('b', 'B', 2, 7200), ('c', 'C', 3, 7200),
        ('d', 'D', 4, 0), ('e', 'E', 5, 0), ('f', 'F', 6, 0);
    INSERT INTO programme VALUES ('a', 0, 7200, 'Old show', ''), ('b', 0, 7200, 'Old show', ''),
        ('c', 0, 7200, 'Old show', '')";
const NOTICE: &str = "This guide is made up";

fn old_databases_are_served_and_replaced(portal: &Portal, mut run_sql: impl FnMut(&str)) {
    let import_nothing = |flags: &[&str]| {
        portal.command("import").args(flags).stdin(Stdio::null()).output().unwrap()
    };
    let serve = || Site::with_flags(portal, None, &["--trial=no-cache"]);

    run_sql(&[OLD_TABLES, OLD_MADE_UP_GUIDE].concat());
    assert_has(&serve().get(""), NOTICE);
    assert_has(&String::from_utf8_lossy(&import_nothing(&[]).stdout), "Imported a made-up guide");

    run_sql(&[OLD_TABLES, OLD_REAL_GUIDE].concat());
    let refusal = import_nothing(&[]);
    assert!(!refusal.status.success());
    assert_has(&String::from_utf8_lossy(&refusal.stderr), "--made-up");
    let site = serve();
    let page = site.get("");
    assert!(page.contains("Old show") && !page.contains(NOTICE), "{page}");
    assert_has(&page, "Times are UTC+02:00.");

    // The portal goes on running while the table gains a column.
    let guide = format!("<tv>{}</tv>", programme("made-up-0", "0100", "0200", "New show"));
    portal.import_with(guide.replace("2026", "2006"), &["--timezone=Asia/Tokyo"]);
    let page = site.get("");
    assert!(page.contains("New show") && !page.contains(NOTICE), "{page}");
    assert_has(&page, "Times are UTC+09:00, as in Asia/Tokyo.");

    assert!(!import_nothing(&[]).status.success());
    assert!(import_nothing(&["--made-up"]).status.success());
    assert_has(&site.get("page=2"), NOTICE);
}

#[test]
fn an_old_sqlite_file_is_served_and_only_a_real_guide_or_a_flag_replaces_its_guide() {
    let portal = Portal::new();
    let connection = rusqlite::Connection::open(portal.path("guide.db")).unwrap();
    old_databases_are_served_and_replaced(&portal, |sql| connection.execute_batch(sql).unwrap());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn old_postgres_tables_are_served_and_only_a_real_guide_or_a_flag_replaces_their_guide() {
    let postgres = Database::start(Kind::Postgres);
    let mut connection = postgres.connect();
    old_databases_are_served_and_replaced(&Portal::on(postgres.url()), |sql| connection.run(sql));
}
