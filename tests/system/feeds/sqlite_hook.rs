//! SQLite's hook: it stays safe whatever happens to its triggers and its file.

use std::fs;

use rusqlite::Connection;

use super::{
    rows::{CONFIG, channel, slot, slot_database, two_channels},
    *,
};

pub const KINDS: [Kind; 2] = [Kind::Sqlite, Kind::SqliteWal];
pub const WRITE: &str = "UPDATE showing SET channel_id = channel_id + 1";

#[test]
fn with_no_hook_every_commit_drops_all_and_naming_a_table_brings_one_warning() {
    let mut site = Site::start(Kind::SqliteWal);
    assert_eq!(site.survivors(&ALL, WRITE), ["channel", "programme"]);
    assert_eq!(succeeds(hook(&site.database.url(), &["uninstall"])), "Watching nothing.\n");
    assert_eq!(site.sql.read("SELECT name FROM sqlite_schema WHERE name LIKE 'epg%'"), "");
    site.sync();
    assert_eq!((site.survivors(&[""], WRITE).len(), site.feed().warnings.len()), (0, 0));
    assert_eq!(site.survivors(&ALL, WRITE), [""; 0]);
    let warnings = site.feed().warnings;
    assert!(warnings.len() == 1 && warnings[0].contains("no effect yet"), "{warnings:?}");
    site.daemon.process.wait_for_line("no effect yet");
    assert_eq!(site.daemon.process.log().matches("no effect yet").count(), 1);

    let printed = succeeds(hook(&site.database.url(), &["install", "--print"]));
    site.commit(&printed.repeat(2));
    assert_eq!((site.survivors(&ALL, WRITE).len(), site.feed().warnings.len()), (2, 0));
}

#[test]
fn a_table_that_lacks_its_triggers_is_dropped_by_every_commit() {
    for damage in [
        "DROP TRIGGER epg_cache_1_update",
        "DROP TABLE programme; CREATE TABLE programme (id INT)",
        "ALTER TABLE programme RENAME TO old; CREATE TABLE programme (id INT)",
        "DELETE FROM epg_cache_tables WHERE id = 1",
        "CREATE TRIGGER stop AFTER UPDATE ON programme BEGIN SELECT RAISE(IGNORE); END",
        "DROP TABLE programme; CREATE VIRTUAL TABLE programme USING fts5 (title)",
    ] {
        let mut site = Site::start(Kind::Sqlite);
        site.commit(damage);
        assert!(site.feed().warnings.concat().contains("no working triggers on main."), "{damage}");
        // The state must have become stable, or the next poll drops the table once more.
        wait_until("a stable file", || {
            site.put("programme").is_ok()
                && site.cache.sync().is_ok()
                && site.is_cached("programme")
        });
        assert_eq!(site.survivors(&["channel", "programme", ""], WRITE), ["channel"], "{damage}");
    }
}

#[test]
fn an_earlier_trigger_that_ends_a_statement_hides_no_row_that_stays() {
    let database = slot_database(Kind::Sqlite);
    database
        .connect()
        .run("CREATE TRIGGER audit AFTER INSERT ON slot BEGIN INSERT INTO series VALUES (1); END");
    let mut site = Site::with_config(database, CONFIG);
    site.commit("VACUUM");
    assert_eq!(site.dropped(&two_channels(), "SELECT 1 WHERE false"), [""; 0]);
    assert!(
        site.sql.try_run(&format!("INSERT OR FAIL INTO slot VALUES {}", slot(1, 1, 1))).is_err()
    );
    site.sync();
    assert_eq!(
        (site.sql.read("SELECT id FROM slot"), site.is_cached("1"), site.is_cached("2")),
        ("1".into(), false, true)
    );
}

#[test]
fn a_backup_that_is_restored_after_a_slow_writer_hides_no_change() {
    let mut site = Site::start(Kind::Sqlite);
    let (path, backup) =
        (site.database.path("tv.db"), fs::read(site.database.path("tv.db")).unwrap());
    site.commit("PRAGMA locking_mode = EXCLUSIVE; UPDATE programme SET title = 'v2'");
    site.sql = Database::start(Kind::Sqlite).connect();
    site.sync();
    assert_eq!(site.put("programme"), Ok(PutOutcome::Stored));
    std::os::unix::fs::FileExt::write_all_at(
        &fs::File::options().write(true).open(path).unwrap(),
        &backup,
        0,
    )
    .unwrap();
    site.sync();
    assert!(!site.is_cached("programme"));
}

#[test]
fn a_trigger_that_was_gone_for_a_moment_hides_no_change() {
    let mut site = Site::start(Kind::SqliteWal);
    let create = site.sql.read("SELECT sql FROM sqlite_schema WHERE name = 'epg_cache_1_update'");
    let sql = format!(
        "BEGIN; DROP TRIGGER epg_cache_1_update; UPDATE programme SET title = ''; {create}; COMMIT"
    );
    assert_eq!(site.survivors(&["programme"], &sql), [""; 0]);
}

#[test]
fn a_copy_with_other_changes_that_overwrites_the_file_hides_none() {
    for kind in KINDS {
        let site = Site::with_config(slot_database(kind), CONFIG);
        let Site { cache, daemon: _daemon, database, sql } = site;
        drop(sql);
        let (path, copy) = (database.path("tv.db"), database.path("copy.db"));
        fs::copy(&path, &copy).unwrap();
        // The copy's log then has another row under the last id that the daemon knows, and one more.
        for (file, row) in [(&path, slot(1, 3, 1)), (&copy, slot(1, 1, 1)), (&copy, slot(2, 4, 1))]
        {
            let insert = format!("INSERT INTO slot VALUES {row}");
            Connection::open(file).unwrap().execute_batch(&insert).unwrap();
        }
        cache.sync().unwrap();
        for id in ["1", "3"] {
            assert_eq!(
                cache.put(&key(id), Entry::new("rows").rows(channel(id))),
                Ok(PutOutcome::Stored)
            );
        }
        let file = fs::File::options().write(true).open(&path).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &fs::read(&copy).unwrap(), 0).unwrap();
        cache.sync().unwrap();
        assert_eq!(["1", "3"].map(|id| cache.get(&key(id))), [Ok(None), Ok(None)]);
    }
}

#[test]
fn a_row_that_is_displaced_through_any_key_is_reported() {
    for (columns, options, write) in [
        ("id INTEGER PRIMARY KEY", "", "REPLACE INTO slot (id, channel_id) VALUES (1, 3)"),
        (
            "id",
            "; CREATE UNIQUE INDEX by_id ON slot (id)",
            "REPLACE INTO slot (id, channel_id) VALUES (1, 3)",
        ),
        ("id", "", "REPLACE INTO slot (rowid, channel_id) VALUES (1, 3)"),
        (
            "id, title, UNIQUE (id, title COLLATE NOCASE) ON CONFLICT REPLACE",
            "",
            "INSERT INTO slot (id, title) VALUES (1, 'A')",
        ),
        ("id NOT NULL DEFAULT 1 UNIQUE", "", "REPLACE INTO slot (id, channel_id) VALUES (NULL, 3)"),
        (
            "id PRIMARY KEY",
            "WITHOUT ROWID",
            "INSERT INTO slot (id) VALUES (2); UPDATE OR REPLACE slot SET id = 1 WHERE id = 2",
        ),
    ] {
        let database = Database::start(Kind::SqliteWal);
        let title = if columns.contains("title") { "" } else { "title," };
        database.connect().run(&format!(
            "CREATE TABLE slot (channel_id, source_id, start, stop, {title} {columns}) {options};
            INSERT INTO slot (id, channel_id, title) VALUES (1, 1, 'a')"
        ));
        assert_eq!(
            Site::with_config(database, CONFIG).dropped(&two_channels(), write),
            ["1"],
            "{write}"
        );
    }
}

#[test]
fn a_unique_index_that_the_triggers_do_not_know_drops_the_whole_table() {
    let mut site = Site::with_config(slot_database(Kind::SqliteWal), CONFIG);
    site.commit(&format!(
        "INSERT INTO slot VALUES {}; CREATE UNIQUE INDEX by_title ON slot (lower(title))",
        slot(1, 1, 1)
    ));
    assert!(site.feed().warnings.concat().contains("does not report the rows of main.slot"));
    assert_eq!(
        site.dropped(&two_channels(), &format!("REPLACE INTO slot VALUES {}", slot(2, 3, 1))),
        ["1", "2"]
    );
    let output = hook(&site.database.url(), &["install", &config_flag(&site.database, CONFIG)]);
    assert!(text(&output.stderr).contains("has an expression") && output.status.success());
}

#[test]
fn the_log_is_bounded_and_an_import_that_overflows_it_drops_only_its_table() {
    for kind in KINDS {
        let mut site = Site::with_config(slot_database(kind), CONFIG);
        let import =
            "WITH RECURSIVE n (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 70000)
            INSERT INTO slot (id, channel_id) SELECT id, CASE id WHEN 1 THEN 1 ELSE 3 END FROM n";
        site.put("series").unwrap();
        assert_eq!(site.dropped(&two_channels(), import), ["1", "2"]);
        assert!(site.is_cached("series"));
        assert_eq!(site.sql.read("SELECT count(*) FROM epg_cache_rows"), "65536");
        assert_eq!(site.dropped(&two_channels(), "DELETE FROM slot WHERE id = 1"), ["1"]);
    }
}

#[test]
fn rows_are_read_from_files_of_any_page_size_and_encoding() {
    for pragmas in [
        "page_size = 512",
        "page_size = 65536",
        "encoding = 'UTF-16le'",
        "encoding = 'UTF-16be'",
        "auto_vacuum = FULL",
    ] {
        let database = Database::start(Kind::Sqlite);
        fs::write(database.path("tv.db"), "").unwrap();
        let create = "CREATE TABLE slot (channel_id TEXT, source_id, start, stop)";
        Connection::open(database.path("tv.db"))
            .unwrap()
            .execute_batch(&format!("PRAGMA {pragmas}; PRAGMA journal_mode = wal; {create}"))
            .unwrap();
        let mut site = Site::with_config(database, CONFIG);
        let entries = ["湖南", "湖北"].map(|id| (id, channel(id)));
        let import = "WITH RECURSIVE n (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 5000)
            INSERT INTO slot SELECT CASE id WHEN 2500 THEN '湖南' ELSE id % 9 END, -id, id * 0.5, id << 20 FROM n";
        assert_eq!(site.dropped(&entries, import), ["湖南"], "{pragmas}");
    }
}

#[test]
fn a_long_import_with_a_rollback_journal_drops_no_other_table() {
    let mut site = Site::start(Kind::Sqlite);
    let import = "PRAGMA cache_size = 1; BEGIN; INSERT INTO channel VALUES (2, zeroblob(1000000))";
    assert_eq!(site.survivors(&["programme"], import), ["programme"]);
    assert!(fs::metadata(site.database.path("tv.db")).unwrap().len() > 500_000);
    site.commit("COMMIT");
    assert!(site.is_cached("programme"));
}
