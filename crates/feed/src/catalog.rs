//! The watched tables, as a source last saw them.
//!
//! A client can spell one table in several ways: with or without its schema, quoted or not. The
//! catalog resolves each spelling to one `schema.table` name. Puts and invalidations both use that
//! resolved name, so they always agree.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use epg_cache_cache::NotWatched;

use super::names::{Dialect, TableName};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Catalog {
    pub(super) dialect: Dialect,
    /// A condition that the operator should know about, but which does not stop caching.
    pub(super) warning: Option<String>,
    /// The watched tables, each with a version. The source changes the version for any change to
    /// the table that it does not report in another way.
    tables: BTreeMap<TableName, u64>,
    /// Maps a name without a schema to the table that it refers to.
    unqualified: HashMap<String, TableName>,
    /// Maps a table to the other tables whose rows a write to it can change.
    dependents: HashMap<TableName, BTreeSet<TableName>>,
}

impl Catalog {
    pub(super) fn new(dialect: Dialect) -> Self {
        let (tables, unqualified, dependents) = Default::default();
        Self { dialect, warning: None, tables, unqualified, dependents }
    }

    pub(super) fn watch(&mut self, table: TableName, needs_no_schema: bool, version: u64) {
        if needs_no_schema {
            self.unqualified.insert(table.name.clone(), table.clone());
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

    /// The tables that are in only one of the two catalogs, or whose versions differ.
    pub(super) fn differences<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a TableName> {
        self.tables()
            .chain(other.tables())
            .filter(|table| self.tables.get(table) != other.tables.get(table))
    }

    /// Resolves the table names of a put. Fails if any of them is not a watched table.
    pub fn resolve_tables(&self, names: &[String]) -> Result<Vec<String>, NotWatched> {
        let advice = match self.dialect {
            Dialect::Postgres => {
                "watch it with `epg-cache hook install`, or for a plain view, name the tables behind it"
            }
            Dialect::MySql { .. } => {
                "name base tables of the database in --database, which its user can read"
            }
            Dialect::Sqlite => "name the tables behind a view, or none",
        };
        let resolve = |name: &String| {
            let table = self.find(name).filter(|table| self.watches(table));
            table
                .map(|table| table.to_string())
                .ok_or_else(|| NotWatched { name: name.clone(), advice })
        };
        names.iter().map(resolve).collect()
    }

    /// Returns the resolved names of the tables that a write to this table can change.
    ///
    /// If there are none, as for an unknown name, it returns the empty name. No entry has that
    /// name, but invalidating it still drops the entries that name no table, which depend on all
    /// tables.
    pub fn tables_changed_by(&self, name: &str) -> Vec<String> {
        let table = self.find(name);
        let changed = table.iter().flat_map(|table| self.changed_by(table));
        let resolved: Vec<_> = changed.map(ToString::to_string).collect();
        if resolved.is_empty() { vec![String::new()] } else { resolved }
    }

    fn find(&self, text: &str) -> Option<TableName> {
        match self.dialect.parse(text)? {
            (Some(schema), name) => Some(TableName { schema, name }),
            (None, name) => self.unqualified.get(&name).cloned(),
        }
    }
}

/// Returns the nodes of a graph that can be reached from `start`, including those in `start`.
/// `next` gives a node's successors. The graph may have cycles.
pub(super) fn reachable<'a, T: Ord>(
    start: impl IntoIterator<Item = &'a T>,
    next: impl Fn(&T) -> Option<&'a [T]>,
) -> BTreeSet<&'a T> {
    let mut found: BTreeSet<_> = start.into_iter().collect();
    let mut to_visit: Vec<_> = found.iter().copied().collect();
    while let Some(node) = to_visit.pop() {
        to_visit
            .extend(next(node).into_iter().flatten().filter(|&successor| found.insert(successor)));
    }
    found
}
