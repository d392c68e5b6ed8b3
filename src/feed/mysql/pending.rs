//! The changes that have been read from the log, and are not yet known to be visible.
//!
//! They are kept in two batches, so that steady writes can neither pile up nor put off the release
//! for ever: one whose end is being waited for, and one that takes what comes meanwhile.

use std::time::{Duration, Instant};

use super::{
    events::{Change, Mark},
    schema::Schema,
    statement::Effect,
};
use crate::feed::changes::{Changes, Extent};

/// A commit that takes longer than this to show is reported as a problem.
const WORRYING: Duration = Duration::from_secs(5);

struct Batch {
    extent: Extent,
    alters_schema: bool,
    /// When this is visible, all of the batch is. `None` while its last transaction has no mark.
    mark: Option<Mark>,
    since: Instant,
}

pub struct Pending {
    changes: Changes,
    /// First read when all that came before the log was opened is visible.
    schema: Option<Schema>,
    awaited: Option<Batch>,
    filling: Option<Batch>,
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
        Self { changes, schema: None, awaited: Some(all), filling: None }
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

    /// The mark to wait for next, and whether the schema must be read again after it.
    pub fn oldest(&mut self) -> Option<(Mark, bool)> {
        if self.awaited.is_none() {
            self.awaited = self.filling.take_if(|it| it.mark.is_some());
        }
        self.awaited.as_ref().and_then(|it| Some((it.mark.clone()?, it.alters_schema)))
    }

    pub fn release_oldest(&mut self, schema: Option<Schema>) {
        if let Some(schema) = schema {
            self.changes.publish(schema.catalog.clone());
            self.schema = Some(schema);
        }
        self.awaited = None;
        self.hold();
    }

    pub fn problem(&self) -> Option<String> {
        self.awaited.as_ref().filter(|it| it.since.elapsed() > WORRYING).map(|_| {
            "a commit is in the binary log but not yet visible, so its tables are not cached".into()
        })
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
            Change::Rows { .. } | Change::Statement(Effect::WritesAnything, _) => {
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
