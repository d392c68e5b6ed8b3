//! Reads a compared table, on a third connection. The server hashes the rows.

use std::{pin::pin, sync::Arc};

use futures_util::{TryStreamExt, future::BoxFuture};
use postgres_protocol::escape::{escape_identifier, escape_literal};
use tokio::task::JoinSet;
use tokio_postgres::{
    Client, Error, Row,
    error::SqlState,
    types::{ToSql, Type},
};

use super::{
    Settings, connect,
    definitions::Definitions,
    sql::quoted,
    switchover::{self, Candidate},
};
use crate::{
    FeedError,
    compare::{Job, MAX_DISTINCT_VALUES, ScanError, Scanner},
    rows::Cell,
};

/// A row's text must not depend on the session. With `row_security` off, a query fails instead of
/// leaving out the rows that a policy hides. A scan uses one core, and does not queue for a lock.
const SESSION_SETTINGS: &str = "
    SET DateStyle = ISO; SET IntervalStyle = postgres; SET TimeZone = UTC; SET extra_float_digits = 3;
    SET bytea_output = hex; SET row_security = off; SET max_parallel_workers_per_gather = 0;
    SET jit = off; SET lock_timeout = '10ms'; SET idle_session_timeout = 0;
    SET default_transaction_isolation = 'read committed'";

/// The last column says whether the table has children by inheritance, which `ONLY` can leave out.
const COLUMNS: &str = "
    SELECT attname::text, concat_ws(' ', attname, format_type(atttypid, atttypmod), attcollation::regcollation),
        atttypid < 16384, relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = attrelid)
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
    WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

struct Column {
    name: String,
    description: String,
    has_built_in_type: bool,
}

/// The server that the session follows.
#[derive(Clone)]
pub struct FollowedServer {
    /// Its index in the URL's list of hosts.
    pub host: usize,
    pub start_time: String,
}

pub struct TableScanner {
    settings: Arc<Settings>,
    server: FollowedServer,
    definitions: Definitions,
    connection: Option<(Client, JoinSet<FeedError>)>,
}

impl Scanner for TableScanner {
    fn scan(&mut self, mut job: Job) -> BoxFuture<'_, Result<Job, ScanError>> {
        Box::pin(async move {
            // If this future is dropped, so is the connection, which may be in the middle of a query.
            let connection = match self.connection.take() {
                Some(connection) if !connection.0.is_closed() => connection,
                _ => self.connect().await?,
            };
            let result = scan(&connection.0, &mut self.definitions, &mut job).await;
            if matches!(result, Ok(()) | Err(ScanError::Busy)) {
                self.connection = Some(connection);
            }
            result.map(|()| job)
        })
    }

    fn close(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            // The server logs a connection that is only dropped.
            let Some((client, mut task)) = self.connection.take() else { return };
            drop(client);
            task.join_next().await;
        })
    }
}

impl TableScanner {
    pub fn new(settings: Arc<Settings>, server: FollowedServer) -> Self {
        Self { settings, server, definitions: Definitions::default(), connection: None }
    }

    async fn connect(&self) -> Result<(Client, JoinSet<FeedError>), FeedError> {
        let Candidate { login, role, .. } =
            Candidate::connect(&self.settings, self.server.host).await?;
        if role.start_time != self.server.start_time {
            return Err(switchover::server_changed());
        }
        let mut task = JoinSet::new();
        let client = connect::spawn_connection(login, &mut task, drop)?;
        client.batch_execute(SESSION_SETTINGS).await?;
        Ok((client, task))
    }
}

async fn scan(
    client: &Client,
    definitions: &mut Definitions,
    job: &mut Job,
) -> Result<(), ScanError> {
    limit_time(client, job).await?;
    let (members, mut row_hashes, mut all_columns) =
        (job.table.members.clone(), Vec::new(), Vec::new());
    for member in &members {
        let (mut columns, mut has_children) = (Vec::new(), false);
        for row in client.query_typed(COLUMNS, &[(&quoted(member), Type::TEXT)]).await? {
            let (name, description) = (row.try_get(0)?, row.try_get(1)?);
            columns.push(Column { name, description, has_built_in_type: row.try_get(2)? });
            has_children = row.try_get(3)?;
        }
        let hashed = job.table.hashed_columns(&columns, |column| &column.name)?;
        let mut hashed = Vec::from_iter(hashed.iter().map(|column| of_row(&column.name)));
        hashed.extend(has_children.then(|| "r.tableoid::regclass".into()));
        // With a seed for each member, a row that moves to another one changes the sum.
        let seed = crc32fast::hash(member.to_string().as_bytes());
        row_hashes.push(format!("hashtextextended(ROW({})::text, {seed})", hashed.join(", ")));
        all_columns.append(&mut columns);
    }
    let condition = partial_condition(client, job, &all_columns).await?;
    if condition.is_none() {
        let own: String =
            all_columns.iter().map(|column| column.description.clone() + "\n").collect();
        let others =
            definitions.describe(client, &Vec::from_iter(members.iter().map(quoted))).await?;
        job.cover_whole_table(&(own + &others));
    }
    for (member, row_hash) in members.iter().zip(row_hashes) {
        let source =
            format!("{} r WHERE {}", quoted(member), condition.as_deref().unwrap_or("true"));
        read_rows(client, job, &row_hash, &source).await?;
    }
    Ok(())
}

/// Selects the rows that a partial scan needs. Returns `None` for a scan of the whole table.
async fn partial_condition(
    client: &Client,
    job: &Job,
    columns: &[Column],
) -> Result<Option<String>, ScanError> {
    let Some(column) = job.table.scope_columns().first().filter(|_| job.is_partial()) else {
        return Ok(None);
    };
    // With any other type, such as citext, DISTINCT and IN may use different operators.
    let is_built_in = columns.iter().all(|other| other.name != *column || other.has_built_in_type);
    let column = of_row(column) + if is_built_in { "" } else { "::text COLLATE \"C\"" };
    let mut distinct = Vec::new();
    for table in job.table.members.iter().map(quoted) {
        let query = format!(
            "SELECT value::text FROM (SELECT DISTINCT {column} AS value FROM {table} r) AS list
            LIMIT {MAX_DISTINCT_VALUES} + 1"
        );
        limit_time(client, job).await?;
        for row in client.query_typed(&query, &[]).await? {
            distinct.push(cell(&row, 0)?);
        }
    }
    Ok(job.select(distinct).map(|values| {
        let list: String = values.iter().map(|value| escape_literal(value) + ", ").collect();
        format!("{column} IN ({list}NULL) OR {column} IS NULL")
    }))
}

async fn read_rows(
    client: &Client,
    job: &mut Job,
    row_hash: &str,
    source: &str,
) -> Result<(), ScanError> {
    limit_time(client, job).await?;
    let as_text = Vec::from_iter(job.table.cell_columns().map(|name| of_row(name) + "::text"));
    if as_text.is_empty() {
        let query = format!("SELECT coalesce(sum({row_hash}), 0)::text FROM {source}");
        let sum: String = client.query_typed_one(&query, &[]).await?.try_get(0)?;
        let sum = sum.parse::<i128>().map_err(|error| ScanError::Failed(error.to_string()));
        return job.add_row(&[], |_| Ok(sum? as u64));
    }
    let query = format!("SELECT {row_hash}, {} FROM {source}", as_text.join(", "));
    let no_params: [(&(dyn ToSql + Sync), Type); 0] = [];
    let (mut rows, mut cells) =
        (pin!(client.query_typed_raw(&query, no_params).await?), Vec::new());
    while let Some(row) = rows.try_next().await? {
        cells.clear();
        for index in 1..row.len() {
            cells.push(cell(&row, index)?);
        }
        job.add_row(&cells, |_| Ok(row.try_get::<_, i64>(0)? as u64))?;
    }
    Ok(())
}

/// Makes the server stop too when the scan's time is up.
async fn limit_time(client: &Client, job: &Job) -> Result<(), Error> {
    client.batch_execute(&format!("SET statement_timeout = {}", job.time_left().as_millis())).await
}

fn of_row(column: &str) -> String {
    format!("r.{}", escape_identifier(column))
}

fn cell(row: &Row, index: usize) -> Result<Cell, Error> {
    Ok(row.try_get::<_, Option<String>>(index)?.map_or(Cell::Null, Cell::Text))
}

impl From<Error> for ScanError {
    fn from(error: Error) -> Self {
        match error.code() {
            Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::T_R_DEADLOCK_DETECTED) => Self::Busy,
            Some(&SqlState::QUERY_CANCELED) => Self::TimedOut,
            Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Self::Failed(format!(
                "{}; the daemon's user needs SELECT on all of its rows and columns",
                FeedError::from(error)
            )),
            _ => FeedError::from(error).into(),
        }
    }
}
