//! An SQLite file that the daemon reaches through a bind mount or a hard link, and so by another
//! path than its writers use. If that hides changes from the daemon, it must stop caching.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::*;

/// A daemon in a mount namespace of its own. It follows `tv.db` in a folder where only the mounts
/// make that file appear.
struct Container {
    daemon: Process,
    _folder: TempDir,
}

impl Container {
    /// `mounts` is a shell script. In it, `$host` is the database's folder, and the current folder
    /// is the daemon's.
    fn start(database: &Database, mounts: &str) -> Self {
        let _folder = tempfile::Builder::new().prefix("a folder").tempdir().unwrap();
        let mut command = Command::new("unshare");
        if !rustix::process::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        let script = format!(
            "set -e; bind() {{ touch $1; mount --bind $host/$1 $1; }}; {mounts}
            exec $daemon serve --memory=4M --http=off --listen=127.0.0.1:0 --max-staleness=1h \
                --database \"sqlite:$PWD/tv.db\""
        );
        command.args(["--mount", "sh", "-c", &script]).current_dir(&_folder);
        command.env("host", database.path("")).env("daemon", BINARY);
        Self { daemon: Process::spawn(&mut command), _folder }
    }

    /// Connects a client, and checks that the daemon notices a commit before returning that client.
    fn working_client(&mut self, database: &Database) -> Client {
        let cache = connect(&self.daemon.wait_for_line("listening on "), false);
        assert_caches(&cache);
        database.connect().run("UPDATE showing SET channel_id = channel_id + 1");
        assert_eq!((cache.sync(), cache.get(&key("a"))), (Ok(()), Ok(None)));
        assert_caches(&cache);
        cache
    }
}

#[track_caller]
fn assert_caches(cache: &Client) {
    wait_until("a Sync", || cache.sync().is_ok());
    assert_eq!(cache.put(&key("a"), "rows"), Ok(PutOutcome::Stored));
}

#[track_caller]
fn assert_stops_caching(cache: &Client, advice: &str) {
    let error = cache.sync().unwrap_err().to_string();
    assert!(error.contains(advice), "{error}");
    assert_eq!(cache.get(&key("a")), Ok(None));
    assert_eq!(cache.put(&key("a"), "rows"), Ok(PutOutcome::Suspended));
}

#[test]
#[ignore = "needs namespaces"]
fn a_file_in_wal_mode_that_is_mounted_alone_is_an_error() {
    let database = guide_database(Kind::SqliteWal, &[]);
    let mut container = Container::start(&database, "bind tv.db");
    assert_eq!(container.daemon.wait().code(), Some(4));
    assert!(container.daemon.log().contains("mount its folder"));
}

#[test]
#[ignore = "needs namespaces"]
fn a_file_that_is_mounted_alone_is_followed_while_it_has_a_rollback_journal() {
    let database = guide_database(Kind::Sqlite, &[]);
    let mut container = Container::start(&database, "bind tv.db");
    let (cache, mut writer) = (container.working_client(&database), database.connect());
    writer.read("PRAGMA journal_mode = WAL");
    assert_stops_caching(&cache, "mount its folder");
    writer.read("PRAGMA journal_mode = DELETE");
    assert_caches(&cache);
}

#[test]
#[ignore = "needs namespaces"]
fn a_mounted_file_that_is_replaced_outside_is_an_error() {
    for is_old_one_kept in [false, true] {
        let [database, new] = [(); 2].map(|()| guide_database(Kind::Sqlite, &[]));
        let mut container = Container::start(&database, "bind tv.db");
        let cache = container.working_client(&database);
        if is_old_one_kept {
            fs::rename(database.path("tv.db"), database.path("old.db")).unwrap();
        }
        fs::rename(new.path("tv.db"), database.path("tv.db")).unwrap();
        assert_stops_caching(&cache, "replaced or moved outside; mount its folder");
    }
}

#[test]
#[ignore = "needs namespaces"]
fn mounts_that_show_the_log_and_the_index_work() {
    let database = guide_database(Kind::SqliteWal, &[]);
    // This open connection keeps SQLite from removing the `-wal` and `-shm` files.
    let mut backend = database.connect();
    backend.read(TITLE);
    for mounts in [
        "mount --bind $host \"$PWD\"",
        "mount --bind $host \"$PWD\"; mount --bind $host/tv.db \"$PWD/tv.db\"",
        "bind tv.db; bind tv.db-wal; bind tv.db-shm",
    ] {
        Container::start(&database, mounts).working_client(&database);
    }
}

#[test]
fn a_hard_link_is_an_error_while_a_log_is_kept_under_another_name() {
    let database = guide_database(Kind::SqliteWal, &[]);
    fs::hard_link(database.path("tv.db"), database.path("link.db")).unwrap();
    let linked = follow(&format!("sqlite:{}", database.path("link.db").display()), "1h");
    let cache = linked.client();
    assert_caches(&cache);

    let mut site = Site::on(&database.url(), database);
    assert_eq!(site.survivors(&["programme"], "UPDATE programme SET title = 'v2'"), [""; 0]);
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
    assert_stops_caching(&cache, "another hard link");
    site.sql.read("PRAGMA journal_mode = DELETE");
    assert_caches(&cache);
}
