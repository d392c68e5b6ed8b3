//! Where MySQL differs from MariaDB. Debian has no MySQL, so `scripts/test` takes conda-forge's.

use std::thread;

use super::*;

#[test]
#[ignore = "needs MySQL"]
fn the_log_is_followed_through_rotation_compression_and_every_kind_of_statement() {
    let mut site = Site::start(Kind::MySql);
    let cascade = "ALTER TABLE showing ADD FOREIGN KEY (programme_id) REFERENCES programme (id) ON DELETE CASCADE";
    site.commit(cascade);
    for (change, expected) in [
        ("FLUSH BINARY LOGS", &ALL[..]),
        ("UPDATE channel SET name = 'two'; FLUSH BINARY LOGS", &["programme", "showing"]),
        ("DELETE FROM programme WHERE id = 1", &["channel"]),
        (
            "SET gtid_next = 'AUTOMATIC:guide'; UPDATE channel SET name = 'tagged'",
            &["programme", "showing"],
        ),
        ("ALTER TABLE channel ADD notes JSON DEFAULT ('{}')", &["programme", "showing"]),
        (
            "SET binlog_row_value_options = PARTIAL_JSON; UPDATE channel SET notes = JSON_SET(notes, '$.a', 1)",
            &["programme", "showing"],
        ),
        ("TRUNCATE channel", &["programme", "showing"]),
        (
            "SET binlog_transaction_compression = ON; INSERT INTO channel (id) VALUES (2), (3), (4)",
            &[],
        ),
    ] {
        assert_eq!(site.survivors(&ALL, change), expected, "{change}");
    }
    assert!(!site.daemon.process.log().contains("WARN"));
}

/// With semi-synchronous replication and no replica, a commit is in the binary log long before any
/// query can see it.
#[test]
#[ignore = "needs MySQL"]
fn an_event_that_comes_before_its_commit_is_visible_lets_no_old_row_back_in() {
    let mut site = Site::start(Kind::MySql);
    site.commit("INSTALL PLUGIN rpl_semi_sync_source SONAME 'semisync_source.so'");
    site.query_and_assert_cached(TITLE, &["programme"]);
    site.sql.run(
        "SET GLOBAL rpl_semi_sync_source_timeout = 600000, GLOBAL rpl_semi_sync_source_enabled = 1",
    );
    let url = site.database.writer_url();
    let writer =
        thread::spawn(move || Sql::connect(&url).unwrap().run("UPDATE programme SET title = 'v2'"));
    wait_until("the event", || !site.is_cached(TITLE));
    site.sync();
    assert_eq!((site.query(TITLE, &["programme"]), site.is_cached(TITLE)), ("v1".into(), false));
    let latecomer = follow(&site.database.url(), "1h");
    let old = Entry::new("v1").table("programme");
    assert_eq!(latecomer.client().put(&key("a"), old), Ok(PutOutcome::Suspended));

    site.sql.run("SET GLOBAL rpl_semi_sync_source_enabled = 0");
    writer.join().unwrap();
    site.sync();
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
}

#[test]
#[ignore = "needs MySQL"]
fn a_server_without_gtids_is_an_error_with_its_remedy() {
    let database = guide_database(Kind::MySql, &["--gtid-mode=OFF"]);
    assert!(failed_start_message(&database.url()).contains("gtid_mode=ON"));
}
