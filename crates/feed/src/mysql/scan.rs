//! Reads a compared table, on a connection of its own, and hashes its rows. The server takes twice as
//! long to hash a row as to send it.

use std::time::Duration;

use futures_util::future::BoxFuture;
use mysql_async::{Conn, Error, Row, Value, prelude::Queryable};

use super::{
    definitions,
    grants::quoted,
    switchover::{self, SwitchoverDetector},
};
use crate::{
    FeedError,
    compare::{Job, MAX_DISTINCT_VALUES, ScanError, Scanner},
    rows::Cell,
};

/// A row's text must not depend on the session, and no setting may cut a result short.
const SESSION_SETTINGS: &str =
    "SET NAMES utf8mb4, sql_mode = '', time_zone = '+00:00', autocommit = 1,
    sql_select_limit = 18446744073709551615, sql_big_selects = 1";
/// The server's default could let a scan see rows that are then rolled back.
const ISOLATION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";
/// How long MySQL may wait for a table's lock. Its own setting for that counts whole seconds.
const LOCK_TIMEOUT: Duration = Duration::from_millis(50);

const COLUMNS: &str = "
    SELECT table_name, column_name, data_type, concat_ws(' ', column_name, column_type, collation_name, extra LIKE '%INVISIBLE%')
    FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = ? ORDER BY ordinal_position";

const LOCK_WAIT_TIMEOUT: u16 = 1205;
const DEADLOCK: u16 = 1213;
const TABLE_DEFINITION_CHANGED: u16 = 1412;
/// MariaDB's code, and MySQL's.
const STATEMENT_TIMEOUT: [u16; 2] = [1969, 3024];
const TABLE_OR_COLUMN_DENIED: [u16; 2] = [1142, 1143];
/// The warning that a string was longer than `max_allowed_packet`, and has become a null.
const RESULT_TOO_LARGE: u16 = 1301;

struct Column {
    /// In lower case.
    name: String,
    data_type: String,
    description: String,
}

pub struct TableScanner {
    server: SwitchoverDetector,
    connection: Option<Conn>,
    is_mariadb: bool,
}

impl Scanner for TableScanner {
    fn scan(&mut self, job: Job) -> BoxFuture<'_, Result<Job, ScanError>> {
        Box::pin(async move {
            // If this future is dropped, so is the connection, which may be in the middle of a query.
            let connection = match self.connection.take() {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let mut scan = TableScan { connection, is_mariadb: self.is_mariadb, job };
            let result = scan.run(&self.server.identity).await;
            match result {
                Ok(()) | Err(ScanError::Busy) => self.connection = Some(scan.connection),
                Err(_) => switchover::close(scan.connection).await,
            }
            result.map(|()| scan.job)
        })
    }

    fn close(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let Some(connection) = self.connection.take() else { return };
            switchover::close(connection).await;
        })
    }
}

impl TableScanner {
    pub fn new(server: SwitchoverDetector) -> Self {
        Self { server, connection: None, is_mariadb: false }
    }

    async fn connect(&mut self) -> Result<Conn, ScanError> {
        let mut connection = self.server.connect().await?;
        self.is_mariadb =
            connection.query_first("SELECT @@version LIKE '%MariaDB%'").await? == Some(true);
        connection.query_drop(ISOLATION).await?;
        // A scan does not queue for a lock that a writer holds. MySQL's least is a second.
        let lock_wait = u8::from(!self.is_mariadb);
        connection
            .query_drop(format!("{SESSION_SETTINGS}, lock_wait_timeout = {lock_wait}"))
            .await?;
        Ok(connection)
    }
}

struct TableScan {
    connection: Conn,
    is_mariadb: bool,
    job: Job,
}

impl TableScan {
    async fn run(&mut self, server_identity: &str) -> Result<(), ScanError> {
        let name = self.job.table.members[0].name.clone();
        self.limit_time(if self.is_mariadb { self.job.time_left() } else { LOCK_TIMEOUT }).await?;
        // This also fails if a grant hides some columns, which the list of columns would leave out.
        let probe = self.connection.query_drop(format!("SELECT * FROM {} LIMIT 0", quoted(&name)));
        probe.await.map_err(|error| match error.into() {
            ScanError::TimedOut => ScanError::Busy,
            other => other,
        })?;
        self.limit_time(self.job.time_left()).await?;
        let columns = self.columns(&name).await?;
        let condition = self.partial_condition(&name).await?;
        if condition.is_none() {
            let own: String =
                columns.iter().map(|column| column.description.clone() + "\n").collect();
            let others = definitions::describe(&mut self.connection, server_identity).await?;
            self.job.cover_whole_table(&(own + &others));
        }
        let source = format!("{} WHERE {}", quoted(&name), condition.as_deref().unwrap_or("true"));
        self.read_rows(&columns, &source).await?;
        let warnings: Vec<(String, u16, String)> = match self.connection.get_warnings() {
            0 => Vec::new(),
            _ => self.connection.query("SHOW WARNINGS").await?,
        };
        match warnings.into_iter().find(|&(_, code, _)| code == RESULT_TOO_LARGE) {
            Some((.., message)) => Err(ScanError::Failed(message)),
            None => Ok(()),
        }
    }

    async fn columns(&mut self, table: &str) -> Result<Vec<Column>, ScanError> {
        let rows: Vec<(String, String, String, String)> =
            self.connection.exec(COLUMNS, (table,)).await?;
        // The query may also find a table whose name differs only in case.
        let has_exact_name = rows.iter().any(|(found, ..)| found == table);
        let own = rows.into_iter().filter(|(found, ..)| found == table || !has_exact_name);
        let columns = Vec::from_iter(own.map(|(_, name, data_type, description)| Column {
            name: name.to_lowercase(),
            data_type,
            description,
        }));
        // The server leaves out a table that it cannot lock.
        if columns.is_empty() { Err(ScanError::Busy) } else { Ok(columns) }
    }

    /// Selects the rows that a partial scan needs. Returns `None` for a scan of the whole table.
    async fn partial_condition(&mut self, table: &str) -> Result<Option<String>, ScanError> {
        let column = self.job.table.scope_columns().first().filter(|_| self.job.is_partial());
        let Some(column) = column.map(|name| quoted(name)) else { return Ok(None) };
        let (table, limit) = (quoted(table), MAX_DISTINCT_VALUES + 1);
        let query = format!("SELECT DISTINCT {column} FROM {table} LIMIT {limit}");
        let distinct = self.connection.query_map(query, |(value,)| cell(value)).await?;
        Ok(self.job.select(distinct).map(|values| {
            let literal = |value: String| Value::from(value).as_sql(false) + ", ";
            let list: String = values.into_iter().map(literal).collect();
            format!("{column} IN ({list}NULL) OR {column} IS NULL")
        }))
    }

    async fn read_rows(&mut self, columns: &[Column], source: &str) -> Result<(), ScanError> {
        let find = |name: &String| columns.iter().find(|column| column.name == *name);
        let cell_columns = self.job.table.cell_columns().map(|name| find(name).map(Column::cell));
        let mut selected = cell_columns.collect::<Option<Vec<_>>>().ok_or(ScanError::Busy)?;
        let (cell_count, mut hashed) = (selected.len(), Vec::new());
        for column in self.job.table.hashed_columns(columns, |column| &column.name)? {
            let sql = column.exact_bytes();
            hashed.push(selected.iter().position(|other| *other == sql).unwrap_or(selected.len()));
            if hashed.last() == Some(&selected.len()) {
                selected.push(sql);
            }
        }
        let list = if selected.is_empty() { "NULL".into() } else { selected.join(", ") };
        self.limit_time(self.job.time_left()).await?;
        let mut rows = self.connection.query_iter(format!("SELECT {list} FROM {source}")).await?;
        let (mut cells, mut bytes) = (Vec::new(), Vec::new());
        while let Some(row) = rows.next().await? {
            let values = Row::unwrap(row);
            encode(hashed.iter().map(|&index| &values[index]), &mut bytes);
            cells.clear();
            cells.extend(values.into_iter().take(cell_count).map(cell));
            self.job.add_row(&cells, |job| Ok(job.hash(&bytes)))?;
        }
        Ok(())
    }

    /// Makes the server stop too when the scan's time is up.
    async fn limit_time(&mut self, time_left: Duration) -> Result<(), Error> {
        let setting = match self.is_mariadb {
            true => format!("max_statement_time = {:.3}", time_left.as_secs_f64()),
            false => format!("max_execution_time = {}", time_left.as_millis()),
        };
        self.connection.query_drop(format!("SET {setting}")).await
    }
}

impl Column {
    /// The SQL for the column's value, with nothing lost.
    fn exact_bytes(&self) -> String {
        // The text of a FLOAT has only six digits.
        let value = quoted(&self.name) + if self.data_type == "float" { " + 0e0" } else { "" };
        format!("CAST({value} AS BINARY)")
    }

    /// The SQL for the column's value in the form that it has in the log.
    fn cell(&self) -> String {
        match &*self.data_type {
            "timestamp" => format!("UNIX_TIMESTAMP({})", quoted(&self.name)),
            _ => format!("CAST({} AS BINARY)", quoted(&self.name)),
        }
    }
}

/// Writes values so that no two different rows give the same bytes.
fn encode<'a>(values: impl Iterator<Item = &'a Value>, bytes: &mut Vec<u8>) {
    bytes.clear();
    for value in values {
        let (length, text) = match value {
            Value::Bytes(text) => (text.len() as u64, &text[..]),
            _ => (u64::MAX, &[][..]),
        };
        bytes.extend(length.to_le_bytes());
        bytes.extend(text);
    }
}

/// The text protocol sends every value as bytes.
fn cell(value: Value) -> Cell {
    match value {
        Value::NULL => Cell::Null,
        Value::Bytes(text) => String::from_utf8(text).map_or(Cell::Unknown, Cell::Text),
        _ => Cell::Unknown,
    }
}

impl From<Error> for ScanError {
    fn from(error: Error) -> Self {
        match &error {
            Error::Server(error) => match error.code {
                LOCK_WAIT_TIMEOUT | DEADLOCK | TABLE_DEFINITION_CHANGED => Self::Busy,
                code if STATEMENT_TIMEOUT.contains(&code) => Self::TimedOut,
                code if TABLE_OR_COLUMN_DENIED.contains(&code) => Self::Failed(format!(
                    "{}; the daemon's user needs SELECT on all of its columns",
                    error.message
                )),
                _ => Self::Failed(error.message.clone()),
            },
            _ => FeedError::from(error).into(),
        }
    }
}
