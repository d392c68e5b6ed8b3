//! What the keys of memcached clients stand for, by their prefixes.

use std::cmp::Reverse;

use epg_cache_arena::{Function, KeyRef};
use epg_cache_proto::limits::{self, MAX_LABELS};
use serde::Deserialize;

use super::file;

/// Each key is compared with the rules in turn.
const MAX_RULES: usize = 256;

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Rule {
    #[serde(deserialize_with = "file::required")]
    pub prefix: String,
    #[serde(default, alias = "page_id", deserialize_with = "file::required")]
    page_id: u32,
    #[serde(default, alias = "func_id", deserialize_with = "file::required")]
    func_id: u32,
    #[serde(default, deserialize_with = "file::one_or_more")]
    pub tables: Vec<String>,
    #[serde(default, deserialize_with = "file::one_or_more")]
    pub tags: Vec<String>,
    #[serde(default, alias = "ignore_database", deserialize_with = "file::required")]
    pub ignore_database: bool,
}

impl Rule {
    /// The params are the whole name, so two rules may share a function.
    pub fn key<'a>(&self, name: &'a [u8]) -> KeyRef<'a> {
        KeyRef { function: Function { page_id: self.page_id, func_id: self.func_id }, params: name }
    }

    fn check(&self) -> Result<(), String> {
        if self.prefix.contains([' ', '\r', '\n']) {
            Err("no key holds a space or a line end".into())
        } else if self.prefix.ends_with('*') {
            Err("a prefix is no pattern; leave the * out".into())
        } else if self.ignore_database && !self.tables.is_empty() {
            Err("it names tables, yet ignores the database; leave one of the two out".into())
        } else {
            limits::check_labels(&self.tables, &self.tags, MAX_LABELS).map_err(|it| it.to_string())
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<Rule>")]
pub struct Rules {
    /// The longest prefix first.
    listed: Vec<Rule>,
    otherwise: Rule,
}

impl TryFrom<Vec<Rule>> for Rules {
    type Error = String;

    fn try_from(mut listed: Vec<Rule>) -> Result<Self, String> {
        if listed.len() > MAX_RULES {
            return Err(format!("there are {} rules, and the limit is {MAX_RULES}", listed.len()));
        }
        for (place, rule) in listed.iter().enumerate() {
            let is_repeated = listed[..place].iter().any(|it| it.prefix == rule.prefix);
            let checked = if is_repeated { Err("there are two".into()) } else { rule.check() };
            checked.map_err(|problem| format!("the rule for {:?}: {problem}", rule.prefix))?;
        }
        listed.sort_by_key(|rule| Reverse(rule.prefix.len()));
        Ok(Self { listed, otherwise: Rule::default() })
    }
}

impl Rules {
    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.listed.iter()
    }

    pub fn rule(&self, name: &[u8]) -> &Rule {
        self.iter().find(|it| name.starts_with(it.prefix.as_bytes())).unwrap_or(&self.otherwise)
    }

    pub fn key<'a>(&self, name: &'a [u8]) -> KeyRef<'a> {
        self.rule(name).key(name)
    }
}
