//! Turns what a scan of a table has read into the table's checksums. This needs no lock.
//!
//! A *partial* scan reads only the rows whose value in the first scope column has changed, and
//! takes the rest from the previous checksums.

use std::{collections::HashSet, sync::Arc};

use epg_cache_arena::{Stamp, Tick};
use foldhash::fast::RandomState;
use smallvec::SmallVec;

use crate::{
    Window,
    checksums::{ByFingerprint, Checksums, Part, TimelineBuilder},
    fingerprint::{Fingerprint, Fingerprinter},
};

/// The most points in all the timelines of one table. Each takes 24 bytes.
const MAX_POINTS: usize = 2 << 20;

/// What a group of rows has in one scope column.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum ScopeValue {
    /// Normalised, as in [`crate::Rows`].
    Known(String),
    /// It may equal any value.
    Any,
    /// It equals no value.
    Null,
}

/// The table has more combinations of scope values and time steps than the engine will keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TooManyGroups {
    pub limit: usize,
}

/// The previous checksums, and the values that have changed since.
pub(crate) struct Base {
    pub checksums: Arc<Checksums>,
    pub changed: HashSet<Fingerprint, RandomState>,
}

#[derive(Default)]
struct PartBuilder {
    timeline: TimelineBuilder,
    by_other_values: ByFingerprint<TimelineBuilder>,
}

/// A scan in progress. The database must be read after [`crate::Engine::begin_scan`] has returned.
pub struct Scan {
    table: Stamp,
    began: Tick,
    fingerprinter: Fingerprinter,
    definition: u64,
    /// The fingerprint of each scope column.
    columns: SmallVec<[Fingerprint; 4]>,
    base: Option<Base>,
    parts: ByFingerprint<PartBuilder>,
    points: usize,
}

/// The result of a scan, for [`crate::Engine::finish_scan`].
pub struct Scanned {
    pub(crate) table: Stamp,
    pub(crate) began: Tick,
    pub(crate) checksums: Arc<Checksums>,
}

impl Scan {
    pub(crate) fn new(
        (table, began): (Stamp, Tick),
        fingerprinter: Fingerprinter,
        scope_columns: &[String],
        base: Option<Base>,
    ) -> Self {
        let columns: SmallVec<_> =
            scope_columns.iter().map(|name| fingerprinter.column(table, name)).collect();
        let names_values = |base: &Base| {
            columns.first().is_some_and(|any_value| !base.changed.contains(any_value))
        };
        let (base, parts) = (base.filter(names_values), ByFingerprint::default());
        let definition = base.as_ref().map_or(0, |base| base.checksums.definition);
        Self { table, began, fingerprinter, definition, columns, base, parts, points: 0 }
    }

    /// Makes this a scan of the whole table, before any rows are added. `definition` describes all
    /// but the rows that a query of the table depends on. No entry is revalidated across a change
    /// of it.
    pub fn cover_whole_table(&mut self, definition: &[u8]) {
        (self.definition, self.base) = (self.hash(definition), None);
    }

    /// A hash that stays the same across a warm restart, for a caller that hashes rows itself.
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.fingerprinter.hash(bytes)
    }

    /// Whether the scan may leave out the rows for which [`Self::needs`] is false. If not, call
    /// [`Self::cover_whole_table`].
    pub fn is_partial(&self) -> bool {
        self.base.is_some()
    }

    /// Whether the rows with this value in the first scope column must be read.
    pub fn needs(&self, value: &ScopeValue) -> bool {
        self.replaces(self.part_of(Some(value)))
    }

    /// Adds some rows that have the same value in each scope column, and that lie within a window.
    /// `checksum` is the wrapping sum of their hashes. Rows that the scan does not need are ignored.
    pub fn add_group(
        &mut self,
        values: &[ScopeValue],
        window: Window,
        checksum: u64,
    ) -> Result<(), TooManyGroups> {
        let key = self.part_of(values.first());
        if !self.replaces(key) {
            return Ok(());
        }
        let others: SmallVec<[_; 4]> = (self.columns.iter().zip(values).skip(1))
            .filter_map(|(&column, value)| self.fingerprint(column, value))
            .collect();
        let mut add = |timeline: &mut TimelineBuilder| {
            let points_before = timeline.len();
            timeline.add(window, checksum);
            self.points += timeline.len() - points_before;
        };
        let part = self.parts.entry(key).or_default();
        add(&mut part.timeline);
        others.into_iter().for_each(|value| add(part.by_other_values.entry(value).or_default()));
        check_points(self.points)
    }

    pub fn finish(mut self) -> Result<Scanned, TooManyGroups> {
        let build = |(key, PartBuilder { timeline, by_other_values })| {
            let others = by_other_values.into_iter().map(|(value, other)| (value, other.build()));
            (key, Arc::new(Part { timeline: timeline.build(), by_other_values: others.collect() }))
        };
        let mut parts: ByFingerprint<_> = self.parts.drain().map(build).collect();
        let earlier = self.base.iter().flat_map(|base| &base.checksums.parts);
        let unchanged = earlier.filter(|&(&key, _)| !self.replaces(key));
        parts.extend(unchanged.map(|(&key, part)| (key, part.clone())));
        check_points(parts.values().map(|part| part.points()).sum())?;
        let time_alone = self.fingerprinter.time_alone(self.table);
        let checksums = Arc::new(Checksums::new(self.definition, parts, time_alone));
        Ok(Scanned { table: self.table, began: self.began, checksums })
    }

    fn fingerprint(&self, column: Fingerprint, value: &ScopeValue) -> Option<Fingerprint> {
        match value {
            ScopeValue::Known(value) => Some(self.fingerprinter.value(column, value)),
            ScopeValue::Any => Some(column),
            ScopeValue::Null => None,
        }
    }

    /// Rows that have no value in a first scope column get a key that no entry lists.
    fn part_of(&self, value: Option<&ScopeValue>) -> Fingerprint {
        let key = || self.fingerprint(*self.columns.first()?, value?);
        key().unwrap_or(Fingerprint::ALL)
    }

    /// A change to a row with a null is not reported under any value, so such rows are always read.
    fn replaces(&self, key: Fingerprint) -> bool {
        self.base.as_ref().is_none_or(|base| key == Fingerprint::ALL || base.changed.contains(&key))
    }
}

fn check_points(points: usize) -> Result<(), TooManyGroups> {
    if points > MAX_POINTS { Err(TooManyGroups { limit: MAX_POINTS }) } else { Ok(()) }
}
