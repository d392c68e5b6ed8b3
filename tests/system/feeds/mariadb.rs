//! MariaDB: changes that are hard to see in the binary log, and server settings that stop the
//! daemon from following it.

use std::thread;

use epg_cache_testkit::PASSWORD;

use super::*;

#[test]
#[ignore = "needs MariaDB"]
fn a_change_reaches_the_tables_that_foreign_keys_and_triggers_change() {
    let mut site = Site::start(Kind::MariaDb);
    site.commit(
        "CREATE DATABASE billing; CREATE TABLE billing.plan (id INT PRIMARY KEY); CREATE TABLE billing.log (id INT);
        INSERT INTO billing.plan VALUES (1);
        ALTER TABLE showing ADD PRIMARY KEY (programme_id), ADD FOREIGN KEY (programme_id) REFERENCES programme (id) ON DELETE CASCADE;
        CREATE TABLE reminder (id INT, FOREIGN KEY (id) REFERENCES showing (programme_id) ON DELETE CASCADE);
        CREATE TRIGGER billing.logged AFTER INSERT ON billing.log FOR EACH ROW UPDATE tv.channel SET name = new.id",
    );
    let tables = ["channel", "programme", "showing", "reminder"];
    assert_eq!(site.survivors(&tables, "DELETE FROM programme WHERE id = 1"), ["channel"]);
    assert_eq!(
        site.survivors(&["channel", "programme"], "INSERT INTO billing.log VALUES (1)"),
        ["programme"]
    );
    assert_eq!(
        site.survivors(&["channel", ""], "INSERT INTO billing.plan VALUES (2)"),
        ["channel", ""]
    );

    // When a statement is logged as text, the log does not show what its trigger changed.
    let as_text =
        "SET binlog_format = MIXED; INSERT INTO billing.log VALUES (2); SET binlog_format = ROW";
    assert_eq!(site.survivors(&["channel"], as_text), [""; 0]);
    site.commit(
        "ALTER TABLE channel ADD FOREIGN KEY (id) REFERENCES billing.plan (id) ON DELETE CASCADE",
    );
    assert_eq!(
        site.survivors(&["channel", "programme"], "DELETE FROM billing.plan"),
        ["programme"]
    );
}

#[test]
#[ignore = "needs MariaDB"]
fn the_log_is_followed_through_rotation_compression_and_every_kind_of_statement() {
    let mut site = Site::start(Kind::MariaDb);
    let _second_reader = follow(&site.database.url(), "1h");
    for (change, expected) in [
        ("FLUSH BINARY LOGS", &ALL[..]),
        ("CREATE TABLE programme_new (id INT PRIMARY KEY, title TEXT) ENGINE = MyISAM", &ALL),
        ("FLUSH BINARY LOGS; INSERT INTO programme_new VALUES (1, 'v2'); FLUSH BINARY LOGS", &ALL),
        (
            "RENAME TABLE programme TO programme_old, programme_new TO programme",
            &["channel", "showing"],
        ),
        ("UPDATE programme SET title = 'v3'", &["channel", "showing"]),
        ("SET GLOBAL binlog_checksum = NONE; DELETE FROM showing", &["channel", "programme"]),
        (
            "SET GLOBAL log_bin_compress = 1, GLOBAL log_bin_compress_min_len = 10; UPDATE channel SET name = 'a name of some length'",
            &["programme", "showing"],
        ),
        ("TRUNCATE TABLE programme", &[]),
    ] {
        assert_eq!(site.survivors(&ALL, change), expected, "{change}");
    }
    site.commit("SET GLOBAL log_bin_compress = 0; CREATE TABLE merged (id INT NOT NULL, title TEXT) ENGINE = MERGE UNION (programme)");
    assert_eq!(site.survivors(&["programme"], "TRUNCATE merged"), [""; 0]);
    site.commit("XA START 'a'; INSERT INTO showing VALUES (1, 1); XA END 'a'; XA PREPARE 'a'");
    assert!(!site.survivors(&ALL, "XA COMMIT 'a'").contains(&"showing"));
    assert!(!site.daemon.process.log().contains("WARN"));
}

/// With semi-synchronous replication and no replica that answers, a commit is in the binary log
/// long before any query can see it. Meanwhile, a log rotation moves the server's snapshot position
/// past that commit.
#[test]
#[ignore = "needs MariaDB"]
fn an_event_that_comes_before_its_commit_is_visible_lets_no_old_row_back_in() {
    let mut site = Site::start(Kind::MariaDb);
    site.commit("ALTER TABLE programme ADD notes LONGTEXT; SET GLOBAL max_binlog_size = 65536");
    for (before, notes_bytes) in [("DO 0", 0), ("DO 0", 100_000), ("FLUSH BINARY LOGS", 0)] {
        site.commit("UPDATE programme SET title = 'v1', notes = ''");
        site.query_and_assert_cached(TITLE, &["programme"]);
        site.put("channel").unwrap();
        site.sql.run(
            "SET GLOBAL rpl_semi_sync_master_wait_point = AFTER_SYNC, GLOBAL rpl_semi_sync_master_timeout = 600000,
            GLOBAL rpl_semi_sync_master_enabled = 1",
        );
        let url = site.database.writer_url();
        let write = format!(
            "{before}; UPDATE programme SET title = 'v2', notes = repeat('x', {notes_bytes})"
        );
        let writer = thread::spawn(move || Sql::connect(&url).unwrap().run(&write));
        wait_until("the event", || !site.is_cached(TITLE));
        let earlier_ticket = site.cache.with_new_ticket();
        // A daemon that starts at this point does not even see the event.
        let latecomer = follow(&site.database.url(), "1h");
        for _ in 0..20 {
            thread::sleep(MOMENT / 4);
            site.sync();
            assert_eq!(
                (site.query(TITLE, &["programme"]), site.is_cached(TITLE)),
                ("v1".into(), false),
                "{notes_bytes}"
            );
        }
        assert_eq!(
            latecomer.client().put(&key("a"), Entry::new("v1").table("programme")),
            Ok(PutOutcome::Suspended)
        );
        assert!(site.is_cached("channel") && !writer.is_finished());

        site.sql.run("SET GLOBAL rpl_semi_sync_master_enabled = 0");
        writer.join().unwrap();
        site.sync();
        assert_eq!(
            earlier_ticket.put(&key(TITLE), Entry::new("v1").table("programme")),
            Ok(PutOutcome::Overtaken)
        );
        assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
    }
}

#[test]
#[ignore = "needs MariaDB"]
fn a_server_that_cannot_be_followed_is_an_error_with_its_remedy() {
    let mut database = guide_database(Kind::MariaDb, &[]);
    for (grant, named) in [
        ("REPLICATION SLAVE ON *.*", "REPLICATION SLAVE"),
        ("BINLOG MONITOR ON *.*", "BINLOG MONITOR"),
        ("SELECT ON tv.*", "SELECT"),
    ] {
        database.connect().run(&format!("REVOKE {grant} FROM tv"));
        let message = failed_start_message(&database.url());
        assert!(message.contains("GRANT") && message.contains(named), "{message}");
        database.connect().run(&format!("GRANT {grant} TO tv"));
    }
    assert!(failed_start_message(&database.root_url("misspelt")).contains("Unknown database"));
    for (breakage, repair, cause) in [
        ("ACCOUNT LOCK", "ACCOUNT UNLOCK", "locked"),
        ("PASSWORD EXPIRE", &*format!("IDENTIFIED BY '{PASSWORD}'"), "SET PASSWORD"),
    ] {
        database.connect().run(&format!("ALTER USER tv {breakage}"));
        let message = failed_start_message(&database.url());
        assert!(message.contains(cause), "{message}");
        database.connect().run(&format!("ALTER USER tv {repair}"));
    }
    for (flag, remedy) in [
        ("--skip-log-bin", "log_bin"),
        // With this filter, `USE mysql; TRUNCATE tv.programme` would be left out of the log.
        ("--binlog-ignore-db=mysql", "binlog_ignore_db"),
        ("--binlog-do-db=tv", "binlog_do_db"),
    ] {
        database.restart_with(&[flag]);
        assert!(failed_start_message(&database.url()).contains(remedy));
    }
    database.restart_with(&[]);
    let connected = follow(&database.url(), "1h");
    database.connect().run("CHANGE MASTER TO master_host = '127.0.0.1', master_port = 1; SET GLOBAL gtid_slave_pos = '9-9-9'");
    assert!(failed_start_message(&database.url()).contains("log_slave_updates"));
    let cache = connected.client();
    wait_until("a complaint", || {
        cache.stats().unwrap().feeds[0].problem.contains("log_slave_updates")
    });
}

#[test]
#[ignore = "needs MariaDB"]
fn names_ignore_case_where_the_server_does() {
    let database = guide_database(Kind::MariaDb, &["--lower-case-table-names=1"]);
    let mut site = Site::on(&database.url(), database);
    assert_eq!(
        site.survivors(&["TV.Programme", "CHANNEL"], "UPDATE PROGRAMME SET title = 'v2'"),
        ["CHANNEL"]
    );
}

#[test]
#[ignore = "needs MariaDB"]
fn a_user_of_ed25519_hears_an_event_that_is_larger_than_a_packet() {
    let database = guide_database(Kind::MariaDb, &["--max-allowed-packet=1M"]);
    database.connect().run(&format!(
        "INSTALL SONAME 'auth_ed25519'; ALTER USER tv IDENTIFIED VIA ed25519 USING PASSWORD('{PASSWORD}');
        ALTER TABLE channel ADD logo LONGBLOB; UPDATE channel SET logo = repeat('a', 900000)"
    ));
    let mut site = Site::on(&database.url(), database);
    let change = "UPDATE channel SET logo = repeat('b', 900000)";
    assert_eq!(site.survivors(&ALL, change), ["programme", "showing"]);
}
