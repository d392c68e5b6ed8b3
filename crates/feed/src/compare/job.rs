//! One scan of one table. It takes the rows that a scanner reads, and folds their values and times
//! exactly as those of changed rows are folded.

use std::time::{Duration, Instant};

use epg_cache_cache::{Scan, Scanned, ScopeValue, Window};

use super::{ComparedTable, ScanError};
use crate::rows::Cell;

/// A partial scan lists the values of the first scope column. With more than this, it reads all.
pub const MAX_DISTINCT_VALUES: usize = 100_000;
/// It also reads all if more values than this have changed, or more than half of them.
const MAX_SELECTED_VALUES: usize = 1000;

pub struct Job {
    pub table: ComparedTable,
    scan: Scan,
    deadline: Instant,
    /// The scope cells of the previous row, and what they fold to. Rows tend to come in runs.
    last_cells: Vec<Cell>,
    last_values: Vec<ScopeValue>,
}

impl Job {
    pub(super) fn new(table: ComparedTable, scan: Scan, timeout: Duration) -> Self {
        let deadline = Instant::now() + timeout;
        Self { table, scan, deadline, last_cells: Vec::new(), last_values: Vec::new() }
    }

    /// The time that the scan may still take. It is never zero, which a server takes for no limit.
    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now()).max(Duration::from_millis(1))
    }

    pub fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// Whether the scan may be limited to some values of the first scope column. If it is not, the
    /// scanner must call [`Self::cover_whole_table`].
    pub fn is_partial(&self) -> bool {
        self.scan.is_partial()
    }

    /// Given the distinct values of the first scope column, returns those whose rows must be read,
    /// besides the rows with a null. Returns `None` if a scan of the whole table costs little more.
    pub fn select(&self, distinct: Vec<Cell>) -> Option<Vec<String>> {
        let (rule, count) = (self.table.rule.as_ref()?, distinct.len());
        let mut selected = Vec::new();
        for cell in distinct {
            // A value that cannot be folded may stand for an equal one that can.
            let value = rule.scope_value(0, &cell);
            match cell {
                Cell::Text(text) if value == ScopeValue::Any || self.scan.needs(&value) => {
                    selected.push(text)
                }
                Cell::Text(_) | Cell::Null => {}
                Cell::Unknown => return None,
            }
        }
        let is_worthwhile = selected.len() <= MAX_SELECTED_VALUES.min(count / 2);
        (is_worthwhile && count <= MAX_DISTINCT_VALUES).then_some(selected)
    }

    /// `definition` describes all but the rows that a query of the table may depend on, such as its
    /// columns and the database's views. It must stay the same when the table is created again.
    pub fn cover_whole_table(&mut self, definition: &str) {
        self.scan.cover_whole_table((self.table.definition() + definition).as_bytes());
    }

    /// For a scanner that hashes the rows itself.
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.scan.hash(bytes)
    }

    /// Adds a row that has these cells in [`ComparedTable::cell_columns`]. `hash` is called only if
    /// the scan needs the row. For a table with no such columns, it may return the sum of many.
    pub fn add_row(
        &mut self,
        cells: &[Cell],
        hash: impl FnOnce(&Self) -> Result<u64, ScanError>,
    ) -> Result<(), ScanError> {
        let mut window = Window::ALWAYS;
        if let Some(rule) = &self.table.rule {
            let (scope, time) = cells.split_at(rule.columns().scope.len());
            if scope != self.last_cells {
                let fold = |(index, cell)| rule.scope_value(index, cell);
                self.last_values = scope.iter().enumerate().map(fold).collect();
                scope.clone_into(&mut self.last_cells);
            }
            if self.last_values.first().is_some_and(|value| !self.scan.needs(value)) {
                return Ok(());
            } else if let Some((first, last)) = time.first().zip(time.last()) {
                window = rule.window_of([first, last]);
            }
        }
        let hash = hash(self)?;
        Ok(self.scan.add_group(&self.last_values, window, hash)?)
    }

    pub(super) fn finish(self) -> Result<Scanned, ScanError> {
        Ok(self.scan.finish()?)
    }
}
