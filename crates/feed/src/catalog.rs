//! The watched tables, as a source last saw them.
//!
//! A client can spell one table in several ways: with or without its schema, quoted or not. The
//! catalog resolves each spelling to one `schema.table` name. Puts and invalidations both use that
//! resolved name, so they always agree.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use epg_cache_cache::NotWatched;

use super::{
    ignored::{IgnoredTables, Matcher},
    names::{Dialect, TableName},
};

#[derive(Debug, Clone)]
pub struct Catalog {
    pub(super) dialect: Dialect,
    /// Conditions that the operator should know about, but which do not stop caching.
    pub(super) warnings: Vec<String>,
    /// The watched tables, each with a version. The source changes the version for any change to
    /// the table that it does not report in another way.
    tables: BTreeMap<TableName, u64>,
    /// Maps a name without a schema to the table that it refers to.
    unqualified: HashMap<String, TableName>,
    /// Maps a table to the other tables whose rows a write to it can change.
    dependents: HashMap<TableName, BTreeSet<TableName>>,
    /// The tables that the daemon or a hook ignores, which no put may name. Such a table may also be
    /// in `tables`, because a write to it can still change its dependents.
    ignored: BTreeSet<TableName>,
    /// The names of those tables without their schemas.
    ignored_names: BTreeSet<String>,
    /// The daemon's patterns. They also cover tables that its database user cannot see.
    patterns: Matcher,
}

impl Catalog {
    pub(super) fn new(dialect: Dialect) -> Self {
        let (warnings, tables, unqualified, dependents, ignored, ignored_names, patterns) =
            Default::default();
        Self {
            dialect,
            warnings,
            tables,
            unqualified,
            dependents,
            ignored,
            ignored_names,
            patterns,
        }
    }

    pub(super) fn ignore(&mut self, table: TableName) {
        self.ignored_names.insert(table.name.clone());
        self.ignored.insert(table);
    }

    /// Ignores the tables that match the daemon's patterns, and warns of patterns that match none.
    pub(super) fn ignore_matching(&mut self, patterns: &IgnoredTables) {
        let matcher = patterns.matcher(self.dialect);
        for table in Vec::from_iter(self.tables().filter(|table| matcher.matches(table)).cloned()) {
            self.ignore(table);
        }
        self.warnings.extend(matcher.warn_of_unmatched(self.ignored.iter()));
        self.patterns = matcher;
    }

    /// Whether this table's invalidations and holds may be skipped. That goes by the daemon's own
    /// patterns alone, because they never change. A table that only a hook ignores can have entries
    /// from before that, and can become watched at any time.
    pub(super) fn skips_changes_of(&self, table: &TableName) -> bool {
        // The empty name is a placeholder for any hidden table, so no pattern covers it.
        !table.name.is_empty() && self.patterns.matches(table)
    }

    /// Returns the pattern for `--ignore-table` that matches the table with this resolved name.
    pub(super) fn pattern_for(&self, resolved: &str) -> Option<String> {
        let table = self.tables().find(|table| table.to_string() == resolved)?;
        let name = self.dialect.quote(&table.name);
        Some(if self.unqualified.get(&table.name) == Some(table) {
            name
        } else {
            format!("{}.{name}", self.dialect.quote(&table.schema))
        })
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
            if let Some(advice) = self.why_ignored(name) {
                return Err(NotWatched { name: name.clone(), advice });
            }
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
        let mut tables = BTreeSet::from_iter(self.find(name));
        // An ignored table may hide watched ones of the same name, and may have dependents itself.
        if let Some((None, name)) = self.dialect.parse(name)
            && self.ignored_names.contains(&name)
        {
            let all = self.tables().chain(&self.ignored);
            tables.extend(all.filter(|table| table.name == name).cloned());
        }
        let changed = tables.iter().flat_map(|table| self.changed_by(table));
        let resolved: Vec<_> = changed.map(ToString::to_string).collect();
        if resolved.is_empty() { vec![String::new()] } else { resolved }
    }

    /// A name without a schema is refused if any table of that name is ignored, since a backend's
    /// search path may lead to that one.
    fn why_ignored(&self, text: &str) -> Option<&'static str> {
        if self.ignored.is_empty() {
            return None;
        }
        let is_ignored = match self.dialect.parse(text)? {
            (Some(schema), name) => self.ignored.contains(&TableName { schema, name }),
            (None, name) if self.ignored_names.contains(&name) => {
                if self.unqualified.get(&name).is_some_and(|table| !self.ignored.contains(table)) {
                    return Some(
                        "a table of that name is ignored in one schema, so add the schema",
                    );
                }
                true
            }
            (None, _) => false,
        };
        is_ignored.then_some("--ignore-table covers it, so its changes would not drop this entry")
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
