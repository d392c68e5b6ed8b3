//! Reads a compared table, and hashes its rows.
//!
//! A scan takes no lock, and checks afterwards that no writer has disturbed it. A lock could fail a
//! writer. It would also keep the last writer from removing the write-ahead log, and a log that
//! stays behind corrupts the file that next replaces the database.

use std::{
    fs::File,
    io::{self, Read},
    sync::Arc,
    thread,
    time::SystemTime,
};

use futures_util::future::BoxFuture;
use rusqlite::{Connection, ErrorCode, Row, config::DbConfig, types::ValueRef};
use tokio::task;

use super::{
    files::{FINE_RESOLUTION, Files, State, with_suffix},
    open_read_only,
    pages::Pages,
    schema::{self, Schema},
    sql::{self, quoted},
};
use crate::{
    compare::{Job, ScanError, Scanner},
    rows::Cell,
};

const COLUMN_TYPES: &str = "SELECT name, type, hidden FROM pragma_table_xinfo(?1)";
const VIEWS: &str =
    "SELECT sql FROM sqlite_schema WHERE type = 'view' AND name <> ?1 ORDER BY name";

pub struct TableScanner(pub Arc<Files>);

impl Scanner for TableScanner {
    fn scan(&mut self, mut job: Job) -> BoxFuture<'_, Result<Job, ScanError>> {
        let files = self.0.clone();
        let scanning = task::spawn_blocking(move || scan(&files, &mut job).map(|()| job));
        Box::pin(async { scanning.await.map_err(|error| ScanError::Failed(error.to_string()))? })
    }

    fn close(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

fn scan(files: &Files, job: &mut Job) -> Result<(), ScanError> {
    let is_recent = |state: &State| !state.has_log() && state.is_recent(SystemTime::now());
    let mut state = files.state()?;
    if is_recent(&state) {
        thread::sleep(FINE_RESOLUTION);
        state = files.state()?;
    }
    let pages = Pages::open(&state).map_err(|_| ScanError::Busy)?;
    if is_recent(&state) || has_hot_journal(&state) || !pages.are_consistent().unwrap_or(false) {
        return Err(ScanError::Busy);
    }
    let result = begin_without_locks(&state).map_err(ScanError::from).and_then(|connection| {
        // The connection has read the log itself, so it may be ahead of all other readers.
        if state.has_log() && pages.has_unpublished_commit().unwrap_or(true) {
            return Err(ScanError::Busy);
        }
        read(&connection, job)
    });
    let is_undisturbed = pages.are_consistent().unwrap_or(false)
        && (!state.has_log() || files.state().is_ok_and(|now| now.has_same_log(&state)));
    if is_undisturbed { result } else { Err(ScanError::Busy) }
}

/// Opens the database, and takes a snapshot. In exclusive locking mode SQLite builds a private index
/// of the log, and with the `unix-none` file system its locks do nothing.
fn begin_without_locks(state: &State) -> rusqlite::Result<Connection> {
    let mode = if state.has_log() { "mode=ro&vfs=unix-none" } else { "immutable=1" };
    let connection = open_read_only(state, mode)?;
    // The connection believes that it is the only one, and would otherwise remove the log.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    connection.execute_batch("BEGIN")?;
    connection.query_row("PRAGMA schema_version", [], |_| Ok(()))?;
    Ok(connection)
}

/// Whether the main file may hold pages of a transaction that has not committed, as after a crash.
/// A journal's header is zero before the first such page is written, and after the commit.
fn has_hot_journal(state: &State) -> bool {
    let mut header = [0; 8];
    let journal = File::open(with_suffix(&state.path, "-journal"));
    match journal.and_then(|mut journal| journal.read_exact(&mut header)) {
        Ok(()) => header != [0; 8],
        Err(error) => {
            ![io::ErrorKind::NotFound, io::ErrorKind::UnexpectedEof].contains(&error.kind())
        }
    }
}

fn read(connection: &Connection, job: &mut Job) -> Result<(), ScanError> {
    let schema = Schema::read(connection)?;
    let table = schema.tables.get(&job.table.members[0]);
    let table = table.ok_or_else(|| ScanError::Failed("it does not exist".into()))?;
    if table.root_page == 0 {
        return Err(ScanError::Failed("it is a virtual table".into()));
    }
    let columns = table.columns(connection)?;
    if !job.is_partial() {
        let collations = Vec::from_iter(columns.iter().map(|column| &column.description));
        let types: Vec<(String, String, i64)> =
            schema::query(connection, COLUMN_TYPES, &[&table.name])?;
        let views: Vec<(String,)> = schema::query(connection, VIEWS, &[&sql::VIEW.into()])?;
        job.cover_whole_table(&format!("{types:?} {collations:?} {views:?}"));
    }
    let hashed = job.table.hashed_columns(&columns, |column| &column.name)?;
    let cell_count = job.table.cell_columns().count();
    let names = job.table.cell_columns().chain(hashed.iter().map(|column| &column.name));
    // With the table's name before it, a column that has gone is an error, and not a string.
    let selected: String = names.map(|name| format!("r.{}, ", quoted(name))).collect();
    let query = format!("SELECT {selected}NULL FROM {} AS r", quoted(&table.name));
    let mut statement = connection.prepare(&query)?;
    let (mut rows, mut cells, mut bytes) = (statement.query([])?, Vec::new(), Vec::new());
    while let Some(row) = rows.next()? {
        if job.is_overdue() {
            return Err(ScanError::TimedOut);
        }
        cells.clear();
        for index in 0..cell_count {
            cells.push(cell(row.get_ref(index)?));
        }
        job.add_row(&cells, |job| {
            encode(row, cell_count..cell_count + hashed.len(), &mut bytes)?;
            Ok(job.hash(&bytes))
        })?;
    }
    Ok(())
}

/// Writes some columns of a row so that no two different rows give the same bytes.
fn encode(
    row: &Row<'_>,
    columns: impl Iterator<Item = usize>,
    bytes: &mut Vec<u8>,
) -> rusqlite::Result<()> {
    bytes.clear();
    for index in columns {
        let (kind, number, rest): (u8, u64, &[u8]) = match row.get_ref(index)? {
            ValueRef::Null => (0, 0, &[]),
            ValueRef::Integer(number) => (1, number as u64, &[]),
            ValueRef::Real(number) => (2, number.to_bits(), &[]),
            ValueRef::Text(text) => (3, text.len() as u64, text),
            ValueRef::Blob(blob) => (4, blob.len() as u64, blob),
        };
        bytes.push(kind);
        bytes.extend(number.to_le_bytes());
        bytes.extend(rest);
    }
    Ok(())
}

fn cell(value: ValueRef<'_>) -> Cell {
    match value {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(number) => Cell::Text(number.to_string()),
        ValueRef::Real(number) => Cell::Text(number.to_string()),
        ValueRef::Text(text) => {
            str::from_utf8(text).map_or(Cell::Unknown, |text| Cell::Text(text.into()))
        }
        ValueRef::Blob(_) => Cell::Unknown,
    }
}

impl From<rusqlite::Error> for ScanError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Busy,
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<io::Error> for ScanError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
