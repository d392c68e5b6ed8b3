//! Passes the changes that a source reports on to the cache.
//!
//! Ignored tables are filtered out here, so a source may report them like any other.
//!
//! Each session gets its own [`ChangeSink`], which the supervisor closes when the session ends. A
//! closed sink ignores all calls, so a task that outlives its session cannot disturb the next one.

use std::{collections::BTreeSet, sync::Arc};

use arc_swap::ArcSwapOption;
use epg_cache_cache::{Cause, LocalCache, Scope, Source};
use parking_lot::Mutex;

use super::{Catalog, ignored::IgnoredTables, names::TableName};

/// A set of tables: either some that are listed, or all of the database's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TableSet {
    Tables(BTreeSet<TableName>),
    All,
}

impl TableSet {
    pub const NONE: Self = Self::Tables(BTreeSet::new());

    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Tables(own), Self::Tables(others)) => own.extend(others.iter().cloned()),
            _ => *self = Self::All,
        }
    }
}

impl<'a> FromIterator<&'a TableName> for TableSet {
    fn from_iter<I: IntoIterator<Item = &'a TableName>>(tables: I) -> Self {
        Self::Tables(tables.into_iter().cloned().collect())
    }
}

/// The handle through which one session invalidates and holds tables, and publishes its catalog.
#[derive(Clone)]
pub struct ChangeSink {
    cause: Cause,
    catalog: Arc<ArcSwapOption<Catalog>>,
    ignored: Arc<IgnoredTables>,
    /// `None` once the session has ended. An aborted task can keep running for a moment, so
    /// dropping the tasks is not enough.
    cache: Arc<Mutex<Option<Arc<LocalCache>>>>,
}

impl ChangeSink {
    pub fn open(
        name: &str,
        cache: Arc<LocalCache>,
        catalog: Arc<ArcSwapOption<Catalog>>,
        ignored: Arc<IgnoredTables>,
    ) -> Self {
        let cause = Cause { source: Source::Database, who: name.into() };
        Self { cause, catalog, ignored, cache: Arc::new(Mutex::new(Some(cache))) }
    }

    pub fn close(&self) {
        *self.cache.lock() = None;
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.load_full()
    }

    pub fn ignored(&self) -> &IgnoredTables {
        &self.ignored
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
        catalog.ignore_matching(&self.ignored);
        self.while_open(|cache| {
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
        let TableSet::Tables(tables) = tables else { return work(&[Scope::Database]) };
        let catalog = self.catalog.load();
        let is_ignored =
            |table| catalog.as_ref().is_some_and(|catalog| catalog.skips_changes_of(table));
        // A placeholder for tables that are hidden from the daemon has an empty name.
        let resolve = |table: &TableName| {
            if table.name.is_empty() { String::new() } else { table.to_string() }
        };
        let names = Vec::from_iter(tables.iter().filter(|&table| !is_ignored(table)).map(resolve));
        work(&Vec::from_iter(names.iter().map(|name| Scope::Table(name))));
    }
}
