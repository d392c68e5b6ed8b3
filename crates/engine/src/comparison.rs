//! The compared tables: their latest checksums, and which of their rows have changed since.
//!
//! The checksum of an entry's rows is *known* while nothing that it names has changed since the
//! scan began. Every invalidation counts here, a caller's too, since that may report a write which
//! the feed cannot see.

use std::{collections::BTreeMap, mem, sync::Arc};

use epg_cache_arena::{Clock, Moment, Stamp, Tick};
use siphasher::sip::SipHasher13;

use crate::{
    Window,
    checksums::{ByFingerprint, Checksums},
    fingerprint::Fingerprint,
    imports::{ImportId, Imports},
    scan::{Base, Scanned},
    scopes::{EntryScopes, StampWrite},
};

/// With more changed values than this, the whole table counts as changed.
const MAX_CHANGED_VALUES: usize = 16_384;

/// A compared table whose checksums are missing or out of date.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PendingScan {
    pub table: String,
    /// When the first and the latest change came that no scan has seen.
    pub first_change: Moment,
    pub last_change: Moment,
    /// Whether some of its rows are held, so that they will change again.
    pub is_held: bool,
}

/// The checksum of the rows that an entry names in compared tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Known(u64),
    AwaitsScan,
    /// The entry names no compared table, or one whose scan has failed.
    Unavailable,
}

struct ComparedTable {
    name: String,
    /// False for a table that is known only from the state file.
    is_configured: bool,
    checksums: Option<Arc<Checksums>>,
    has_failed: bool,
    /// The latest change of any rows, and of unknown rows, unless the checksums are newer.
    any_changed: Option<Tick>,
    all_changed: Option<Tick>,
    /// For each value, a window around its changes and the tick of the latest.
    changed_values: ByFingerprint<(Window, Tick)>,
    /// The first change since the latest scan began, and the latest change.
    first_change: Option<Moment>,
    last_change: Moment,
    latest_import: Option<ImportId>,
}

impl ComparedTable {
    fn note_change(&mut self, tick: Tick, now: Moment) {
        (self.any_changed, self.last_change) = (Some(tick), now);
        self.first_change.get_or_insert(now);
    }

    fn note_changed_value(
        &mut self,
        StampWrite { fingerprint, window, .. }: StampWrite,
        tick: Tick,
    ) {
        let changed = self.changed_values.entry(fingerprint).or_insert((window, tick));
        *changed = (changed.0.hull(window), tick);
        if self.changed_values.len() > MAX_CHANGED_VALUES {
            self.changed_values.clear();
            self.all_changed = Some(tick);
        }
    }

    /// The checksums, unless unknown rows have changed since.
    fn usable_checksums(&self) -> Option<&Arc<Checksums>> {
        self.checksums.as_ref().filter(|_| self.all_changed.is_none())
    }

    /// Hashes the definition with the checksum of the entry's rows, if that is known.
    fn digest(&self, stamp: Stamp, is_narrowed: bool, scopes: &EntryScopes) -> Option<u64> {
        let checksums = self.usable_checksums()?;
        let mut sum = 0_u64;
        if !is_narrowed {
            sum = self.any_changed.is_none().then(|| checksums.of_whole_table())?;
        }
        for (value, window) in scopes.listed().filter(|(value, _)| value.table() == Some(stamp)) {
            let changes = [value, value.column()].map(|value| self.changed_values.get(&value));
            if changes.into_iter().flatten().any(|(changed, _)| changed.overlaps(window)) {
                return None;
            }
            sum = sum.wrapping_add(checksums.of_rows(value, window));
        }
        Some(SipHasher13::new_with_keys(checksums.definition, sum).hash(self.name.as_bytes()))
    }
}

#[derive(Default)]
pub struct Comparison {
    /// A table that the feed has listed stays, so that it may be missing for a moment during a swap.
    tables: BTreeMap<Stamp, ComparedTable>,
    /// Whether the feed has said which tables are compared.
    has_list: bool,
    pub imports: Imports,
}

impl Comparison {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn compares(&self, table: Stamp) -> bool {
        self.tables.contains_key(&table)
    }

    pub fn name(&self, table: Stamp) -> Option<&str> {
        self.tables.get(&table).map(|table| &*table.name)
    }

    /// The first compared table that an entry names.
    pub fn first_table_of(&self, scopes: &EntryScopes) -> Option<Stamp> {
        scopes.tables().map(|(table, _)| table).find(|&table| self.compares(table))
    }

    pub fn latest_import(&self, table: Stamp) -> Option<ImportId> {
        self.tables.get(&table)?.latest_import
    }

    /// Adds the tables that the feed compares, and forgets those that only the state file had.
    /// Returns whether there were any of those.
    pub fn configure(&mut self, tables: &[(Stamp, &str)], tick: Tick, clock: &impl Clock) -> bool {
        for &table in tables {
            self.add(table, tick, clock).is_configured = true;
        }
        self.has_list = true;
        self.tables.extract_if(.., |_, table| !table.is_configured).count() > 0
    }

    /// Adds a table that the state file names, unless the feed has already listed the compared
    /// tables. Returns whether the table is compared.
    pub fn add_saved(&mut self, table: (Stamp, &str), tick: Tick, clock: &impl Clock) -> bool {
        if !self.has_list {
            self.add(table, tick, clock);
        }
        self.compares(table.0)
    }

    fn add(&mut self, table: (Stamp, &str), tick: Tick, clock: &impl Clock) -> &mut ComparedTable {
        self.tables.entry(table.0).or_insert_with(|| ComparedTable {
            name: table.1.into(),
            is_configured: false,
            checksums: None,
            has_failed: false,
            any_changed: Some(tick),
            all_changed: Some(tick),
            changed_values: ByFingerprint::default(),
            first_change: Some(clock.now()),
            last_change: clock.now(),
            latest_import: Some(self.imports.note_change(None, table, clock)),
        })
    }

    /// Notes the writes of one invalidation. Returns whether they begin an import.
    pub fn note(
        &mut self,
        writes: &[StampWrite],
        tick: Tick,
        is_from_database: bool,
        clock: &impl Clock,
    ) -> bool {
        if self.is_empty() {
            return false;
        }
        let now = clock.now();
        for &write in writes {
            if matches!(write.stamp, Stamp::EVERYTHING | Stamp::DATABASE) {
                for table in self.tables.values_mut() {
                    table.note_change(tick, now);
                    table.all_changed = Some(tick);
                }
            } else if let Some(stamp) = write.table()
                && let Some(table) = self.tables.get_mut(&stamp)
            {
                table.note_change(tick, now);
                if write.fingerprint != Fingerprint::ALL {
                    table.note_changed_value(write, tick);
                } else if write.stamp != stamp {
                    table.all_changed = Some(tick);
                }
            }
        }
        let mut begins_import = false;
        let changed = self.tables.iter_mut().filter(|(_, table)| table.any_changed == Some(tick));
        for (&stamp, table) in changed.filter(|_| is_from_database) {
            let import = self.imports.note_change(table.latest_import, (stamp, &table.name), clock);
            begins_import |= table.latest_import.replace(import) != Some(import);
        }
        begins_import
    }

    /// The caller must also check that no hold covers the entry.
    pub fn checksum(&self, scopes: &EntryScopes) -> Checksum {
        let mut checksum = Checksum::Unavailable;
        for (stamp, is_narrowed) in scopes.tables() {
            let Some(table) = self.tables.get(&stamp) else { continue };
            checksum = match (checksum, table.digest(stamp, is_narrowed, scopes)) {
                _ if table.has_failed => return Checksum::Unavailable,
                (Checksum::AwaitsScan, _) | (_, None) => Checksum::AwaitsScan,
                (Checksum::Known(sum), Some(digest)) => Checksum::Known(sum.wrapping_add(digest)),
                (Checksum::Unavailable, Some(digest)) => Checksum::Known(digest),
            };
        }
        checksum
    }

    pub fn pending_scans(&self, is_held: impl Fn(Stamp) -> bool) -> Vec<PendingScan> {
        let pending = self.tables.iter().filter(|(_, table)| table.any_changed.is_some());
        let describe = |(&stamp, table): (&Stamp, &ComparedTable)| PendingScan {
            table: table.name.clone(),
            first_change: table.first_change.unwrap_or(table.last_change),
            last_change: table.last_change,
            is_held: is_held(stamp),
        };
        pending.map(describe).collect()
    }

    /// Returns what a partial scan can build on.
    pub fn begin_scan(&mut self, table: Stamp) -> Option<Base> {
        let table = self.tables.get_mut(&table)?;
        table.first_change = None;
        let checksums = table.usable_checksums()?.clone();
        Some(Base { checksums, changed: table.changed_values.keys().copied().collect() })
    }

    /// Returns the previous checksums, so that the caller can free them without the lock.
    pub fn finish_scan(&mut self, scanned: Scanned) -> Option<Arc<Checksums>> {
        let table = self.tables.get_mut(&scanned.table)?;
        for changed in [&mut table.any_changed, &mut table.all_changed] {
            changed.take_if(|tick| *tick <= scanned.began);
        }
        table.changed_values.retain(|_, (_, tick)| *tick > scanned.began);
        table.has_failed = false;
        table.checksums.replace(scanned.checksums)
    }

    /// From now until a scan succeeds, none of the table's entries is revalidated.
    pub fn fail_scan(&mut self, table: Stamp, tick: Tick) -> Option<Arc<Checksums>> {
        let table = self.tables.get_mut(&table)?;
        (table.has_failed, table.any_changed) = (true, Some(tick));
        mem::take(&mut table.checksums)
    }
}
