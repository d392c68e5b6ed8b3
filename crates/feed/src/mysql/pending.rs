//! The changes that have been read from the log, and are not yet known to be visible.
//!
//! They are kept in two batches, so that steady writes can neither pile up nor put off the release
//! for ever: one whose end is being waited for, and one that takes what comes meanwhile.

use std::{
    collections::BTreeSet,
    mem,
    time::{Duration, Instant},
};

use super::{
    counters::Tally,
    events::{Change, Mark},
    schema::Schema,
    statement::{Effect, Verb},
};
use crate::changes::{Changes, Extent};

/// A commit that takes longer than this to show is reported as a problem.
const WORRYING: Duration = Duration::from_secs(5);

struct Batch {
    extent: Extent,
    alters_schema: bool,
    /// When this is visible, all of the batch is. `None` while its last transaction has no mark.
    mark: Option<Mark>,
    since: Instant,
}

/// What the log has shown in a stretch of time.
pub struct Heard {
    pub statements: Tally,
    pub alters_schema: bool,
    /// `None` for all tables.
    tables: Option<BTreeSet<String>>,
}

impl Heard {
    fn nothing() -> Self {
        Self { statements: Tally::default(), alters_schema: false, tables: Some(BTreeSet::new()) }
    }

    pub fn names(&self, table: &str) -> bool {
        self.tables.as_ref().is_none_or(|tables| tables.contains(table))
    }

    pub fn names_all(&self) -> bool {
        self.tables.is_none()
    }

    fn add(&mut self, batch: &Batch) {
        self.alters_schema |= batch.alters_schema;
        match (&mut self.tables, &batch.extent) {
            (Some(own), Extent::Tables(tables)) => {
                own.extend(tables.iter().map(|table| table.name.clone()));
            }
            _ => self.tables = None,
        }
    }
}

pub struct Pending {
    changes: Changes,
    /// First read when all that came before the log was opened is visible.
    schema: Option<Schema>,
    awaited: Option<Batch>,
    filling: Option<Batch>,
    /// Since the last heartbeat.
    heard: Heard,
}

impl Pending {
    /// Commits from before the log was opened may be invisible yet too, and could be anything.
    pub fn new(changes: Changes, start: Mark) -> Self {
        changes.hold(&Extent::All);
        let all = Batch {
            extent: Extent::All,
            alters_schema: true,
            mark: Some(start),
            since: Instant::now(),
        };
        Self { changes, schema: None, awaited: Some(all), filling: None, heard: Heard::nothing() }
    }

    /// Takes in an event: what it changes, and the mark by which it will be visible, if it has one.
    /// Returns whether there is now something new to wait for.
    pub fn note(&mut self, change: Option<Change>, mark: Option<Mark>) -> bool {
        let (extent, alters_schema) = change.map_or((Extent::NONE, false), |it| self.reach_of(it));
        if extent != Extent::NONE || alters_schema {
            let empty =
                || Batch { extent: Extent::NONE, alters_schema, mark: None, since: Instant::now() };
            let batch = self.filling.get_or_insert_with(empty);
            let before = batch.extent.clone();
            batch.extent.add(&extent);
            batch.alters_schema |= alters_schema;
            batch.mark = None;
            if batch.extent != before {
                self.hold();
            }
        }
        let Some(batch) = self.filling.as_mut().filter(|it| it.mark.is_none()) else {
            return false;
        };
        batch.mark = mark;
        batch.mark.is_some()
    }

    pub fn count(&mut self, verb: Verb) {
        self.heard.statements.count(verb);
    }

    /// What has been read or has become visible since the last call, or is not visible yet.
    pub fn take_heard(&mut self) -> Heard {
        let mut heard = mem::replace(&mut self.heard, Heard::nothing());
        self.batches().for_each(|batch| heard.add(batch));
        heard
    }

    /// Adds the tables that the next call of [`Self::take_heard`] will name.
    pub fn add_tables_to(&self, heard: &mut Heard) {
        self.batches().for_each(|batch| heard.add(batch));
        match (&mut heard.tables, &self.heard.tables) {
            (Some(own), Some(later)) => own.extend(later.iter().cloned()),
            _ => heard.tables = None,
        }
    }

    /// Drops tables that have changed without the log. They are visible already.
    pub fn note_unlogged(&mut self, tables: &BTreeSet<String>, schema: Option<Schema>) {
        let mut extent = Extent::NONE;
        // Until the first schema has been read, everything is held.
        for schema in self.schema.iter().chain(&schema) {
            tables.iter().for_each(|table| extent.add(&schema.reach_of_own_table(table)));
        }
        self.adopt(schema);
        self.changes.invalidate(&extent);
    }

    /// Lets nothing be cached until another session has begun.
    pub fn give_up(&self) {
        self.changes.hold(&Extent::All);
        self.changes.close();
    }

    /// The mark to wait for next, and whether the schema must be read again after it.
    pub fn oldest(&mut self) -> Option<(Mark, bool)> {
        if self.awaited.is_none() {
            self.awaited = self.filling.take_if(|it| it.mark.is_some());
        }
        self.awaited.as_ref().and_then(|it| Some((it.mark.clone()?, it.alters_schema)))
    }

    pub fn release_oldest(&mut self, schema: Option<Schema>) {
        self.adopt(schema);
        if let Some(batch) = self.awaited.take() {
            self.heard.add(&batch);
        }
        self.hold();
    }

    pub fn problem(&self) -> Option<String> {
        self.awaited.as_ref().filter(|it| it.since.elapsed() > WORRYING).map(|_| {
            "a commit is in the binary log but not yet visible, so its tables are not cached".into()
        })
    }

    fn adopt(&mut self, schema: Option<Schema>) {
        if let Some(schema) = schema {
            self.changes.publish(schema.catalog.clone());
            self.schema = Some(schema);
        }
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.awaited.iter().chain(&self.filling)
    }

    fn reach_of(&self, change: Change) -> (Extent, bool) {
        // Until the schema has been read again, there may be tables and foreign keys that it lacks.
        let known = self.schema.as_ref().filter(|_| !self.batches().any(|it| it.alters_schema));
        match change {
            Change::Rows { schema, table } if let Some(known) = known => {
                (known.reach_of_rows(&schema, &table), false)
            }
            Change::Statement(Effect::AltersNamedTables, text) if let Some(known) = known => {
                (known.named_in(&text), true)
            }
            Change::Statement(Effect::Housekeeping, _) if let Some(schema) = &self.schema => {
                (schema.reach_of_housekeeping(), false)
            }
            Change::Rows { .. }
            | Change::Statement(Effect::Housekeeping | Effect::WritesAnything, _) => {
                (Extent::All, false)
            }
            Change::Statement(Effect::Nothing, _) => (Extent::NONE, false),
            Change::Statement(Effect::AltersNamedTables | Effect::Unknown, _) | Change::Unknown => {
                (Extent::All, true)
            }
        }
    }

    fn hold(&self) {
        let mut held = Extent::NONE;
        self.batches().for_each(|batch| held.add(&batch.extent));
        self.changes.hold(&held);
    }
}
