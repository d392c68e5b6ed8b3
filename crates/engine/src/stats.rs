//! The cache's statistics, in total and for each function.

use std::collections::HashMap;

use epg_cache_arena::Function;
use serde::Serialize;

/// Callers choose the function ids, so the number that is tracked needs a limit. Any further
/// functions are counted only in the total.
pub const MAX_FUNCTIONS: usize = 1024;

/// The statistics of one function, or of the whole cache. The first two fields describe the
/// present, and the others count from the engine's start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize)]
pub struct Usage {
    pub entries: u64,
    /// The size of the entries' params and values.
    pub payload_bytes: u64,
    pub hits: u64,
    /// The part of `hits` that came from direct reads.
    pub direct_hits: u64,
    pub misses: u64,
    /// Puts with any outcome. A [`crate::Mode::Touch`] is not counted.
    pub puts: u64,
    pub overtaken_puts: u64,
    pub evicted: u64,
    pub expired: u64,
    pub invalidated: u64,
    /// The part of `invalidated` that was dropped by a change to a table which it had not named.
    pub invalidated_by_any_table: u64,
    /// Puts that had neither a ticket nor a CAS id.
    pub unconditional_puts: u64,
    /// The part of `misses` that got the previous value and no lease.
    pub previous_values: u64,
    /// Entries that became valid again after a database change, because their rows were the same.
    pub revalidated: u64,
}

impl Usage {
    /// Whether there was less than one hit for every five entries that were invalidated or expired.
    /// Evictions do not count, because the adaptive policy evicts rarely hit entries early. Nor
    /// do entries that named no table, which a busy table may have dropped through no fault of theirs.
    pub fn is_rarely_hit(&self) -> bool {
        const MIN_STALE_ENTRIES: u64 = 100;
        let stale = self.invalidated - self.invalidated_by_any_table + self.expired;
        stale >= MIN_STALE_ENTRIES && stale > self.entries && self.hits < stale / 5
    }
}

/// How the memory is used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Memory {
    /// All the memory, including the index and the policy's tables. The other fields describe only
    /// the arena.
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub free_blocks: u64,
    pub largest_free_block_bytes: u64,
    /// The total size of the entries that were moved to gather free space, since the start.
    pub moved_bytes: u64,
}

#[derive(Default)]
pub struct UsageTable {
    total: Usage,
    /// A row is never removed, so its counts include every entry that its function has had.
    functions: HashMap<Function, Usage, foldhash::fast::RandomState>,
}

impl UsageTable {
    /// Applies a change to the total and to the function's row. A missing row is created, unless
    /// the table is full.
    pub fn count(&mut self, function: impl Into<Option<Function>>, change: impl Fn(&mut Usage)) {
        change(&mut self.total);
        let Some(function) = function.into() else { return };
        if let Some(row) = self.functions.get_mut(&function) {
            change(row);
        } else if self.functions.len() < MAX_FUNCTIONS {
            change(self.functions.entry(function).or_default());
        }
    }

    pub fn total(&self) -> Usage {
        self.total
    }

    /// Returns the usage of each function, sorted by id.
    pub fn rows(&self) -> Vec<(Function, Usage)> {
        let mut rows: Vec<_> = self.functions.iter().map(|(id, row)| (*id, *row)).collect();
        rows.sort_unstable_by_key(|(function, _)| *function);
        rows
    }
}
