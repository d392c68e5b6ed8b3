//! Holds the tables of changes that have been read from the log, but are not yet known to be
//! visible.
//!
//! The changes are kept in at most two batches. The *awaited* batch is closed, and is released when
//! its last commit is visible. The *filling* batch collects the changes that arrive meanwhile. So a
//! steady stream of writes can neither use unbounded memory nor postpone a release for ever.

use std::{
    collections::BTreeSet,
    mem,
    time::{Duration, Instant},
};

use super::{
    counters::StatementCounts,
    events::{Change, CommitMarker},
    schema::Schema,
    statement::{Effect, Verb},
};
use crate::changes::{ChangeSink, TableSet};

/// A commit that takes longer than this to become visible is reported as a problem.
const SLOW_COMMIT_THRESHOLD: Duration = Duration::from_secs(5);

struct Batch {
    affected: TableSet,
    alters_schema: bool,
    /// The marker of the batch's last transaction: once that is visible, the whole batch is. `None`
    /// until an event has supplied the marker.
    marker: Option<CommitMarker>,
    since: Instant,
}

/// A summary of what the log contained during some interval.
pub struct LoggedChanges {
    pub statements: StatementCounts,
    pub alters_schema: bool,
    /// The names of the changed tables. `None` means all tables.
    tables: Option<BTreeSet<String>>,
}

impl LoggedChanges {
    fn empty() -> Self {
        Self {
            statements: StatementCounts::default(),
            alters_schema: false,
            tables: Some(BTreeSet::new()),
        }
    }

    pub fn includes_table(&self, table: &str) -> bool {
        self.tables.as_ref().is_none_or(|tables| tables.contains(table))
    }

    pub fn includes_all_tables(&self) -> bool {
        self.tables.is_none()
    }

    fn add(&mut self, batch: &Batch) {
        self.alters_schema |= batch.alters_schema;
        match (&mut self.tables, &batch.affected) {
            (Some(own), TableSet::Tables(tables)) => {
                own.extend(tables.keys().map(|table| table.name.clone()));
            }
            _ => self.tables = None,
        }
    }
}

pub struct Pending {
    sink: ChangeSink,
    /// `None` until everything that was committed before the log was opened is visible.
    schema: Option<Schema>,
    awaited: Option<Batch>,
    filling: Option<Batch>,
    /// Whether the batches have rows that are not held yet.
    is_hold_behind: bool,
    /// What has been counted or released since the last heartbeat.
    logged: LoggedChanges,
}

impl Pending {
    /// Starts by holding all tables. Commits from before the log was opened may not be visible yet,
    /// and could have changed anything.
    pub fn new(sink: ChangeSink, start: CommitMarker) -> Self {
        sink.hold(&TableSet::All);
        let all = Batch {
            affected: TableSet::All,
            alters_schema: true,
            marker: Some(start),
            since: Instant::now(),
        };
        Self {
            sink,
            schema: None,
            awaited: Some(all),
            filling: None,
            is_hold_behind: false,
            logged: LoggedChanges::empty(),
        }
    }

    /// Records an event's change, if it has one, and the marker that will show when the change is
    /// visible. Returns whether there is now a new marker to wait for.
    pub fn add_event(&mut self, change: Option<Change<'_>>, marker: Option<CommitMarker>) -> bool {
        let (affected, alters_schema) =
            change.map_or((TableSet::NONE, false), |change| self.affected_by(change));
        if affected != TableSet::NONE || alters_schema {
            let empty = || Batch {
                affected: TableSet::NONE,
                alters_schema,
                marker: None,
                since: Instant::now(),
            };
            let batch = self.filling.get_or_insert_with(empty);
            let has_grown = batch.affected.add(&affected);
            batch.alters_schema |= alters_schema;
            batch.marker = None;
            self.is_hold_behind |= has_grown;
            // An import has thousands of row events, and each update of the hold takes time for
            // every held value.
            if !affected.has_rows() {
                self.catch_up_hold();
            }
        }
        let Some(batch) = self.filling.as_mut().filter(|batch| batch.marker.is_none()) else {
            return false;
        };
        batch.marker = marker;
        batch.marker.is_some()
    }

    /// Holds the rows that have been added since the last update. Call it at the end of each
    /// transaction.
    pub fn catch_up_hold(&mut self) {
        if self.is_hold_behind {
            self.update_hold();
        }
    }

    pub fn count_statement(&mut self, verb: Verb) {
        self.logged.statements.count(verb);
    }

    /// Returns the statements that were read and the changes that were released since the last
    /// call, together with the changes that are still pending.
    pub fn take_logged(&mut self) -> LoggedChanges {
        let mut logged = mem::replace(&mut self.logged, LoggedChanges::empty());
        self.batches().for_each(|batch| logged.add(batch));
        logged
    }

    /// Adds to `logged` the tables that the next call of [`Self::take_logged`] will return.
    pub fn add_tables_to(&self, logged: &mut LoggedChanges) {
        self.batches().for_each(|batch| logged.add(batch));
        match (&mut logged.tables, &self.logged.tables) {
            (Some(own), Some(later)) => own.extend(later.iter().cloned()),
            _ => logged.tables = None,
        }
    }

    /// Invalidates tables whose changes bypassed the log. Those changes are already visible, so
    /// they need no hold.
    pub fn invalidate_unlogged(&mut self, tables: &BTreeSet<String>, schema: Option<Schema>) {
        let mut affected = TableSet::NONE;
        // Until the first schema has been read, everything is held.
        for schema in self.schema.iter().chain(&schema) {
            tables.iter().for_each(|table| _ = affected.add(&schema.affected_by_own_table(table)));
        }
        self.publish_schema(schema);
        self.sink.invalidate(&affected);
    }

    /// Prevents anything that depends on the database from being cached until the next session
    /// begins.
    pub fn suspend_caching(&self) {
        self.sink.hold(&TableSet::All);
        self.sink.close();
    }

    /// The marker to wait for next, and whether the schema must be read again after it.
    pub fn oldest(&mut self) -> Option<(CommitMarker, bool)> {
        if self.awaited.is_none() {
            self.awaited = self.filling.take_if(|batch| batch.marker.is_some());
        }
        self.awaited.as_ref().and_then(|batch| Some((batch.marker.clone()?, batch.alters_schema)))
    }

    pub fn release_oldest(&mut self, schema: Option<Schema>) {
        self.catch_up_hold();
        self.publish_schema(schema);
        if let Some(batch) = self.awaited.take() {
            self.logged.add(&batch);
            self.sink.count_changes(&batch.affected);
        }
        self.update_hold();
    }

    pub fn problem(&self) -> Option<String> {
        self.awaited.as_ref().filter(|batch| batch.since.elapsed() > SLOW_COMMIT_THRESHOLD).map(
            |_| {
                "a commit is in the binary log but not yet visible, so its tables are not cached"
                    .into()
            },
        )
    }

    fn publish_schema(&mut self, schema: Option<Schema>) {
        if let Some(schema) = schema {
            self.sink.publish(schema.catalog.clone());
            self.schema = Some(schema);
        }
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.awaited.iter().chain(&self.filling)
    }

    /// The tables that a change can affect, and whether it may alter the schema.
    fn affected_by(&self, change: Change<'_>) -> (TableSet, bool) {
        // While DDL is pending, the schema that we have may lack tables and foreign keys.
        let current =
            self.schema.as_ref().filter(|_| !self.batches().any(|batch| batch.alters_schema));
        match change {
            Change::Rows { table, event, may_cascade } if let Some(current) = current => {
                (current.affected_by_rows(&table, event, may_cascade), false)
            }
            Change::Statement(Effect::AltersNamedTables, text) if let Some(current) = current => {
                (current.affected_by_ddl(&text), true)
            }
            Change::Statement(Effect::HostedWrite, _) if let Some(schema) = &self.schema => {
                (schema.affected_by_hosted_write(), false)
            }
            Change::Rows { .. }
            | Change::Statement(Effect::HostedWrite | Effect::WritesAnything, _) => {
                (TableSet::All, false)
            }
            Change::Statement(Effect::Nothing, _) => (TableSet::NONE, false),
            Change::Statement(Effect::AltersNamedTables | Effect::Unknown, _) | Change::Unknown => {
                (TableSet::All, true)
            }
        }
    }

    fn update_hold(&mut self) {
        self.is_hold_behind = false;
        let mut held = TableSet::NONE;
        self.batches().for_each(|batch| _ = held.add(&batch.affected));
        self.sink.hold(&held);
    }
}
