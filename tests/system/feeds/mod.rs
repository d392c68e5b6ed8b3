//! The cache follows real databases. This module has the helpers that the tests share.
//!
//! For every kind of database:
//!
//! - `suite`: no stale value is served after a commit.
//! - `checker`: the staleness checker.
//! - `busy_tables`: ignored tables, and the warning about a table that keeps emptying the cache.
//! - `rows`: entries that name rows.
//! - `compare`: entries that hit again after an import or a restart.
//! - `unchanged_backend`: a backend that uses the memcached port.
//!
//! For particular databases:
//!
//! - `postgres`, `postgres_catalog`, `postgres_hook` and `postgres_switchover`: PostgreSQL.
//! - `mysql_family`: what MySQL and MariaDB have in common.
//! - `mariadb` and `with_mysql`: what is tested on only one of those two.
//! - `sqlite`, `sqlite_application`, `sqlite_hook` and `sqlite_mounts`: SQLite.
//! - `with_first_release`: the first release's hook, daemon and client beside this one's.
//! - `passwords` and `tls`: credentials and encryption, including those for Redis.

mod busy_tables;
mod checker;
mod compare;
mod mariadb;
mod mysql_family;
mod passwords;
mod postgres;
mod postgres_catalog;
mod postgres_hook;
mod postgres_switchover;
mod rows;
mod sqlite;
mod sqlite_application;
mod sqlite_hook;
mod sqlite_mounts;
mod suite;
mod tls;
mod unchanged_backend;
mod with_first_release;
mod with_mysql;

use std::process::Output;

use epg_cache_client::{Entry, Feed, PutOutcome, blocking::Client};
use epg_cache_testkit::{Database, Kind, Relay, Sql};

use crate::harness::*;

/// Declares two tests that call the function `$test`, one for MariaDB and one for MySQL. Use it
/// inside a module that is named after that function.
macro_rules! for_mysql_family {
    ($test:ident) => {
        #[test]
        #[ignore = "needs MariaDB"]
        fn mariadb() {
            super::$test(epg_cache_testkit::Kind::MariaDb);
        }

        #[test]
        #[ignore = "needs MySQL"]
        fn with_mysql() {
            super::$test(epg_cache_testkit::Kind::MySql);
        }
    };
}
use for_mysql_family;

/// Like `for_mysql_family`, with a third test for PostgreSQL.
macro_rules! for_servers {
    ($test:ident) => {
        #[test]
        #[ignore = "needs PostgreSQL"]
        fn postgres() {
            super::$test(epg_cache_testkit::Kind::Postgres);
        }

        crate::feeds::for_mysql_family!($test);
    };
}
use for_servers;

/// Declares a test for each kind of database.
macro_rules! for_each_database {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use epg_cache_testkit::Kind;

            crate::feeds::for_servers!($test);

            #[test]
            fn sqlite() {
                super::$test(Kind::Sqlite);
            }

            #[test]
            fn sqlite_wal() {
                super::$test(Kind::SqliteWal);
            }
        }
    )*};
}
use for_each_database;

const TABLES: &str = "
    CREATE TABLE channel (id INT PRIMARY KEY, name VARCHAR(50));
    CREATE TABLE programme (id INT PRIMARY KEY, title VARCHAR(50));
    CREATE TABLE showing (channel_id INT, programme_id INT);
    INSERT INTO channel VALUES (1, 'one');
    INSERT INTO programme VALUES (1, 'v1'), (2, 'other');
    INSERT INTO showing VALUES (1, 1);";
const TITLE: &str = "SELECT title FROM programme WHERE id = 1";
const ALL: [&str; 3] = ["channel", "programme", "showing"];

fn hook(url: &str, args: &[&str]) -> Output {
    epg_cache(&["hook"]).args(args).args(["--database", url]).output().unwrap()
}

#[track_caller]
fn succeeds(output: Output) -> String {
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout).into()
}

/// Starts a database that has [`TABLES`], and installs the hook if this kind of database needs one.
fn guide_database(kind: Kind, flags: &[&str]) -> Database {
    let database = Database::start_with(kind, flags);
    database.connect().run(TABLES);
    succeeds(hook(&database.url(), &["install"]));
    database
}

/// Writes a config file beside the database, and returns the flag that names it.
fn config_flag(database: &Database, text: &str) -> String {
    let path = database.path("cache.toml");
    std::fs::write(&path, text).unwrap();
    format!("--config={}", path.display())
}

fn is_sqlite(kind: Kind) -> bool {
    matches!(kind, Kind::Sqlite | Kind::SqliteWal)
}

fn follow(url: &str, max_staleness: &str) -> Daemon {
    Daemon::start_with(
        "8M",
        &["--http=127.0.0.1:0", "--database", url, "--max-staleness", max_staleness],
    )
}

/// Starts a daemon that is expected to refuse this database, and returns its output.
fn failed_start_message(url: &str) -> String {
    let (code, message) = failed_start(&["--database", url]);
    assert_eq!(code, Some(4));
    message
}

/// A database, a daemon that follows it, and a backend.
struct Site {
    sql: Sql,
    cache: Client,
    daemon: Daemon,
    database: Database,
}

impl Site {
    fn start(kind: Kind) -> Self {
        let database = guide_database(kind, &[]);
        Self::on(&database.url(), database)
    }

    /// The daemon may lag for an hour, so its staleness deadline never causes a miss during a test.
    fn on(url: &str, database: Database) -> Self {
        Self::with_staleness(url, database, "1h")
    }

    fn with_staleness(url: &str, database: Database, max_staleness: &str) -> Self {
        Self::with_daemon(follow(url, max_staleness), database)
    }

    /// For PostgreSQL. The daemon's user does not own the tables, so it cannot add triggers.
    fn with_read_only_user(database: Database) -> Self {
        let password = epg_cache_testkit::PASSWORD;
        database.connect_as_root().run(&format!("CREATE ROLE reader LOGIN PASSWORD '{password}'"));
        Self::on(&database.url().replace("//tv:", "//reader:"), database)
    }

    fn with_flags(database: Database, flags: &[&str]) -> Self {
        let url = database.url();
        let flags = [&["--database", &url, "--max-staleness=1h"], flags].concat();
        Self::with_daemon(Daemon::start_with("8M", &flags), database)
    }

    fn with_daemon(daemon: Daemon, database: Database) -> Self {
        let site = Self { sql: database.connect(), cache: daemon.client(), daemon, database };
        site.sync();
        site
    }

    #[track_caller]
    fn sync(&self) {
        wait_until("a Sync", || self.cache.sync().is_ok());
    }

    fn commit(&mut self, sql: &str) {
        self.sql.run(sql);
        self.sync();
    }

    fn feed(&self) -> Feed {
        self.cache.stats().unwrap().feeds.remove(0)
    }

    /// Runs a query through the cache, as a backend would, and returns its rows.
    fn query(&mut self, sql: &str, tables: &[&str]) -> String {
        let loader =
            || loaded(tables.iter().copied().fold(Entry::new(self.sql.read(sql)), Entry::table));
        text(&self.cache.get_or_load(&key(sql), loader).unwrap()).into()
    }

    /// Like [`Self::query`], but also asserts that the result is cached afterwards.
    #[track_caller]
    fn query_and_assert_cached(&mut self, sql: &str, tables: &[&str]) -> String {
        let rows = self.query(sql, tables);
        assert!(self.is_cached(sql), "{sql} was not cached");
        rows
    }

    fn is_cached(&self, name: &str) -> bool {
        self.cache.get(&key(name)).unwrap().is_some()
    }

    /// Puts an entry that depends on `table` and has that name as its key. If `table` is empty, the
    /// entry names no table.
    fn put(&self, table: &str) -> Result<PutOutcome, epg_cache_client::Error> {
        let entry = Entry::new("rows");
        self.cache.put(&key(table), if table.is_empty() { entry } else { entry.table(table) })
    }

    /// Caches an entry for each table, commits `sql`, and returns the tables whose entries are
    /// still cached.
    #[track_caller]
    fn survivors<'a>(&mut self, tables: &[&'a str], sql: &str) -> Vec<&'a str> {
        for table in tables {
            assert_eq!(self.put(table), Ok(PutOutcome::Stored), "{table} before {sql}");
        }
        self.commit(sql);
        tables.iter().copied().filter(|table| self.is_cached(table)).collect()
    }
}

/// The daemon's route to a database. A test can block it while writers still reach the database.
enum Route {
    Relay(Relay),
    /// A symbolic link to an SQLite file.
    Symlink(std::path::PathBuf),
}

impl Route {
    /// Creates a route to the database, and returns it with the URL that uses it.
    fn to(database: &Database) -> (Self, String) {
        if is_sqlite(database.kind) {
            let route = Self::Symlink(database.path("link.db"));
            route.restore();
            return (route, format!("sqlite:{}", database.path("link.db").display()));
        }
        let relay = Relay::to(database.port);
        let url = database.url_at(relay.port);
        (Self::Relay(relay), url)
    }

    /// Lets nothing through, but closes no connection.
    fn block(&self) {
        match self {
            Self::Relay(relay) => relay.set_stalled(true),
            Self::Symlink(link) => std::fs::remove_file(link).unwrap(),
        }
    }

    /// Opens the route again. A relay cuts its old connections, so the bytes that it kept back are
    /// lost.
    fn restore(&self) {
        match self {
            Self::Relay(relay) => {
                relay.cut();
                relay.set_stalled(false);
            }
            Self::Symlink(link) => std::os::unix::fs::symlink("tv.db", link).unwrap(),
        }
    }
}
