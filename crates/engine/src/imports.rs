//! Counts what became of the entries that each import into a compared table had invalidated.
//!
//! The engine cannot see where an importer begins and ends, so it takes a burst of changes to one
//! table for an import.

use std::{collections::VecDeque, num::NonZeroU32, time::Duration};

use epg_cache_arena::{Clock, Moment, Stamp};
use serde::Serialize;

use crate::retention::Retention;

/// A burst ends when its table has been quiet for this long, or when it has lasted for that long.
const MAX_GAP: Duration = Duration::from_secs(5);
const MAX_LENGTH: Duration = Duration::from_secs(60);
/// An entry whose import is forgotten is dropped.
const MAX_RECORDS: usize = 8192;

/// One burst of changes to a compared table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Import {
    pub table: String,
    pub started_unix_ms: u64,
    pub kept_entries: u64,
    /// An entry counts as dropped once a scan has found other rows. It moves to `kept_entries` if a
    /// later commit brings the old rows back.
    pub dropped_entries: u64,
    /// Entries that still await a verdict.
    pub waiting_entries: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ImportId(pub NonZeroU32);

pub struct ImportRecord {
    pub table: Stamp,
    started: Moment,
    pub last_change: Moment,
    pub counts: Import,
}

impl ImportRecord {
    /// The count that includes an entry which is still in the arena.
    fn count_of(&mut self, retention: &Retention) -> &mut u64 {
        match retention.checksum.is_some() && !retention.differs {
            true => &mut self.counts.waiting_entries,
            false => &mut self.counts.dropped_entries,
        }
    }
}

#[derive(Default)]
pub struct Imports {
    /// The newest is first, and the ids count down from `last_id`.
    records: VecDeque<ImportRecord>,
    last_id: u32,
}

impl Imports {
    /// Notes a change of a table whose latest import is `latest`, and returns the change's import.
    pub fn note_change(
        &mut self,
        latest: Option<ImportId>,
        (table, name): (Stamp, &str),
        clock: &impl Clock,
    ) -> ImportId {
        let now = clock.now();
        if let Some(id) = latest
            && let Some(record) = self.get_mut(id)
            && now.since(record.last_change) < MAX_GAP
            && now.since(record.started) < MAX_LENGTH
        {
            record.last_change = now;
            return id;
        }
        let counts =
            Import { table: name.into(), started_unix_ms: clock.unix_ms(), ..Import::default() };
        self.records.truncate(MAX_RECORDS - 1);
        self.records.push_front(ImportRecord { table, started: now, last_change: now, counts });
        let id = NonZeroU32::MIN.saturating_add(self.last_id);
        self.last_id = id.get();
        ImportId(id)
    }

    pub fn get(&self, id: ImportId) -> Option<&ImportRecord> {
        self.records.get((self.last_id - id.0.get()) as usize)
    }

    /// Counts an entry in its import, if it has one.
    pub fn add(&mut self, retention: &Retention) {
        if let Some(record) = retention.import.and_then(|id| self.get_mut(id)) {
            *record.count_of(retention) += 1;
        }
    }

    /// Undoes [`Self::add`].
    pub fn subtract(&mut self, retention: &Retention) {
        if let Some(record) = retention.import.and_then(|id| self.get_mut(id)) {
            *record.count_of(retention) -= 1;
        }
    }

    pub fn count_kept(&mut self, id: ImportId) {
        self.get_mut(id).into_iter().for_each(|record| record.counts.kept_entries += 1);
    }

    pub fn count_dropped(&mut self, id: ImportId) {
        self.get_mut(id).into_iter().for_each(|record| record.counts.dropped_entries += 1);
    }

    /// The imports that have invalidated any entry, the newest first.
    pub fn latest(&self) -> impl Iterator<Item = &Import> {
        let counts = self.records.iter().map(|record| &record.counts);
        counts.filter(|import| {
            import.kept_entries + import.dropped_entries + import.waiting_entries > 0
        })
    }

    fn get_mut(&mut self, id: ImportId) -> Option<&mut ImportRecord> {
        self.records.get_mut((self.last_id - id.0.get()) as usize)
    }
}
