//! The watched tables, as a source last saw them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use epg_cache_cache::NotWatched;

use super::names::{Dialect, TableName};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Catalog {
    pub(super) dialect: Dialect,
    /// What the operator should know, though it stops nothing from being cached.
    pub(super) warning: Option<String>,
    /// Each with a value that differs after any change that its source does not report otherwise.
    tables: BTreeMap<TableName, u64>,
    /// The table that a name without a schema means.
    bare: HashMap<String, TableName>,
    /// For a table, the others whose rows a write to it can change.
    dependents: HashMap<TableName, BTreeSet<TableName>>,
}

impl Catalog {
    pub(super) fn new(dialect: Dialect) -> Self {
        let (tables, bare, dependents) = Default::default();
        Self { dialect, warning: None, tables, bare, dependents }
    }

    pub(super) fn watch(&mut self, table: TableName, needs_no_schema: bool, version: u64) {
        if needs_no_schema {
            self.bare.insert(table.name.clone(), table.clone());
        }
        self.tables.insert(table, version);
    }

    pub(super) fn add_dependent(&mut self, written: TableName, changed: TableName) {
        self.dependents.entry(written).or_default().insert(changed);
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.tables.keys()
    }

    pub(super) fn watches(&self, table: &TableName) -> bool {
        self.tables.contains_key(table)
    }

    /// The watched tables that a write to `table` can change.
    pub(super) fn changed_by<'a>(
        &'a self,
        table: &'a TableName,
    ) -> impl Iterator<Item = &'a TableName> {
        let itself = self.watches(table).then_some(table);
        itself.into_iter().chain(self.dependents.get(table).into_iter().flatten())
    }

    /// The tables that came, went or changed between two catalogs.
    pub(super) fn differences<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a TableName> {
        self.tables().chain(other.tables()).filter(|it| self.tables.get(it) != other.tables.get(it))
    }

    /// The engine's labels for the tables that a put names.
    pub fn labels(&self, names: &[String]) -> Result<Vec<String>, NotWatched> {
        let advice = match self.dialect {
            Dialect::Postgres => {
                "watch it with `epg-cache hook install`, or for a plain view, name the tables behind it"
            }
            Dialect::MySql { .. } => {
                "name base tables of the database in --database, which its user can read"
            }
            Dialect::Sqlite => "name the tables behind a view, or none",
        };
        let label = |name: &String| {
            let table = self.find(name).filter(|table| self.watches(table));
            table.map(|it| it.to_string()).ok_or_else(|| NotWatched { name: name.clone(), advice })
        };
        names.iter().map(label).collect()
    }

    /// The labels that a change to this table would drop. An unknown name gets one that no entry
    /// has, which still drops those that name no table.
    pub fn labels_changed_by(&self, name: &str) -> Vec<String> {
        let table = self.find(name);
        let changed = table.iter().flat_map(|table| self.changed_by(table));
        let labels: Vec<_> = changed.map(ToString::to_string).collect();
        if labels.is_empty() { vec![String::new()] } else { labels }
    }

    fn find(&self, text: &str) -> Option<TableName> {
        match self.dialect.parse(text)? {
            (Some(schema), name) => Some(TableName { schema, name }),
            (None, name) => self.bare.get(&name).cloned(),
        }
    }
}

/// The starting points, and all that `next` leads to from them. The graph may have cycles.
pub(super) fn reachable<'a, T: Ord>(
    start: impl IntoIterator<Item = &'a T>,
    next: impl Fn(&T) -> Option<&'a [T]>,
) -> BTreeSet<&'a T> {
    let mut found: BTreeSet<_> = start.into_iter().collect();
    let mut open: Vec<_> = found.iter().copied().collect();
    while let Some(node) = open.pop() {
        open.extend(next(node).into_iter().flatten().filter(|&it| found.insert(it)));
    }
    found
}
