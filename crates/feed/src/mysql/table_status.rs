//! Reads each table's status from `information_schema`: when it was created, when it was last
//! written, and roughly how many rows it has. Statements affect the two timestamps as follows.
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

/// The last column is the time of the reading. It is set back by 50 ms, because the server's clock
/// for files can lag a little behind its clock for statements.
const QUERY: &str = "
    SELECT table_name, FLOOR(UNIX_TIMESTAMP(create_time)), FLOOR(UNIX_TIMESTAMP(update_time)), table_rows,
        COALESCE(create_options LIKE '%partitioned%', 0), FLOOR(UNIX_TIMESTAMP(NOW(3)) - 0.05)
    FROM information_schema.tables
    WHERE table_schema = DATABASE() AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')";
const COLUMNS: &str = "
    SELECT table_name, GROUP_CONCAT(column_name ORDER BY ordinal_position) FROM information_schema.columns
    WHERE table_schema = DATABASE() GROUP BY table_name";
/// If more tables than this are wanted, all tables are read.
const MAX_NAMED_TABLES: usize = 200;

/// The key is the table's name, with its case folded as the server folds it.
pub type TableStatuses = BTreeMap<String, TableStatus>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TableStatus {
    pub created: Option<i64>,
    pub updated: Option<i64>,
    pub rows: Option<u64>,
    pub is_partitioned: bool,
    /// When this status was read, in seconds on the server's clock.
    pub read_at: i64,
}

impl TableStatus {
    /// Whether the table could be recreated after this reading and still get the same timestamp.
    pub fn was_just_created(&self) -> bool {
        self.is_current_second(self.created)
    }

    /// Whether the table could be written after this reading and still keep the same timestamp.
    pub fn was_just_updated(&self) -> bool {
        self.is_current_second(self.updated)
    }

    pub fn was_just_changed(&self) -> bool {
        self.was_just_created() || self.was_just_updated()
    }

    fn is_current_second(&self, time: Option<i64>) -> bool {
        // A time that is far in the future dates from before the clock was set back.
        time.is_some_and(|time| (0..60).contains(&(time - self.read_at)))
    }
}

/// The tables whose status is to be read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selection {
    Named(BTreeSet<String>),
    All,
}

impl Selection {
    pub fn of(names: BTreeSet<String>) -> Self {
        if names.len() > MAX_NAMED_TABLES { Self::All } else { Self::Named(names) }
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

/// Reads the status of the selected tables. The server opens each table that it reports, so the
/// cost is proportional to their number.
pub async fn read(server: &mut Server, selection: &Selection) -> Result<TableStatuses, FeedError> {
    let filter = match selection {
        Selection::Named(names) if names.is_empty() => return Ok(TableStatuses::new()),
        Selection::Named(names) => {
            // In hexadecimal, a name means the same in every `sql_mode`.
            let hex =
                |name: &String| String::from_iter(name.bytes().map(|byte| format!("{byte:02X}")));
            let literals = names.iter().map(|name| format!("_utf8 X'{}'", hex(name)));
            let column = if server.ignores_case() { "LOWER(table_name)" } else { "table_name" };
            format!(" AND {column} IN ({})", Vec::from_iter(literals).join(", "))
        }
        Selection::All => String::new(),
    };
    let dialect = server.dialect;
    let to_status =
        |(name, created, updated, rows, is_partitioned, read_at): (String, _, _, _, _, _)| {
            (
                dialect.table("", &name).name,
                TableStatus { created, updated, rows, is_partitioned, read_at },
            )
        };
    let rows = server.connection.query_map(format!("{QUERY}{filter}"), to_status).await?;
    Ok(rows.into_iter().filter(|(name, _)| selection.covers(name)).collect())
}

/// Groups the tables by their list of column names.
pub async fn group_by_columns(server: &mut Server) -> Result<Vec<Vec<String>>, FeedError> {
    let mut groups: BTreeMap<Vec<u8>, Vec<String>> = BTreeMap::new();
    for (name, columns) in server.connection.query::<(String, Vec<u8>), _>(COLUMNS).await? {
        groups.entry(columns).or_default().push(server.dialect.table("", &name).name);
    }
    Ok(groups.into_values().collect())
}
