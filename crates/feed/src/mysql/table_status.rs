//! What `information_schema` shows of when each table was made and last written.
//!
//! | statement | MySQL | MariaDB |
//! |---|---|---|
//! | `CREATE`, and `ALTER` of a column | moves `create_time` | moves `create_time` |
//! | a commit | moves `update_time` | sets `update_time` to when the transaction began |
//! | `RENAME` | moves neither | moves `create_time` |
//! | `TRUNCATE` | clears `update_time` | moves neither |
//! | `ALTER` of a partition | may move neither | moves neither |
//!
//! Both times are in whole seconds, and the number of rows is an estimate that drifts.

use std::collections::{BTreeMap, BTreeSet};

use mysql_async::prelude::Queryable;

use super::server::Server;
use crate::FeedError;

/// The server's clocks for files and for statements can differ by a tick.
const QUERY: &str = "
    SELECT table_name, FLOOR(UNIX_TIMESTAMP(create_time)), FLOOR(UNIX_TIMESTAMP(update_time)), table_rows,
        COALESCE(create_options LIKE '%partitioned%', 0), FLOOR(UNIX_TIMESTAMP(NOW(3)) - 0.05)
    FROM information_schema.tables
    WHERE table_schema = DATABASE() AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')";
const COLUMNS: &str = "
    SELECT table_name, GROUP_CONCAT(column_name ORDER BY ordinal_position) FROM information_schema.columns
    WHERE table_schema = DATABASE() GROUP BY table_name";
/// For more tables than this, all are read.
const MAX_NAMED: usize = 200;

/// By the table's name, as the dialect folds it.
pub type Stamps = BTreeMap<String, Stamp>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub created: Option<i64>,
    pub updated: Option<i64>,
    pub rows: Option<u64>,
    pub is_partitioned: bool,
    /// By the server's clock.
    pub read_at: i64,
}

impl Stamp {
    /// Whether the table could be made anew after the reading, and get the same time.
    pub fn was_just_created(&self) -> bool {
        self.is_current(self.created)
    }

    pub fn was_just_updated(&self) -> bool {
        self.is_current(self.updated)
    }

    pub fn is_fresh(&self) -> bool {
        self.was_just_created() || self.was_just_updated()
    }

    fn is_current(&self, time: Option<i64>) -> bool {
        // A time that is far ahead is from before the clock was set back.
        time.is_some_and(|time| (0..60).contains(&(time - self.read_at)))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scope {
    Named(BTreeSet<String>),
    All,
}

impl Scope {
    pub fn of(names: BTreeSet<String>) -> Self {
        if names.len() > MAX_NAMED { Self::All } else { Self::Named(names) }
    }

    pub fn covers(&self, name: &str) -> bool {
        match self {
            Self::Named(names) => names.contains(name),
            Self::All => true,
        }
    }

    pub fn includes(&self, other: &Self) -> bool {
        match other {
            Self::Named(names) => names.iter().all(|name| self.covers(name)),
            Self::All => *self == Self::All,
        }
    }
}

/// The server opens each table that it reports, so this costs in proportion to the scope.
pub async fn read(server: &mut Server, scope: &Scope) -> Result<Stamps, FeedError> {
    let filter = match scope {
        Scope::Named(names) if names.is_empty() => return Ok(Stamps::new()),
        Scope::Named(names) => {
            // In hexadecimal, a name means the same in every `sql_mode`.
            let hex =
                |name: &String| String::from_iter(name.bytes().map(|byte| format!("{byte:02X}")));
            let literals = names.iter().map(|name| format!("_utf8 X'{}'", hex(name)));
            let column = if server.ignores_case() { "LOWER(table_name)" } else { "table_name" };
            format!(" AND {column} IN ({})", Vec::from_iter(literals).join(", "))
        }
        Scope::All => String::new(),
    };
    let dialect = server.dialect;
    let stamp =
        |(name, created, updated, rows, is_partitioned, read_at): (String, _, _, _, _, _)| {
            (
                dialect.table("", &name).name,
                Stamp { created, updated, rows, is_partitioned, read_at },
            )
        };
    let rows = server.connection.query_map(format!("{QUERY}{filter}"), stamp).await?;
    Ok(rows.into_iter().filter(|(name, _)| scope.covers(name)).collect())
}

/// The tables in groups whose columns have the same names.
pub async fn group_by_columns(server: &mut Server) -> Result<Vec<Vec<String>>, FeedError> {
    let mut groups: BTreeMap<Vec<u8>, Vec<String>> = BTreeMap::new();
    for (name, columns) in server.connection.query::<(String, Vec<u8>), _>(COLUMNS).await? {
        groups.entry(columns).or_default().push(server.dialect.table("", &name).name);
    }
    Ok(groups.into_values().collect())
}
