//! Passes the changes that a source reports on to the cache.
//!
//! Ignored tables are filtered out here, so a source may report them like any other.
//!
//! Each session gets its own [`ChangeSink`], which the supervisor closes when the session ends. A
//! closed sink ignores all calls, so a task that outlives its session cannot disturb the next one.

use std::{collections::BTreeMap, mem, sync::Arc};

use arc_swap::ArcSwapOption;
use epg_cache_cache::{Cause, LocalCache, Resolved, Scope, Source};
use parking_lot::Mutex;

use super::{
    Catalog, compare::ComparedTable, database::TableSettings, names::TableName, rows::ChangedRows,
};

/// Some tables, each whole or in some of its rows, or else all of the database's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TableSet {
    Tables(BTreeMap<TableName, Extent>),
    All,
}

/// How much of a table is meant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Extent {
    Whole,
    Rows(ChangedRows),
}

impl TableSet {
    pub const NONE: Self = Self::Tables(BTreeMap::new());

    pub fn contains(&self, table: &TableName) -> bool {
        !matches!(self, Self::Tables(tables) if !tables.contains_key(table))
    }

    /// Whether some table is in the set with only some of its rows.
    pub fn has_rows(&self) -> bool {
        matches!(self, Self::Tables(tables) if tables.values().any(|extent| *extent != Extent::Whole))
    }

    /// Returns whether the set has grown.
    pub fn add(&mut self, other: &Self) -> bool {
        let Self::Tables(tables) = other else { return mem::replace(self, Self::All) != Self::All };
        tables.iter().filter(|(table, extent)| self.insert(table, (*extent).clone())).count() > 0
    }

    /// Returns whether the set has grown.
    pub fn insert(&mut self, table: &TableName, added: Extent) -> bool {
        let Self::Tables(tables) = self else { return false };
        match (tables.get_mut(table), added) {
            (Some(Extent::Whole), _) => false,
            (Some(Extent::Rows(rows)), Extent::Rows(added)) => rows.merge(&added),
            (_, added) => {
                tables.insert(table.clone(), added);
                true
            }
        }
    }

    /// Returns the listed tables and rows that `keeps` accepts, under their resolved names.
    pub fn resolved(&self, keeps: impl Fn(&TableName) -> bool) -> Resolved {
        let mut resolved = Resolved::default();
        let Self::Tables(tables) = self else { return resolved };
        for (table, extent) in tables.iter().filter(|(table, _)| keeps(table)) {
            // A placeholder for tables that are hidden from the daemon has an empty name.
            let name = if table.name.is_empty() { String::new() } else { table.to_string() };
            match extent {
                Extent::Whole => resolved.tables.push(name),
                Extent::Rows(rows) => resolved.rows.extend(rows.to_rows(&name)),
            }
        }
        resolved
    }
}

impl<'a> FromIterator<&'a TableName> for TableSet {
    fn from_iter<I: IntoIterator<Item = &'a TableName>>(tables: I) -> Self {
        Self::Tables(tables.into_iter().map(|table| (table.clone(), Extent::Whole)).collect())
    }
}

/// The handle through which one session invalidates and holds tables, and publishes its catalog.
#[derive(Clone)]
pub struct ChangeSink {
    cause: Cause,
    catalog: Arc<ArcSwapOption<Catalog>>,
    settings: Arc<TableSettings>,
    /// `None` once the session has ended. An aborted task can keep running for a moment, so
    /// dropping the tasks is not enough.
    cache: Arc<Mutex<Option<Arc<LocalCache>>>>,
}

impl ChangeSink {
    pub fn open(
        name: &str,
        cache: Arc<LocalCache>,
        catalog: Arc<ArcSwapOption<Catalog>>,
        settings: Arc<TableSettings>,
    ) -> Self {
        let cause = Cause { source: Source::Database, who: name.into() };
        Self { cause, catalog, settings, cache: Arc::new(Mutex::new(Some(cache))) }
    }

    pub fn close(&self) {
        *self.cache.lock() = None;
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.load_full()
    }

    pub fn settings(&self) -> &Arc<TableSettings> {
        &self.settings
    }

    /// Runs `work`, unless the sink is closed. [`Self::close`] waits until `work` has returned.
    pub fn while_open(&self, work: impl FnOnce(&LocalCache)) {
        if let Some(cache) = &*self.cache.lock() {
            work(cache);
        }
    }

    /// Invalidates the entries that depend on these tables.
    pub fn invalidate(&self, tables: &TableSet) {
        self.while_open(|cache| self.invalidate_in(cache, tables));
    }

    /// Holds these tables, so that nothing which depends on them is cached. Each call replaces the
    /// set of held tables.
    pub fn hold(&self, tables: &TableSet) {
        self.while_open(|cache| {
            self.with_scopes(tables, |scopes| cache.set_held_scopes(&self.cause, scopes))
        });
    }

    /// Counts a change of tables that were held for it.
    pub fn count_changes(&self, tables: &TableSet) {
        self.while_open(|cache| {
            self.with_scopes(tables, |scopes| cache.count_table_changes(scopes))
        });
    }

    /// Replaces the catalog, and invalidates each table that differs between the old catalog and
    /// the new. The first catalog invalidates all tables.
    pub fn publish(&self, mut catalog: Catalog) {
        catalog.ignore_matching(&self.settings.ignored);
        catalog.warn_of_unused(&self.settings.configs);
        catalog.compared = ComparedTable::all_in(&catalog, &self.settings.configs);
        self.while_open(|cache| {
            for name in cache.compare_tables(&Vec::from_iter(catalog.compared.keys().cloned())) {
                let reason = "too many other tables were named before it; restart the daemon";
                catalog.warnings.push(format!("{name} is not compared, since {reason}"));
            }
            self.catalog.load().iter().for_each(|previous| catalog.succeed(previous));
            let catalog = Arc::new(catalog);
            // Swap before invalidating. A put whose names were resolved by the old catalog then has
            // a ticket from before the invalidation, and is overtaken.
            let old = self.catalog.swap(Some(catalog.clone()));
            for warning in &catalog.warnings {
                if old.as_ref().is_none_or(|old| !old.warnings.contains(warning)) {
                    tracing::warn!("{}: {warning}", self.cause.who);
                }
            }
            self.invalidate_in(
                cache,
                &old.map_or(TableSet::All, |old| catalog.differences(&old).collect()),
            );
        });
    }

    fn invalidate_in(&self, cache: &LocalCache, tables: &TableSet) {
        self.with_scopes(tables, |scopes| {
            if !scopes.is_empty() {
                cache.invalidate(&self.cause, scopes);
            }
        });
    }

    /// Calls `work` with the scopes of the tables that are not ignored.
    fn with_scopes(&self, tables: &TableSet, work: impl FnOnce(&[Scope<'_>])) {
        if *tables == TableSet::All {
            return work(&[Scope::Database]);
        }
        let catalog = self.catalog.load();
        let resolved = tables.resolved(|table| {
            !catalog.as_ref().is_some_and(|catalog| catalog.skips_changes_of(table))
        });
        work(&Vec::from_iter(resolved.scopes()));
    }
}
