//! A small database in memory, and a feed whose reports, heartbeats and scans a test runs one by one.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, Hash},
};

use foldhash::quality::FixedState;

use super::*;

/// The last table is not compared.
pub const TABLES: [&str; 3] = ["programme", "channel", "log"];
pub const COLUMNS: [&str; 2] = ["channel", "source"];
/// A row with this value has one that may equal any other.
pub const ANY: u8 = 9;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row {
    pub table: &'static str,
    pub values: [Option<u8>; 2],
    pub minute: i64,
    pub title: u8,
}

impl Row {
    pub fn new(channel: u8, minute: i64, title: u8) -> Self {
        Self { table: TABLES[0], values: [Some(channel), Some(1)], minute, title }
    }

    fn window(&self) -> Window {
        Window::spanning(self.minute * 60_000, (self.minute + 2) * 60_000)
    }

    fn scope_values(&self) -> [ScopeValue; 2] {
        self.values.map(|value| match value {
            Some(ANY) => ScopeValue::Any,
            Some(value) => ScopeValue::Known(value.to_string()),
            None => ScopeValue::Null,
        })
    }

    fn is_in(&self, rows: &Rows) -> bool {
        let column = COLUMNS.iter().position(|&name| name == rows.column);
        let has_value = column.is_none_or(|column| {
            self.values[column]
                .is_some_and(|own| own == ANY || rows.values.contains(&own.to_string()))
        });
        rows.table == self.table && has_value && rows.window.overlaps(self.window())
    }

    /// What a feed reports when this row changes.
    pub fn as_change(&self) -> Vec<Rows> {
        let rows = |column: &str, values| Rows {
            table: self.table.into(),
            column: column.into(),
            values,
            window: self.window(),
        };
        let of_column = |(column, value): (&str, _)| match value {
            ScopeValue::Known(value) => Some(rows(column, vec![value])),
            ScopeValue::Any => Some(rows(column, Vec::new())),
            ScopeValue::Null => None,
        };
        let by_value = COLUMNS.into_iter().zip(self.scope_values()).filter_map(of_column);
        by_value.chain([rows("", Vec::new())]).collect()
    }
}

/// What an entry names.
#[derive(Debug, Clone, Default)]
pub struct Query {
    pub tables: Vec<String>,
    pub rows: Vec<Rows>,
}

impl Query {
    pub fn of_tables(tables: &[&str]) -> Self {
        Self { tables: tables.iter().map(ToString::to_string).collect(), rows: Vec::new() }
    }

    pub fn of_rows(column: &str, values: &[&str], minutes: Range<i64>) -> Self {
        Self { rows: vec![rows(column, values, minutes)], ..Self::of_tables(&TABLES[..1]) }
    }

    pub fn of_channel(id: &str) -> Self {
        Self::of_rows(COLUMNS[0], &[id], 0..1000)
    }

    pub fn reads(&self, row: &Row) -> bool {
        let mut own = self.rows.iter().filter(|rows| rows.table == row.table).peekable();
        let is_named = self.tables.is_empty() || self.tables.iter().any(|name| name == row.table);
        is_named && (own.peek().is_none() || own.any(|rows| row.is_in(rows)))
    }

    pub fn run(&self, rows: &[Row]) -> Bytes {
        let mut found = Vec::from_iter(rows.iter().filter(|row| self.reads(row)));
        found.sort();
        hash(found).to_string().into()
    }

    pub fn put<'a>(&'a self, key: KeyRef<'a>, value: &'a Bytes) -> Put<'a> {
        Put { tables: &self.tables, rows: &self.rows, ..Put::plain(key, value) }
    }
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

#[derive(Default)]
pub struct Database {
    pub rows: Vec<Row>,
    /// The changed rows of each commit that the feed has yet to report.
    pub unreported: VecDeque<Vec<Row>>,
}

impl Database {
    pub fn commit(&mut self, rows: Vec<Row>) {
        let old = std::mem::replace(&mut self.rows, rows);
        let count = |rows: &[Row], row| rows.iter().filter(|&other| *other == row).count();
        let differs = |row: &Row| count(&old, *row) != count(&self.rows, *row);
        self.unreported.push_back(old.iter().chain(&self.rows).copied().filter(differs).collect());
    }

    /// Reports the oldest commit, by its rows or by its tables.
    pub fn report(&mut self, engine: &mut Engine<TestClock>, names_rows: bool) {
        let changed = self.unreported.pop_front().unwrap_or_default();
        let rows = Vec::from_iter(changed.iter().flat_map(Row::as_change));
        let scopes = match names_rows {
            true => Vec::from_iter(rows.iter().map(Scope::Rows)),
            false => changed.iter().map(|row| Scope::Table(row.table)).collect(),
        };
        engine.note_change(&scopes);
    }

    /// As after a lost connection.
    pub fn reconnect(&mut self, engine: &mut Engine<TestClock>) {
        self.unreported.clear();
        engine.compare_tables(&TABLES.map(String::from)[..2]);
        engine.note_change(&[Scope::Database]);
    }

    pub fn heartbeat(&mut self, engine: &mut Engine<TestClock>) {
        let heartbeat = engine.begin_heartbeat();
        while !self.unreported.is_empty() {
            self.report(engine, true);
        }
        while engine.finish_heartbeat(heartbeat) {}
    }

    pub fn read(&self, table: &str, mut scan: Scan) -> Scanned {
        if !scan.is_partial() {
            scan.cover_whole_table(b"columns");
        }
        for row in self.rows.iter().filter(|row| row.table == table) {
            scan.add_group(&row.scope_values(), row.window(), hash(row)).unwrap();
        }
        scan.finish().unwrap()
    }

    /// Does all that a feed would do on a quiet database, and lets the sweep run.
    pub fn settle(&mut self, fixture: &mut Fixture) {
        self.heartbeat(&mut fixture.engine);
        for PendingScan { table, .. } in fixture.engine.pending_scans() {
            let scanned = self.read(&table, begin_scan(&mut fixture.engine, &table));
            fixture.engine.finish_scan(scanned);
        }
        fixture.maintain_for_a_second();
    }
}

pub fn begin_scan(engine: &mut Engine<TestClock>, table: &str) -> Scan {
    engine.begin_scan(table, &COLUMNS.map(String::from)).unwrap()
}

/// An engine that follows a database with a programme on each of three channels.
pub struct Site {
    pub fixture: Fixture,
    pub database: Database,
}

impl Site {
    pub fn new() -> Self {
        Self::with(Fixture::new(4 << 20))
    }

    pub fn with(mut fixture: Fixture) -> Self {
        let mut database = Database { rows: guide([1, 1, 1]), ..Database::default() };
        database.reconnect(&mut fixture.engine);
        database.settle(&mut fixture);
        Self { fixture, database }
    }

    /// Loads a query under this name. `adjust` may change the put.
    pub fn load_with(&mut self, name: &str, query: &Query, adjust: impl FnOnce(&mut Put<'_>)) {
        let value = query.run(&self.database.rows);
        let mut put = query.put(key(name), &value);
        put.ticket = Some(self.fixture.engine.new_ticket());
        adjust(&mut put);
        assert_eq!(self.fixture.engine.put(put), Ok(Outcome::Stored));
    }

    /// Loads each channel under its id, and lets a heartbeat follow.
    pub fn load_channels(&mut self, ids: &[&str]) {
        ids.iter().for_each(|id| self.load_with(id, &Query::of_channel(id), |_| {}));
        self.database.heartbeat(&mut self.fixture.engine);
    }

    /// Replaces all rows in one transaction, which the feed reports as a change of the table.
    pub fn import(&mut self, rows: Vec<Row>) {
        self.database.rows = rows;
        self.fixture.engine.note_change(&[Scope::Table(TABLES[0])]);
    }

    pub fn settle(&mut self) {
        self.database.settle(&mut self.fixture);
    }

    pub fn hits<'a>(&mut self, names: &[&'a str]) -> Vec<&'a str> {
        names
            .iter()
            .copied()
            .filter(|name| self.fixture.get_both_ways(key(name)).is_some())
            .collect()
    }
}

/// A programme with each of these titles, on the channels from 1 on.
pub fn guide(titles: [u8; 3]) -> Vec<Row> {
    (1..).zip(titles).map(|(channel, title)| Row::new(channel, 10, title)).collect()
}
