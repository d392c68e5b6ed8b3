//! Counts, in total and for each function.

use std::collections::HashMap;

use epg_cache_arena::Function;
use serde::Serialize;

/// Ids come from callers, so their number needs a limit. Later functions count only in the total.
pub const MAX_FUNCTIONS: usize = 1024;

/// The fields mean what `Usage` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize)]
pub struct Usage {
    pub entries: u64,
    pub payload_bytes: u64,
    pub hits: u64,
    pub direct_hits: u64,
    pub misses: u64,
    pub puts: u64,
    pub overtaken_puts: u64,
    pub evicted: u64,
    pub expired: u64,
    pub invalidated: u64,
    pub unconditional_puts: u64,
}

impl Usage {
    /// Whether it has had under one hit for every five entries that were invalidated or expired.
    /// Evictions do not count: the adaptive policy sends such entries away early.
    pub fn is_rarely_hit(&self) -> bool {
        const ENOUGH_TO_TELL: u64 = 100;
        let died = self.invalidated + self.expired;
        died >= ENOUGH_TO_TELL && died > self.entries && self.hits < died / 5
    }
}

/// The fields mean what `Memory` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Memory {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub free_blocks: u64,
    pub largest_free_block_bytes: u64,
    pub moved_bytes: u64,
}

#[derive(Default)]
pub struct Ledger {
    total: Usage,
    /// A row is never removed, so it has seen every entry of its function.
    functions: HashMap<Function, Usage, foldhash::fast::RandomState>,
}

impl Ledger {
    /// Applies a change to the total, and to the function's row if it has or can have one.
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

    /// In the order of their ids.
    pub fn rows(&self) -> Vec<(Function, Usage)> {
        let mut rows: Vec<_> = self.functions.iter().map(|(id, row)| (*id, *row)).collect();
        rows.sort_unstable_by_key(|(function, _)| *function);
        rows
    }
}
