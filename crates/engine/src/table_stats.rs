//! Counts, for each table, its changes and what they have cost the cache.
//!
//! An invalidation only writes a stamp, and does not know which entries it covers. So an entry is
//! charged to a table later, when it is removed, and a put when it is refused. An entry that names
//! tables is charged to one of them that has changed. An entry that names no table is charged to
//! the first table that changed after its load. What an invalidation of all tables drops is charged
//! to the stamp of the database, as if the entry had named no table.

use std::collections::{HashMap, VecDeque};

use epg_cache_arena::{Clock, Stamp, Tick, Validity};

use crate::{
    scopes::{ANY_TABLE, EntryScopes, StampWrite, is_table},
    staleness::Staleness,
};

/// If an entry is older than all of these, the oldest is charged, which is still a fair sample.
const MAX_RECENT_CHANGES: usize = 4096;

/// The counts of one table, since the engine's start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TableUsage {
    pub changes: u64,
    pub dropped_entries: u64,
    /// Entries that a change had invalidated, and that were revalidated.
    pub kept_entries: u64,
    /// Puts that a change had overtaken, or that a hold suspended.
    pub refused_puts: u64,
    /// The part of the last two that named no table, and so may never have read this one.
    pub losses_naming_no_table: u64,
}

impl TableUsage {
    /// Sorts by the entries and puts that each table has cost, then by its changes and its name.
    pub fn sort_costliest_first(rows: &mut [(String, Self)]) {
        let cost = |usage: &Self| (usage.dropped_entries + usage.refused_puts, usage.changes);
        rows.sort_by(|(name, usage), (other_name, other)| {
            cost(other).cmp(&cost(usage)).then_with(|| name.cmp(other_name))
        });
    }
}

/// The table that is charged for an entry or a put.
#[derive(Debug, Clone, Copy)]
pub struct ChargedTable {
    pub table: Stamp,
    pub entry_names_no_table: bool,
}

#[derive(Default)]
pub struct TableStats {
    /// There is a row for each table's stamp at most, so its size is bounded.
    rows: HashMap<Stamp, TableUsage, foldhash::fast::RandomState>,
    /// The latest writes of tables' stamps, in order.
    recent: VecDeque<(Tick, Stamp)>,
}

impl TableStats {
    /// Remembers the tables among the stamps that were written at this tick.
    pub fn note_stamps(&mut self, stamps: impl Iterator<Item = Stamp>, tick: Tick) {
        for table in stamps.filter(|&stamp| is_table(stamp)) {
            if self.recent.len() == MAX_RECENT_CHANGES {
                self.recent.pop_front();
            }
            self.recent.push_back((tick, table));
        }
    }

    /// Counts one change for each table whose stamp is written.
    pub fn count_changes(&mut self, writes: &[StampWrite]) {
        for table in writes.iter().map(|write| write.stamp).filter(|&stamp| is_table(stamp)) {
            self.rows.entry(table).or_default().changes += 1;
        }
    }

    /// Finds the table whose change has invalidated an entry with these scopes. There is none if
    /// the whole cache was invalidated as well.
    pub fn changed_table(
        &self,
        validity: &Validity,
        scopes: &EntryScopes,
        staleness: &Staleness<'_, impl Clock>,
    ) -> Option<ChargedTable> {
        if staleness.segment.was_stamped_after(Stamp::EVERYTHING, validity.tick) {
            return None;
        } else if staleness.segment.is_flushed(validity) {
            return Some(ChargedTable { table: Stamp::DATABASE, entry_names_no_table: true });
        }
        let write = (staleness.log.covering(scopes, validity.tick).map(|covering| covering.write))
            .find(|write| write.stamp == ANY_TABLE || write.table().is_some())?;
        if let Some(table) = write.table() {
            return Some(ChargedTable { table, entry_names_no_table: false });
        }
        let first_later = self.recent.partition_point(|&(tick, _)| tick <= validity.tick);
        let &(_, table) = self.recent.get(first_later)?;
        Some(ChargedTable { table, entry_names_no_table: true })
    }

    pub fn count_dropped_entry(&mut self, charged: ChargedTable) {
        self.charge(charged).dropped_entries += 1;
    }

    pub fn count_kept_entry(&mut self, table: Stamp) {
        self.rows.entry(table).or_default().kept_entries += 1;
    }

    pub fn count_refused_put(&mut self, charged: ChargedTable) {
        self.charge(charged).refused_puts += 1;
    }

    pub fn usage(&self, table: Stamp) -> Option<TableUsage> {
        self.rows.get(&table).copied()
    }

    fn charge(&mut self, charged: ChargedTable) -> &mut TableUsage {
        let row = self.rows.entry(charged.table).or_default();
        row.losses_naming_no_table += u64::from(charged.entry_names_no_table);
        row
    }
}
