//! Starts the real `epg-cache` binary, alone or following a database.

use std::fs;

use anyhow::{Result, ensure};
use epg_cache::config::Size;
use epg_cache_client::{Key, Options, Status, blocking::Client};
use epg_cache_testkit::{Database, Kind, Process, Sql};
use tempfile::{NamedTempFile, TempDir};

use super::machine;

const TABLES: &str = "
    CREATE TABLE watched (channel INT, start BIGINT, title VARCHAR(200), PRIMARY KEY (channel, start));
    CREATE TABLE unwatched (channel INT, start BIGINT, title VARCHAR(200), PRIMARY KEY (channel, start));
    CREATE TABLE by_rows (channel INT, start BIGINT, title VARCHAR(200), PRIMARY KEY (channel, start));
    INSERT INTO watched VALUES (0, 0, '');
    INSERT INTO by_rows VALUES (0, 0, '')";
pub const BY_ROWS_CONFIG: &str =
    "[[table]]\nname = 'by_rows'\nscope-columns = 'channel'\ntime-columns = 'start'";

/// The kinds of database, each with its name in figures.
pub const DATABASES: [(&str, Kind); 4] = [
    ("postgres", Kind::Postgres),
    ("mariadb", Kind::MariaDb),
    ("sqlite", Kind::Sqlite),
    ("sqlite_wal", Kind::SqliteWal),
];

/// The epg-cache key that corresponds to a peer's key `name`.
#[inline]
pub fn key(name: &str) -> Key {
    Key::from_slice(1, 2, name.as_bytes())
}

pub struct Daemon {
    /// A client that uses direct reads.
    pub client: Client,
    pub unix: String,
    pub tcp: String,
    pub process: Process,
    _folder: TempDir,
}

impl Daemon {
    pub fn start(memory_mib: usize, flags: &[&str]) -> Result<Self> {
        Self::with_memory(Size(memory_mib << 20), flags)
    }

    pub fn with_memory(Size(bytes): Size, flags: &[&str]) -> Result<Self> {
        let (_folder, memory) = (TempDir::new()?, format!("--memory={bytes}"));
        let unix = format!("unix:{}/socket", _folder.path().display());
        let mut process = Process::spawn(
            machine::program("epg-cache")?
                .args(["serve", "--http=off", &memory, "--listen=127.0.0.1:0", "--listen", &unix])
                .args(flags),
        );
        let tcp = process.wait_for_line("listening on ");
        let client = Client::connect(&unix)?;
        ensure!(client.status() == Status::Direct, "no direct reads: {}", client.status());
        Ok(Self { client, unix, tcp, process, _folder })
    }

    /// Runs `epg-cache hook install` with these flags, and starts a daemon that follows the
    /// database.
    pub fn following(database: &Database, memory_mib: usize, hook_flags: &[&str]) -> Result<Self> {
        let (mut hook, url) = (machine::program("epg-cache")?, database.url());
        machine::run(hook.args(["hook", "install", "--database", &url]).args(hook_flags))?;
        Self::start(memory_mib, &["--database", &url])
    }

    /// Like [`Self::following`], but the hook and the daemon both get this config file and these
    /// flags.
    pub fn configured(
        database: Option<&Database>,
        memory_mib: usize,
        config: &str,
        flags: &[&str],
    ) -> Result<Self> {
        let file = NamedTempFile::new()?;
        fs::write(&file, config)?;
        let mut own = vec![format!("--config={}", file.path().display())];
        own.extend(database.map(|database| format!("--database={}", database.url())));
        let flags = Vec::from_iter(own.iter().map(String::as_str).chain(flags.iter().copied()));
        if database.is_some() {
            machine::run(machine::program("epg-cache")?.args(["hook", "install"]).args(&flags))?;
        }
        Self::start(memory_mib, &flags)
    }

    /// A client that asks over the Unix socket, as if it could not map the segment.
    pub fn indirect_client(&self) -> Result<Client> {
        Ok(Client::connect_with(&self.unix, Options::default().direct(false))?)
    }
}

/// A database with the tables `watched`, `unwatched` and `by_rows`, and a daemon that follows it.
pub struct FollowedDatabase {
    pub sql: Sql,
    pub daemon: Daemon,
    pub database: Database,
}

impl FollowedDatabase {
    pub fn start(kind: Kind) -> Result<Self> {
        Self::start_with(kind, &[])
    }

    /// Like [`Self::start`], with extra flags for the database server.
    pub fn start_with(kind: Kind, flags: &[&str]) -> Result<Self> {
        let database = Database::start_with(kind, flags);
        let mut sql = database.connect();
        sql.run(TABLES);
        Ok(Self {
            sql,
            daemon: Daemon::configured(
                Some(&database),
                64,
                BY_ROWS_CONFIG,
                &["--ignore-table=unwatched"],
            )?,
            database,
        })
    }
}
