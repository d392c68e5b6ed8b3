//! An application does not notice SQLite's hook: its statements return the same, do not fail, and
//! are not locked out.

use rusqlite::Connection;

use super::{
    rows::{CONFIG, slot_database},
    sqlite_hook::{KINDS, WRITE},
    *,
};

#[test]
fn statements_return_and_do_the_same_with_the_hook() {
    let results = [false, true].map(|has_hook| {
        let database = slot_database(Kind::Sqlite);
        database.connect().run("ALTER TABLE slot ADD code; CREATE UNIQUE INDEX by_code ON slot (code)");
        if has_hook {
            succeeds(hook(&database.url(), &["install", &config_flag(&database, CONFIG)]));
        }
        let connection = Connection::open(database.path("tv.db")).unwrap();
        let run = |sql: &str| {
            let outcome = connection.execute(sql, []).map_err(|error| error.to_string());
            let query = "SELECT group_concat(id || ':' || ifnull(title, '')) FROM slot";
            let rows = connection.query_row(query, [], |row| row.get::<_, Option<String>>(0));
            (outcome, connection.last_insert_rowid(), rows)
        };
        [
            "INSERT INTO slot (id) VALUES (10), (20), (30)",
            "INSERT OR IGNORE INTO slot (id) VALUES (20), (40)",
            "INSERT OR FAIL INTO slot (id) VALUES (50), (10)",
            "INSERT INTO slot (id) VALUES (60), (10)",
            "INSERT INTO slot (id, title) VALUES (70, last_insert_rowid()), (80, last_insert_rowid())",
            "REPLACE INTO slot (id, title) VALUES (10, changes())",
            "UPDATE OR IGNORE slot SET id = id + 10",
            "UPDATE slot SET channel_id = zeroblob(100000), start = 'soon'",
            "DROP INDEX by_code",
            "ALTER TABLE slot DROP COLUMN code",
            "ALTER TABLE slot DROP COLUMN stop",
            "UPDATE slot SET title = 'last'",
            "DELETE FROM slot",
        ]
        .map(run)
    });
    assert_eq!(results[0], results[1]);
}

#[test]
fn no_trigger_scans_its_table() {
    for key in [
        "id INT PRIMARY KEY, title, UNIQUE (title COLLATE NOCASE, start))",
        "id, title, PRIMARY KEY (title, id)) WITHOUT ROWID",
    ] {
        let database = Database::start(Kind::Sqlite);
        // Statistics from when the table was nearly empty make a scan look cheap.
        database.connect().run(&format!(
            "CREATE TABLE slot (channel_id, source_id, start, stop, {key};
            INSERT INTO slot (id, title) VALUES (0, 0); ANALYZE;
            CREATE UNIQUE INDEX dropped ON slot (stop);
            WITH RECURSIVE n (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 5000)
            INSERT INTO slot (id, title) SELECT id, id FROM n"
        ));
        succeeds(hook(&database.url(), &["install", &config_flag(&database, CONFIG)]));
        let connection = Connection::open(database.path("tv.db")).unwrap();
        connection.execute_batch("DROP INDEX dropped").unwrap();
        for sql in [
            "REPLACE INTO slot (id, title) VALUES (7, 7)",
            "UPDATE slot SET stop = 1 WHERE id = 7 AND title = 7",
            "DELETE FROM slot WHERE id = 7 AND title = 7",
        ] {
            let mut statement = connection.prepare(sql).unwrap();
            assert_eq!(statement.execute([]), Ok(1));
            assert!(statement.get_status(rusqlite::StatementStatus::VmStep) < 1000, "{key}: {sql}");
        }
    }
}

#[test]
fn odd_defaults_and_bytes_in_the_schema_fail_neither_the_feed_nor_a_write() {
    let database = Database::start(Kind::Sqlite);
    database.connect().run(
        "CREATE TABLE slot (channel_id, source_id NOT NULL DEFAULT main UNIQUE, start, stop);
        CREATE TABLE cafe (name DEFAULT '~');
        PRAGMA writable_schema = on; UPDATE sqlite_schema SET sql = replace(sql, '~', x'e9') WHERE name = 'cafe'",
    );
    let mut site = Site::with_config(database, CONFIG);
    assert_eq!(
        site.survivors(&["slot", "cafe"], "INSERT INTO slot (channel_id) VALUES (1)"),
        ["cafe"]
    );
}

#[test]
fn short_lived_writers_are_never_locked_out_and_leave_no_log_behind() {
    for kind in KINDS {
        let Site { cache, daemon: _daemon, database, sql } = Site::start(kind);
        drop(sql);
        cache.put(&key("a"), Entry::new("rows").table("programme")).unwrap();
        for _ in 0..200 {
            let connection = Connection::open(database.path("tv.db")).unwrap();
            connection
                .execute_batch(&format!(
                    "PRAGMA busy_timeout = 0; PRAGMA synchronous = off; {WRITE}"
                ))
                .unwrap();
            drop(connection);
            assert!(!database.path("tv.db-wal").exists());
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        cache.sync().unwrap();
        assert!(cache.get(&key("a")).unwrap().is_some());
    }
}
