//! A `[[table]]` of the config file, checked against the table's real columns.

use epg_cache_cache::{Rows, ScopeValue, Window};

use super::{Cell, ChangedRows, Equality, HookColumns, TableConfig, time};
use crate::names::Dialect;

/// A column, as the database describes it.
#[derive(Debug, Clone)]
pub struct Column {
    /// As [`Dialect::column`] returns it.
    pub name: String,
    /// Its type and any collation, for an error message.
    pub description: String,
    /// `None` if it cannot be a scope column.
    pub equality: Option<Equality>,
    pub can_hold_time: bool,
}

/// How the rows of one table are told apart.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RowRule {
    dialect: Dialect,
    columns: HookColumns,
    /// One for each scope column.
    equalities: Vec<Equality>,
    step_minutes: u32,
    utc_offset: Option<i32>,
}

impl RowRule {
    /// Fails if a column is missing, or has a type whose values could not be matched.
    pub fn new(config: &TableConfig, dialect: Dialect, columns: &[Column]) -> Result<Self, String> {
        let mut rule = Self::unchecked(config, dialect);
        let find = |name: &String| {
            let column = columns.iter().find(|column| column.name == *name);
            column.ok_or_else(|| format!("it has no column {name:?}, which its [[table]] lists"))
        };
        for (name, equality) in rule.columns.scope.iter().zip(&mut rule.equalities) {
            let Column { description, equality: found, .. } = find(name)?;
            *equality = found.ok_or_else(|| {
                format!(
                    "{name:?} cannot be a scope column, because the cache cannot tell which values of \
                     {description} are equal; use a whole number, or text with a usual collation"
                )
            })?;
        }
        for name in &rule.columns.time {
            if let Column { description, can_hold_time: false, .. } = find(name)? {
                return Err(format!(
                    "{name:?} cannot be a time column, because {description} holds neither Unix seconds nor a date"
                ));
            }
        }
        Ok(rule)
    }

    /// For a table whose columns are not known.
    pub fn unchecked(config: &TableConfig, dialect: Dialect) -> Self {
        let parse =
            |names: &[String]| Vec::from_iter(names.iter().filter_map(|name| dialect.column(name)));
        Self {
            dialect,
            columns: HookColumns {
                scope: parse(&config.scope_columns),
                time: parse(&config.time_columns),
            },
            equalities: vec![Equality::Dynamic; config.scope_columns.len()],
            step_minutes: (config.time_step.as_secs() / 60) as u32,
            utc_offset: config.utc_offset,
        }
    }

    pub fn columns(&self) -> &HookColumns {
        &self.columns
    }

    /// Whether a hook that reports these columns reports all that this rule needs.
    pub fn is_served_by(&self, reported: &HookColumns) -> bool {
        self.columns.scope.iter().all(|column| reported.scope.contains(column))
            && (self.columns.time.is_empty() || self.columns.time == reported.time)
    }

    /// Normalises the rows of a put. If a value cannot be folded, they are selected by time alone.
    pub fn resolve(&self, table: &str, rows: &Rows) -> Result<Rows, String> {
        let column = self.check(rows)?;
        let fold = |(name, equality): (&String, Equality)| {
            let values: Option<_> = rows.values.iter().map(|value| equality.fold(value)).collect();
            // A key rule may cut something such as `all` or `7,8` out of a key, and that can mean
            // any rows.
            let is_any_valid = rows.values.iter().any(|value| equality.is_valid(value));
            Some((name.clone(), values.filter(|_| is_any_valid)?))
        };
        let (column, values) = column.and_then(fold).unwrap_or_default();
        Ok(Rows {
            table: table.into(),
            column,
            values,
            window: rows.window.widened(self.step_minutes),
        })
    }

    /// What an invalidation of these rows stands for. They may have any value in the other columns.
    pub fn changed_by(&self, rows: &Rows) -> Result<ChangedRows, String> {
        let (named, mut changed) = (self.check(rows)?, ChangedRows::default());
        changed.add("", None, rows.window);
        for (column, equality) in self.scope_columns() {
            if named.is_some_and(|(name, _)| name == column) {
                rows.values
                    .iter()
                    .for_each(|value| _ = changed.add(column, equality.fold(value), rows.window));
            } else {
                changed.add(column, None, rows.window);
            }
        }
        Ok(changed)
    }

    /// Adds the old or the new version of one changed row. `cell` gives its value in a scope
    /// column, and `span` are its first and last time, which may be the wrong way round.
    pub fn add_row(&self, changed: &mut ChangedRows, cell: impl Fn(&str) -> Cell, span: [Cell; 2]) {
        let window = self.window_of(span.each_ref());
        changed.add("", None, window);
        for (index, column) in self.columns.scope.iter().enumerate() {
            match self.scope_value(index, &cell(column)) {
                ScopeValue::Known(value) => _ = changed.add(column, Some(value), window),
                ScopeValue::Any => _ = changed.add(column, None, window),
                ScopeValue::Null => {}
            }
        }
    }

    /// The window of a row that has this first and last time.
    pub fn window_of(&self, span: [&Cell; 2]) -> Window {
        let [start, stop] = span.map(|time| match time {
            Cell::Text(text) => time::window_of(text, self.utc_offset),
            Cell::Null | Cell::Unknown => Window::ALWAYS,
        });
        // Entries' windows are whole steps, so this loses nothing, and lets more rows merge.
        start.hull(stop).widened(self.step_minutes)
    }

    /// Folds a row's value in the scope column with this index.
    pub fn scope_value(&self, index: usize, cell: &Cell) -> ScopeValue {
        match cell {
            Cell::Text(text) => {
                self.equalities[index].fold(text).map_or(ScopeValue::Any, ScopeValue::Known)
            }
            Cell::Unknown => ScopeValue::Any,
            Cell::Null => ScopeValue::Null,
        }
    }

    /// A text that differs between two rules which may tell rows apart in different ways.
    pub fn definition(&self) -> String {
        let Self {
            columns: HookColumns { scope, time }, equalities, step_minutes, utc_offset, ..
        } = self;
        format!("{scope:?} {equalities:?} {time:?} {step_minutes} {utc_offset:?}")
    }

    /// Adds a row that a hook has reported: a cell for each of its scope columns, and then two
    /// times. The hook may have been installed with other columns than this rule's.
    pub fn add_reported_row(
        &self,
        changed: &mut ChangedRows,
        reported: &HookColumns,
        cells: &[Cell],
    ) {
        let cell_at = |index: Option<usize>| {
            index.and_then(|index| cells.get(index).cloned()).unwrap_or(Cell::Unknown)
        };
        let first_time = (reported.time == self.columns.time).then_some(reported.scope.len());
        let cell = |name: &str| cell_at(reported.scope.iter().position(|column| column == name));
        self.add_row(changed, cell, [first_time, first_time.map(|index| index + 1)].map(cell_at));
    }

    fn scope_columns(&self) -> impl Iterator<Item = (&String, Equality)> {
        self.columns.scope.iter().zip(self.equalities.iter().copied())
    }

    /// Checks that the rows are named in a way that is configured, and returns their column.
    fn check(&self, rows: &Rows) -> Result<Option<(&String, Equality)>, String> {
        if rows.window != Window::ALWAYS && self.columns.time.is_empty() {
            return Err("they have a window, but their [[table]] has no time-columns".into());
        } else if rows.column.is_empty() {
            return Ok(None);
        }
        let name = self.dialect.column(&rows.column);
        let found = self.scope_columns().find(|&(column, _)| Some(column) == name.as_ref());
        found.map(Some).ok_or_else(|| {
            format!(
                "{:?} is not among the scope-columns of their [[table]], {:?}",
                rows.column, self.columns.scope
            )
        })
    }
}
