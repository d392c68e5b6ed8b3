//! Counts what became of the entries that each import into a compared table had invalidated.

use serde::Serialize;

/// One burst of changes to a compared table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Import {
    pub table: String,
    pub started_unix_ms: u64,
    pub kept_entries: u64,
    pub dropped_entries: u64,
    /// Entries that still await a verdict.
    pub waiting_entries: u64,
}
