//! The guide's table in any of the databases, with its importer and the query for one value.
//!
//! Like most importers' tables, it has a serial id and an import time, which differ after every
//! import.

use std::time::Instant;

use anyhow::{Result, anyhow};
use epg_cache_testkit::{Database, Kind, Sql};

use crate::rig::history::{Programme, Version, WINDOW_SECONDS, Window};

/// The step is the daemon's default.
pub const ROWS_CONFIG: &str = "[[table]]
name = 'programme'
scope-columns = ['channel_id']
time-columns = ['start', 'stop']
";
pub const COMPARE_CONFIG: &str = "compare = true\ncompare-skips = ['id', 'imported_at']\n";
const ROWS_PER_STATEMENT: usize = 500;

/// When `COMMIT` was sent, and when it returned.
pub struct Commit {
    pub start: Instant,
    pub end: Instant,
}

pub struct Session {
    sql: Sql,
    kind: Kind,
}

impl Session {
    pub fn open(database: &Database) -> Result<Self> {
        let mut session = Self { sql: database.connect(), kind: database.kind };
        if session.kind == Kind::MariaDb {
            session.run("SET sql_mode = 'STRICT_ALL_TABLES,NO_BACKSLASH_ESCAPES'")?;
        }
        Ok(session)
    }

    fn run(&mut self, statement: &str) -> Result<()> {
        self.sql.try_run(statement).map_err(|error| anyhow!(error))
    }

    /// The programmes that overlap a window, as JSON.
    pub fn value(&mut self, Window { channel, from }: &Window) -> Result<String> {
        let object = if self.kind == Kind::Postgres { "json_build_object" } else { "json_object" };
        let (channel, to) = (quoted(channel), from + WINDOW_SECONDS);
        let rows = self.sql.try_read(&format!(
            "SELECT {object}('start', start, 'stop', stop, 'title', title, 'description', description)
            FROM programme
            WHERE channel_id = {channel} AND (stop > {from} OR start >= {from}) AND start < {to}
            ORDER BY start, stop, title, description"
        ));
        Ok(format!("[{}]", rows.map_err(|error| anyhow!(error))?))
    }
}

pub struct GuideTable {
    session: Session,
    imports: usize,
    pub database: Database,
}

impl GuideTable {
    pub fn create(kind: Kind, version: &Version) -> Result<Self> {
        let (id, text, flags): (_, _, &[_]) = match kind {
            Kind::Postgres => ("BIGSERIAL PRIMARY KEY", "TEXT", &[]),
            // The binary collation gives programmes with equal times one order. The log has
            // MariaDB's default size, in place of the small one for tests.
            Kind::MariaDb | Kind::MySql => (
                "BIGINT PRIMARY KEY AUTO_INCREMENT",
                "MEDIUMTEXT COLLATE utf8mb4_bin",
                &["--innodb-log-file-size=96M"],
            ),
            Kind::Sqlite | Kind::SqliteWal => ("INTEGER PRIMARY KEY AUTOINCREMENT", "TEXT", &[]),
        };
        let database = Database::start_with(kind, flags);
        let mut table = Self { session: Session::open(&database)?, imports: 0, database };
        table.session.run(&format!(
            "CREATE TABLE programme (
                id {id}, channel_id VARCHAR(255) NOT NULL, start BIGINT NOT NULL, stop BIGINT NOT NULL,
                title {text} NOT NULL, description {text} NOT NULL, imported_at BIGINT NOT NULL);
            CREATE INDEX programme_by_channel ON programme (channel_id, start, stop)"
        ))?;
        table.import(version)?;
        if kind == Kind::Postgres {
            table.session.run("ANALYZE programme")?;
        }
        Ok(table)
    }

    /// Deletes every row and inserts the version's, in one transaction.
    pub fn import(&mut self, version: &Version) -> Result<Commit> {
        self.imports += 1;
        let imported_at = self.imports;
        let row = |Programme { channel, start, stop, title, description }: &Programme| {
            let [channel, title, description] =
                [channel, title, description].map(|text| quoted(text));
            format!("({channel}, {start}, {stop}, {title}, {description}, {imported_at})")
        };
        self.session.run("BEGIN")?;
        self.session.run("DELETE FROM programme")?;
        for programmes in version.0.chunks(ROWS_PER_STATEMENT) {
            self.session.run(&format!(
                "INSERT INTO programme (channel_id, start, stop, title, description, imported_at) VALUES {}",
                Vec::from_iter(programmes.iter().map(row)).join(",")
            ))?;
        }
        let start = Instant::now();
        self.session.run("COMMIT")?;
        Ok(Commit { start, end: Instant::now() })
    }

    pub fn values(&mut self, windows: &[Window]) -> Result<Vec<String>> {
        windows.iter().map(|window| self.session.value(window)).collect()
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
