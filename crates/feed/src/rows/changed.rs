//! Collects the changed rows of one table, as the windows of time in which each value has changed.
//!
//! Memory is bounded by becoming less exact: too many windows are joined into one, and a column
//! with too many values counts as changed in every value.

use std::collections::BTreeMap;

use epg_cache_cache::{Rows, Window};

const MAX_VALUES_PER_COLUMN: usize = 4096;
const MAX_WINDOWS_PER_VALUE: usize = 16;

/// What a feed knows of one value in a changed row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Cell {
    Unknown,
    Null,
    /// A number is in decimal, and a time in the format of ISO 8601.
    Text(String),
}

/// Maps each folded value to its windows. `None` stands for any value.
type Values = BTreeMap<Option<String>, Vec<Window>>;

/// The values of each column. The empty name is for the entries that select rows by time alone.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ChangedRows(BTreeMap<String, Values>);

impl ChangedRows {
    /// Returns whether this was not yet covered.
    pub fn add(&mut self, column: &str, value: Option<String>, window: Window) -> bool {
        let values = match self.0.get_mut(column) {
            Some(values) => values,
            None => self.0.entry(column.into()).or_default(),
        };
        let known = [&None, &value].into_iter().filter_map(|value| values.get(value));
        if known.flatten().any(|wider| wider.hull(window) == *wider) {
            return false;
        }
        add_window(values.entry(value).or_default(), window);
        if values.len() > MAX_VALUES_PER_COLUMN {
            let all = values.values().flatten().copied().fold(window, Window::hull);
            *values = Values::from([(None, vec![all])]);
        }
        true
    }

    /// Returns whether any of the other's rows were not yet covered.
    pub fn merge(&mut self, other: &Self) -> bool {
        other
            .iter()
            .filter(|&(column, value, window)| self.add(column, value.clone(), window))
            .count()
            > 0
    }

    pub fn to_rows(&self, table: &str) -> impl Iterator<Item = Rows> {
        self.iter().map(move |(column, value, window)| Rows {
            table: table.into(),
            column: column.clone(),
            values: value.iter().cloned().collect(),
            window,
        })
    }

    fn iter(&self) -> impl Iterator<Item = (&String, &Option<String>, Window)> {
        self.0.iter().flat_map(|(column, values)| {
            values.iter().flat_map(move |(value, windows)| {
                windows.iter().map(move |&window| (column, value, window))
            })
        })
    }
}

/// Keeps the windows apart, by joining those that touch.
fn add_window(windows: &mut Vec<Window>, added: Window) {
    let is_full = windows.len() == MAX_WINDOWS_PER_VALUE
        && !windows.iter().any(|window| window.touches(added));
    let joined =
        windows.extract_if(.., |window| is_full || window.touches(added)).fold(added, Window::hull);
    windows.push(joined);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minute(number: i64) -> Window {
        Window::spanning(number * 60_000, number * 60_000)
    }

    fn listed(changed: &ChangedRows) -> Vec<(Option<&str>, Window)> {
        changed.iter().map(|(_, value, window)| (value.as_deref(), window)).collect()
    }

    #[test]
    fn windows_are_joined_if_they_touch_or_are_too_many() {
        let mut changed = ChangedRows::default();
        for number in [1, 3, 5, 2] {
            changed.add("channel", Some("a".into()), minute(number));
        }
        assert_eq!(
            listed(&changed),
            [(Some("a"), minute(5)), (Some("a"), minute(1).hull(minute(3)))]
        );
        for number in 1..MAX_WINDOWS_PER_VALUE as i64 {
            changed.add("channel", Some("a".into()), minute(10 * number));
        }
        assert_eq!(listed(&changed), [(Some("a"), minute(1).hull(minute(150)))]);
    }

    #[test]
    fn a_column_with_too_many_values_has_changed_in_all_and_the_others_stay_exact() {
        let mut changed = ChangedRows::default();
        for number in 0..2 * MAX_VALUES_PER_COLUMN as i64 {
            changed.add("channel", Some(number.to_string()), minute(number % 2));
            changed.add("source", Some("a".into()), minute(0));
        }
        assert_eq!(listed(&changed), [(None, minute(0).hull(minute(1))), (Some("a"), minute(0))]);
    }
}
