//! What the keys of stock clients stand for, by their prefixes.
//!
//! A memcached client sends a plain name. The rule with the longest matching prefix adds what our
//! own clients say for themselves: the function, the tables, the rows and the tags.

use std::cmp::Reverse;

use epg_cache_arena::{Function, KeyRef};
use epg_cache_proto::limits::MAX_LABEL_BYTES;

use crate::{Rows, Window};

/// If a name can be split in more ways than this, its entry depends on the whole tables.
const MAX_CANDIDATE_VALUES: usize = 8;

/// The fields mean what the keys of a `[[key-rule]]` in the config file do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct KeyRule {
    /// The prefix, up to its placeholder if it has one.
    pub prefix: String,
    pub rows: Option<KeyRows>,
    pub page_id: u32,
    pub func_id: u32,
    pub tables: Vec<String>,
    pub tags: Vec<String>,
    pub ignores_database: bool,
}

/// The placeholder of a prefix such as `grid:{channel_id}:`, where the name holds a column's value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyRows {
    pub column: String,
    /// The text that follows the value. If it is empty, the value is the rest of the name.
    pub terminator: String,
    /// Those of the rule's tables that the column narrows.
    pub tables: Vec<String>,
}

impl KeyRows {
    /// The rows of each table that have one of these values.
    pub fn with_values(&self, values: &[String]) -> Vec<Rows> {
        let rows = |table: &String| Rows {
            table: table.clone(),
            column: self.column.clone(),
            values: values.to_vec(),
            window: Window::ALWAYS,
        };
        self.tables.iter().map(rows).collect()
    }

    /// Lists what the value may be. The value itself may contain the terminator, so each place
    /// where that occurs gives a candidate.
    fn candidates<'a>(&self, rest: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let terminator = self.terminator.as_bytes();
        let first_end = if terminator.is_empty() { rest.len() } else { 0 };
        let ends = (first_end..=rest.len()).filter(move |&end| rest[end..].starts_with(terminator));
        ends.map(|end| &rest[..end])
    }
}

impl KeyRule {
    /// The prefix as it is written in the config file.
    pub fn pattern(&self) -> String {
        let placeholder = |rows: &KeyRows| format!("{{{}}}{}", rows.column, rows.terminator);
        self.prefix.clone() + &self.rows.as_ref().map(placeholder).unwrap_or_default()
    }

    fn matches(&self, name: &[u8]) -> bool {
        name.strip_prefix(self.prefix.as_bytes()).is_some_and(|rest| {
            self.rows.as_ref().is_none_or(|rows| rows.candidates(rest).next().is_some())
        })
    }

    /// The rows that a matching name stands for. With none, it stands for the whole tables.
    pub(crate) fn rows_of(&self, name: &[u8]) -> Vec<Rows> {
        let Some(rows) = &self.rows else { return Vec::new() };
        let candidates = rows.candidates(&name[self.prefix.len()..]).take(MAX_CANDIDATE_VALUES + 1);
        let text = |value: &[u8]| {
            Some(str::from_utf8(value).ok().filter(|text| text.len() <= MAX_LABEL_BYTES)?.into())
        };
        let values: Option<Vec<String>> = candidates.map(text).collect();
        let values = values.filter(|values| values.len() <= MAX_CANDIDATE_VALUES);
        values.map(|values| rows.with_values(&values)).unwrap_or_default()
    }

    /// The key's params are the whole name, prefix included, so two rules may share a function.
    pub(crate) fn key<'a>(&self, name: &'a [u8]) -> KeyRef<'a> {
        KeyRef { function: Function { page_id: self.page_id, func_id: self.func_id }, params: name }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct KeyRules {
    /// Sorted with the longest prefix first.
    listed: Vec<KeyRule>,
    /// Applies to the names that no listed rule matches.
    default: KeyRule,
}

impl FromIterator<KeyRule> for KeyRules {
    fn from_iter<I: IntoIterator<Item = KeyRule>>(rules: I) -> Self {
        let mut listed = Vec::from_iter(rules);
        listed.sort_by_key(|rule| {
            Reverse((rule.prefix.len(), rule.rows.as_ref().map(|rows| rows.terminator.len())))
        });
        Self { listed, default: KeyRule::default() }
    }
}

impl KeyRules {
    pub fn iter(&self) -> impl Iterator<Item = &KeyRule> {
        self.listed.iter()
    }

    /// A text that differs between two sets of rules that give some key another meaning. The state
    /// file stores it.
    pub fn definition(&self) -> String {
        let define = |rule: &KeyRule| {
            let KeyRule { page_id, func_id, tables, tags, ignores_database, .. } = rule;
            let narrowed = rule.rows.as_ref().map_or(&[][..], |rows| &rows.tables);
            let pattern = rule.pattern();
            format!(
                "{pattern:?} {page_id} {func_id} {tables:?} {narrowed:?} {tags:?} {ignores_database}"
            )
        };
        let mut lines = Vec::from_iter(self.iter().map(define));
        lines.sort();
        lines.join("\n")
    }

    pub(crate) fn rule(&self, name: &[u8]) -> &KeyRule {
        self.iter().find(|rule| rule.matches(name)).unwrap_or(&self.default)
    }

    pub(crate) fn key<'a>(&self, name: &'a [u8]) -> KeyRef<'a> {
        self.rule(name).key(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_stands_for_every_value_that_the_name_may_hold() {
        let rule = |func_id, prefix: &str, terminator: Option<&str>| KeyRule {
            func_id,
            prefix: prefix.into(),
            rows: terminator.map(|terminator| KeyRows {
                column: "channel_id".into(),
                terminator: terminator.into(),
                tables: vec!["programme".into()],
            }),
            ..KeyRule::default()
        };
        let rules =
            [rule(1, "grid:", None), rule(2, "grid:", Some(":")), rule(3, "now:", Some(""))];
        let rules = KeyRules::from_iter(rules);
        for (name, func_id, values) in [
            (&b"grid:7:monday"[..], 2, &["7"][..]),
            (b"grid:uk:bbc:monday", 2, &["uk", "uk:bbc"]),
            (b"grid:all", 1, &[]),
            (b"now:uk:bbc", 3, &["uk:bbc"]),
            (b"now:\xff", 3, &[]),
            (b"grid:1:2:3:4:5:6:7:8:9:", 2, &[]),
        ] {
            let rule = rules.rule(name);
            let found = Vec::from_iter(rule.rows_of(name).into_iter().flat_map(|rows| rows.values));
            assert_eq!(rule.func_id, func_id);
            assert_eq!(found, values);
        }
    }
}
