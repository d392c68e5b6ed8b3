//! SQLite: changes that are easy to miss, such as replaced files and checkpoints. The daemon must
//! also never disturb the file or its writers.

use std::fs;

use super::*;

fn with_title(other: Database, title: &str) -> Database {
    other.connect().run(&format!("UPDATE programme SET title = '{title}'"));
    other
}

/// Runs a test once with the hook, and once without.
fn with_and_without_hook(test: impl Fn(&dyn Fn(Kind) -> Database)) {
    test(&|kind| guide_database(kind, &[]));
    test(&|kind| {
        let database = Database::start(kind);
        database.connect().run(TABLES);
        database
    });
}

#[test]
fn a_file_that_is_replaced_or_overwritten_shows_its_new_rows() {
    with_and_without_hook(|new_database| {
        for kind in [Kind::Sqlite, Kind::SqliteWal] {
            let database = new_database(kind);
            let (daemon, path) = (follow(&database.url(), "1h"), database.path("tv.db"));
            let cache = daemon.client();
            // Open a new connection for each query, as a PHP backend does.
            let read_title = || {
                wait_until("a Sync", || cache.sync().is_ok());
                let rows = cache.get_or_load(&key("a"), || {
                    loaded(Entry::new(database.connect().read(TITLE)).table("programme"))
                });
                assert_eq!(cache.sync(), Ok(()));
                assert!(cache.get(&key("a")).unwrap().is_some(), "reading alone dropped it");
                String::from_utf8(rows.unwrap()).unwrap()
            };
            assert_eq!(read_title(), "v1");
            database.connect().run("UPDATE programme SET title = 'v2'");
            assert_eq!(read_title(), "v2");
            assert!(!database.path("tv.db-wal").exists(), "the daemon keeps the log alive");

            fs::rename(with_title(new_database(kind), "v3").path("tv.db"), &path).unwrap();
            assert_eq!(read_title(), "v3");

            // Overwrite the file but keep its inode, size and modification time, as `cp -p` can.
            let modified = fs::metadata(&path).unwrap().modified().unwrap();
            fs::write(&path, fs::read(with_title(new_database(kind), "v4").path("tv.db")).unwrap())
                .unwrap();
            fs::File::open(&path).unwrap().set_modified(modified).unwrap();
            assert_eq!(read_title(), "v4");

            fs::write(&path, pattern(8192)).unwrap();
            wait_until("a complaint", || {
                cache.stats().unwrap().feeds[0].problem.contains("not a database")
            });
            assert_eq!(cache.get(&key("a")), Ok(None));
        }
    });
}

#[test]
fn a_writer_that_never_waits_is_never_locked_out() {
    with_and_without_hook(|new_database| {
        let mut site = Site::with_flags(new_database(Kind::Sqlite), &[]);
        site.sql.read("PRAGMA busy_timeout = 0");
        std::thread::scope(|scope| {
            let syncing = scope.spawn(|| (0..50).for_each(|_| site.cache.sync().unwrap()));
            while !syncing.is_finished() {
                site.sql.run("UPDATE showing SET channel_id = channel_id + 1");
            }
        });
        site.commit("CREATE TABLE \"New\" (id INT)");
        assert_eq!(site.put("new"), Ok(PutOutcome::Stored));
    });
}

#[test]
fn a_checkpoint_hides_no_commit() {
    with_and_without_hook(|new_database| {
        let mut site = Site::with_flags(new_database(Kind::SqliteWal), &[]);
        for (number, mode) in ["PASSIVE", "RESTART", "TRUNCATE", "TRUNCATE"].into_iter().enumerate()
        {
            site.query_and_assert_cached(TITLE, &["programme"]);
            site.sql.run(&format!("UPDATE programme SET title = '{number}'"));
            site.sql.read(&format!("PRAGMA wal_checkpoint({mode})"));
            site.sync();
            assert_eq!(site.query(TITLE, &["programme"]), number.to_string());
        }
    });
}

#[test]
fn an_index_left_by_a_crash_hides_no_commit_of_an_exclusive_writer() {
    with_and_without_hook(|new_database| {
        let (database, crashed) = (new_database(Kind::SqliteWal), new_database(Kind::SqliteWal));
        // A connection does without the WAL index (the `-shm` file) only if it is exclusive from
        // its first statement.
        let writer = rusqlite::Connection::open(database.path("tv.db")).unwrap();
        writer
            .execute_batch("PRAGMA locking_mode = EXCLUSIVE; UPDATE programme SET title = 'v2'")
            .unwrap();
        let mut other = crashed.connect();
        other.run("DELETE FROM showing");
        fs::copy(crashed.path("tv.db-shm"), database.path("tv.db-shm")).unwrap();
        // The exclusive lock would stop the daemon from listing the tables. So the daemon starts on
        // another file, through a symbolic link that is then pointed at the locked one.
        let link = crashed.path("link.db");
        std::os::unix::fs::symlink("tv.db", &link).unwrap();
        let site = Site::on(&format!("sqlite:{}", link.display()), crashed);
        std::os::unix::fs::symlink(database.path("tv.db"), link.with_extension("new")).unwrap();
        fs::rename(link.with_extension("new"), link).unwrap();
        site.sync();
        assert_eq!(site.put("programme"), Ok(PutOutcome::Stored));
        // Freeze the daemon, so that the write is no longer recent when it next checks the files.
        site.daemon.process.freeze();
        writer.execute_batch("UPDATE programme SET title = 'v3'").unwrap();
        std::thread::sleep(MOMENT);
        site.daemon.process.signal(Signal::CONT);
        site.sync();
        assert!(!site.is_cached("programme"));
    });
}

#[test]
fn an_uncommitted_import_in_wal_mode_drops_nothing() {
    with_and_without_hook(|new_database| {
        let mut site = Site::with_flags(new_database(Kind::SqliteWal), &[]);
        site.commit("PRAGMA cache_size = 1; UPDATE programme SET title = 'v2'");
        let import = "BEGIN; INSERT INTO channel VALUES (2, zeroblob(1000000))";
        assert_eq!(site.survivors(&["channel"], import), ["channel"]);
        assert!(fs::metadata(site.database.path("tv.db-wal")).unwrap().len() > 500_000);
        assert_eq!(site.survivors(&["channel"], "COMMIT"), [""; 0]);
    });
}

#[test]
fn a_file_that_is_renamed_over_an_old_log_is_not_written_to() {
    with_and_without_hook(|new_database| {
        let mut site = Site::with_flags(new_database(Kind::SqliteWal), &[]);
        site.commit("UPDATE programme SET title = 'v2'");
        let (new, path) =
            (with_title(new_database(Kind::SqliteWal), "v3"), site.database.path("tv.db"));
        let bytes = fs::read(new.path("tv.db")).unwrap();
        fs::rename(new.path("tv.db"), &path).unwrap();
        site.sync();
        assert!(fs::read(&path).unwrap() == bytes);
    });
}
