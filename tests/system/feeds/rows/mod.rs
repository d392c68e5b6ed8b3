//! Entries that name rows. This module has the table and the helpers that the tests share.
//!
//! - `matching`: which entries each kind of write drops.
//! - `values`: values and times in each database's own types.
//! - `schema_changes`: columns and tables that change under the hook, and mistakes in the config
//!   file.
//! - `requests`: invalidations, the command line and key rules, with no database.
//! - `checker`: random writers beside readers.

mod checker;
mod matching;
mod requests;
mod schema_changes;
pub mod values;

use epg_cache_client::Rows;

use super::*;

/// Midnight in UTC, so that each day has four whole steps.
const MIDNIGHT: i64 = 1_798_156_800;
pub const CONFIG: &str = "[[table]]
name = 'slot'
scope-columns = ['channel_id', 'source_id']
time-columns = ['start', 'stop']
";
const SLOT: &str = "
    CREATE TABLE series (id INT PRIMARY KEY);
    INSERT INTO series VALUES (1), (2);
    CREATE TABLE slot (
        id INT PRIMARY KEY, channel_id INT, source_id INT, start BIGINT, stop BIGINT, title VARCHAR(50),
        series_id INT, FOREIGN KEY (series_id) REFERENCES series (id) ON DELETE CASCADE)";

pub fn at(hour: i64) -> i64 {
    MIDNIGHT + 3600 * hour
}

pub fn during(rows: Rows, from_hour: i64, to_hour: i64) -> Rows {
    rows.during_unix_ms(1000 * at(from_hour), 1000 * at(to_hour))
}

pub fn channel(id: impl ToString) -> Rows {
    Rows::of("slot").matching("channel_id", [id])
}

/// The values of a slot that lasts for an hour. Its source has the same id as its channel.
pub fn slot(id: i64, channel: i64, hour: i64) -> String {
    format!("({id}, {channel}, {channel}, {}, {}, 'first', NULL)", at(hour), at(hour + 1))
}

/// The clause that makes an insert into `slot` move an existing row.
fn upsert_clause(kind: Kind) -> String {
    let is_mysql = matches!(kind, Kind::MariaDb | Kind::MySql);
    let assignments = ["channel_id", "source_id", "start", "stop"].map(|column| match is_mysql {
        true => format!("{column} = VALUES({column})"),
        false => format!("{column} = excluded.{column}"),
    });
    let start = if is_mysql { "ON DUPLICATE KEY UPDATE" } else { "ON CONFLICT (id) DO UPDATE SET" };
    format!("{start} {}", assignments.join(", "))
}

/// A database that has the table `slot`, and no hook yet.
pub fn slot_database(kind: Kind) -> Database {
    let database = Database::start(kind);
    database.connect().run(SLOT);
    database
}

pub fn two_channels() -> [(&'static str, Rows); 2] {
    ["1", "2"].map(|id| (id, channel(id)))
}

impl Site {
    /// Installs the hook and starts the daemon, both with this config file.
    pub fn with_config(database: Database, config: &str) -> Self {
        let flag = config_flag(&database, config);
        succeeds(hook(&database.url(), &["install", &flag]));
        Self::with_flags(database, &[&flag])
    }

    /// Caches an entry for each set of rows, commits `sql`, and returns the names of those that it
    /// dropped.
    #[track_caller]
    pub fn dropped<'a>(&mut self, entries: &[(&'a str, Rows)], sql: &str) -> Vec<&'a str> {
        for (name, rows) in entries {
            let outcome = self.cache.put(&key(name), Entry::new("rows").rows(rows.clone()));
            assert_eq!(outcome, Ok(PutOutcome::Stored), "{name} before {sql}");
        }
        self.commit(sql);
        entries.iter().map(|&(name, _)| name).filter(|name| !self.is_cached(name)).collect()
    }
}
