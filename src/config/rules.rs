//! Reads and checks the `[[memcached-rule]]` tables of the config file.

use epg_cache_cache::{KeyRule, KeyRules};
use epg_cache_proto::limits::{self, MAX_LABELS};
use serde::Deserialize;

use super::file;

/// The number of rules is limited because each key is compared with them one by one.
const MAX_RULES: usize = 256;

#[derive(Deserialize)]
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
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<Rule>")]
pub struct MemcachedRules(pub KeyRules);

impl TryFrom<Vec<Rule>> for MemcachedRules {
    type Error = String;

    fn try_from(rules: Vec<Rule>) -> Result<Self, String> {
        if rules.len() > MAX_RULES {
            return Err(format!("there are {} rules, and the limit is {MAX_RULES}", rules.len()));
        }
        for (index, rule) in rules.iter().enumerate() {
            let is_repeated = rules[..index].iter().any(|earlier| earlier.prefix == rule.prefix);
            let checked = if is_repeated { Err("there are two".into()) } else { rule.check() };
            checked.map_err(|problem| format!("the rule for {:?}: {problem}", rule.prefix))?;
        }
        Ok(Self(rules.into_iter().map(KeyRule::from).collect()))
    }
}

impl From<Rule> for KeyRule {
    fn from(Rule { prefix, page_id, func_id, tables, tags, ignore_database }: Rule) -> Self {
        Self { prefix, page_id, func_id, tables, tags, ignores_database: ignore_database }
    }
}
