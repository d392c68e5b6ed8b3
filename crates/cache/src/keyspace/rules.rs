//! What the keys of stock clients stand for, by their prefixes.
//!
//! A memcached client sends a plain name. The rule with the longest matching prefix adds what our
//! own clients say for themselves: the function, the tables and the tags.

use std::cmp::Reverse;

use epg_cache_arena::{Function, KeyRef};

/// The fields mean what the keys of a `[[memcached-rule]]` in the config file do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct KeyRule {
    pub prefix: String,
    pub page_id: u32,
    pub func_id: u32,
    pub tables: Vec<String>,
    pub tags: Vec<String>,
    pub ignores_database: bool,
}

impl KeyRule {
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
        listed.sort_by_key(|rule| Reverse(rule.prefix.len()));
        Self { listed, default: KeyRule::default() }
    }
}

impl KeyRules {
    pub fn iter(&self) -> impl Iterator<Item = &KeyRule> {
        self.listed.iter()
    }

    pub(crate) fn rule(&self, name: &[u8]) -> &KeyRule {
        self.iter().find(|rule| name.starts_with(rule.prefix.as_bytes())).unwrap_or(&self.default)
    }

    pub(crate) fn key<'a>(&self, name: &'a [u8]) -> KeyRef<'a> {
        self.rule(name).key(name)
    }
}
