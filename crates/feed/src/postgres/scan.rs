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
    sql::quoted,
    switchover::{self, Candidate},
};
use crate::{
    FeedError,
    compare::{Job, MAX_DISTINCT_VALUES, ScanError, Scanner},
    names::TableName,
    rows::Cell,
};

/// A row's text must not depend on the session. With `row_security` off, a query fails instead of
/// leaving out the rows that a policy hides. A scan uses one core, and gives way to a writer's lock.
const SESSION_SETTINGS: &str = "
    SET DateStyle = ISO; SET IntervalStyle = postgres; SET TimeZone = UTC; SET extra_float_digits = 3;
    SET bytea_output = hex; SET row_security = off; SET max_parallel_workers_per_gather = 0;
    SET jit = off; SET lock_timeout = '10ms'; SET idle_session_timeout = 0";

const COLUMNS: &str = "
    SELECT attname::text, concat_ws(' ', attname, format_type(atttypid, atttypmod), attcollation::regcollation)
    FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

/// A hash of the views, functions, policies and types, which a query of the table may use too.
const OTHER_DEFINITIONS: &str = "
    SELECT coalesce(sum(hashtextextended(definition, 0)), 0)::text FROM (
        SELECT concat_ws(' ', c.oid::regclass, reloptions, pg_get_viewdef(c.oid)) AS definition
        FROM pg_class c WHERE c.oid >= 16384 AND relkind = 'v' AND relpersistence <> 't'
        UNION ALL SELECT CASE prokind WHEN 'a' THEN p.oid::text ELSE pg_get_functiondef(p.oid) END
        FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
        WHERE p.oid >= 16384 AND prokind <> 'p' AND prorettype <> 'trigger'::regtype AND nspname !~ '^pg_temp'
        UNION ALL SELECT concat_ws(' ', polrelid::regclass, polcmd, polpermissive, polroles, pg_get_expr(polqual, polrelid))
        FROM pg_policy WHERE polrelid::regclass::text IN (SELECT unnest($1::text[])::regclass::text)
        UNION ALL SELECT concat_ws(' ', oid::regclass, relrowsecurity, relforcerowsecurity)
        FROM pg_class WHERE oid IN (SELECT unnest($1::text[])::regclass)
        UNION ALL SELECT concat_ws(' ', enumtypid::regtype, enumsortorder, enumlabel) FROM pg_enum
        UNION ALL SELECT concat_ws(' ', c.oid::regclass, attnum, attname, format_type(atttypid, atttypmod))
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE c.oid >= 16384 AND relkind = 'c'
    ) AS definitions";

pub struct TableScanner {
    settings: Arc<Settings>,
    /// The index of the followed host, and its server's start time.
    server: (usize, String),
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
            let result = scan(&connection.0, &mut job).await;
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
    pub fn new(settings: Arc<Settings>, server: (usize, String)) -> Self {
        Self { settings, server, connection: None }
    }

    async fn connect(&self) -> Result<(Client, JoinSet<FeedError>), FeedError> {
        let Candidate { login, role, .. } =
            Candidate::connect(&self.settings, self.server.0).await?;
        if role.start_time != self.server.1 {
            return Err(switchover::server_changed());
        }
        let mut task = JoinSet::new();
        let client = connect::spawn_connection(login, &mut task, drop)?;
        client.batch_execute(SESSION_SETTINGS).await?;
        Ok((client, task))
    }
}

async fn scan(client: &Client, job: &mut Job) -> Result<(), ScanError> {
    limit_time(client, job).await?;
    let members = job.table.members.clone();
    let (mut row_hashes, mut definition) = (Vec::new(), String::new());
    for member in &members {
        let rows = client.query_typed(COLUMNS, &[(&quoted(member), Type::TEXT)]).await?;
        let column = |row: &Row| Ok((row.try_get(0)?, row.try_get(1)?));
        let columns: Vec<(String, String)> =
            rows.iter().map(column).collect::<Result<_, Error>>()?;
        columns.iter().for_each(|(_, description)| definition += &format!("{description}\n"));
        let hashed = job.table.hashed_columns(&columns, |(name, _)| name)?;
        let hashed = Vec::from_iter(hashed.iter().map(|(name, _)| of_row(name))).join(", ");
        // With a seed for each member, a row that moves to another one changes the sum.
        let seed = crc32fast::hash(member.to_string().as_bytes());
        row_hashes.push(format!("hashtextextended(ROW({hashed})::text, {seed})"));
    }
    let condition = partial_condition(client, job, &members).await?;
    if condition.is_none() {
        let names = Vec::from_iter(members.iter().map(quoted));
        let others =
            client.query_typed_one(OTHER_DEFINITIONS, &[(&names, Type::TEXT_ARRAY)]).await?;
        job.cover_whole_table(&(definition + others.try_get(0)?));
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
    members: &[TableName],
) -> Result<Option<String>, ScanError> {
    let Some(column) = job.table.scope_columns().first().filter(|_| job.is_partial()) else {
        return Ok(None);
    };
    let (column, mut distinct) = (of_row(column), Vec::new());
    for table in members.iter().map(quoted) {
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
