//! Reads and checks the `[[key-rule]]` sections of the config file. `[[memcached-rule]]` is their
//! older name.

use epg_cache_cache::{KeyRows, KeyRule, KeyRules};
use epg_cache_feed::TableConfigs;
use epg_cache_proto::limits::{self, MAX_LABELS};
use serde::Deserialize;

use super::file;

/// The number of rules is limited because each key is compared with them one by one.
const MAX_RULES: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Rule {
    #[serde(deserialize_with = "file::required")]
    prefix: String,
    #[serde(default, alias = "page_id", deserialize_with = "file::required")]
    page_id: u32,
    #[serde(default, alias = "func_id", deserialize_with = "file::required")]
    func_id: u32,
    #[serde(default, deserialize_with = "file::one_or_more")]
    tables: Vec<String>,
    #[serde(default, deserialize_with = "file::one_or_more")]
    tags: Vec<String>,
    #[serde(default, alias = "ignore_database", deserialize_with = "file::required")]
    ignore_database: bool,
}

impl Rule {
    fn check(&self) -> Result<(), String> {
        if self.prefix.contains([' ', '\r', '\n']) {
            Err("no key holds a space or a line end".into())
        } else if self.prefix.ends_with('*') {
            Err("a prefix is no pattern; leave the * out".into())
        } else if self.ignore_database && !self.tables.is_empty() {
            Err("it names tables, yet ignores the database; leave one of the two out".into())
        } else {
            limits::check_labels(&self.tables, &self.tags, MAX_LABELS)
                .map_err(|error| error.to_string())
        }
    }

    /// Splits the prefix at its placeholder. If `may_be_literal`, braces are plain text unless one
    /// of the rule's tables has a `[[table]]`, because that is what they were before rules had
    /// placeholders.
    fn into_key_rule(
        self,
        configs: &TableConfigs,
        may_be_literal: bool,
    ) -> Result<KeyRule, String> {
        let Self { prefix, page_id, func_id, tables, tags, ignore_database: ignores_database } =
            self;
        let mut rule =
            KeyRule { prefix, rows: None, page_id, func_id, tables, tags, ignores_database };
        let parts = rule
            .prefix
            .split_once('{')
            .and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
        let Some((before, (column, terminator))) = parts.filter(|_| !rule.tables.is_empty()) else {
            return Ok(rule);
        };
        if may_be_literal && rule.tables.iter().all(|table| configs.of_name(table).is_none()) {
            tracing::warn!(
                "the braces in the prefix {:?} are plain text, since none of its tables has a [[table]]",
                rule.prefix
            );
            return Ok(rule);
        }
        let narrowed = rule.tables.iter().filter(|table| configs.has_scope_column(table, column));
        let rows = KeyRows {
            column: column.into(),
            terminator: terminator.into(),
            tables: narrowed.cloned().collect(),
        };
        if terminator.contains('{') {
            return Err("a prefix may have only one placeholder".into());
        } else if rows.tables.is_empty() {
            return Err(format!(
                "none of its tables has a [[table]] with {column:?} among its scope-columns"
            ));
        }
        (rule.prefix, rule.rows) = (before.into(), Some(rows));
        Ok(rule)
    }
}

/// The rules under one of the two names, each checked by itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<Rule>")]
pub struct Rules(Vec<Rule>);

impl TryFrom<Vec<Rule>> for Rules {
    type Error = String;

    fn try_from(rules: Vec<Rule>) -> Result<Self, String> {
        for rule in &rules {
            rule.check().map_err(|problem| describe(&rule.prefix, &problem))?;
        }
        check_together(&Vec::from_iter(rules.iter().map(|rule| rule.prefix.clone())))?;
        Ok(Self(rules))
    }
}

/// Combines the `[[key-rule]]` and `[[memcached-rule]]` sections, and checks their placeholders.
pub fn combine(
    key_rules: &Rules,
    memcached_rules: &Rules,
    configs: &TableConfigs,
) -> Result<KeyRules, String> {
    let mut combined = Vec::new();
    for (Rules(rules), may_be_literal) in [(key_rules, false), (memcached_rules, true)] {
        for rule in rules {
            let key_rule = rule.clone().into_key_rule(configs, may_be_literal);
            combined.push(key_rule.map_err(|problem| describe(&rule.prefix, &problem))?);
        }
    }
    // Rules that differ only in the name of their placeholder match the same keys.
    let shape = |rule: &KeyRule| match &rule.rows {
        Some(rows) => format!("{}{{...}}{}", rule.prefix, rows.terminator),
        None => rule.prefix.clone(),
    };
    check_together(&Vec::from_iter(combined.iter().map(shape)))?;
    Ok(combined.into_iter().collect())
}

fn check_together(prefixes: &[String]) -> Result<(), String> {
    if prefixes.len() > MAX_RULES {
        return Err(format!("there are {} rules, and the limit is {MAX_RULES}", prefixes.len()));
    }
    let repeated = (1..prefixes.len()).find(|&index| prefixes[..index].contains(&prefixes[index]));
    repeated.map_or(Ok(()), |index| Err(describe(&prefixes[index], "there are two")))
}

fn describe(prefix: &str, problem: &str) -> String {
    format!("the rule for {prefix:?}: {problem}")
}
