//! Where a source reports what it has heard.

use std::{collections::BTreeSet, sync::Arc};

use arc_swap::ArcSwapOption;
use epg_cache_cache::{Cause, LocalCache, Scope, Source};
use parking_lot::Mutex;

use super::{Catalog, names::TableName};

/// Some of the database.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Extent {
    Tables(BTreeSet<TableName>),
    All,
}

impl Extent {
    pub const NONE: Self = Self::Tables(BTreeSet::new());

    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Tables(own), Self::Tables(others)) => own.extend(others.iter().cloned()),
            _ => *self = Self::All,
        }
    }

    fn with_scopes(&self, work: impl FnOnce(&[Scope<'_>])) {
        match self {
            Self::All => work(&[Scope::Database]),
            Self::Tables(tables) => {
                let labels: Vec<_> = tables.iter().map(ToString::to_string).collect();
                work(&labels.iter().map(|label| Scope::Table(label)).collect::<Vec<_>>());
            }
        }
    }
}

impl<'a> FromIterator<&'a TableName> for Extent {
    fn from_iter<I: IntoIterator<Item = &'a TableName>>(tables: I) -> Self {
        Self::Tables(tables.into_iter().cloned().collect())
    }
}

/// One session's way to the cache.
#[derive(Clone)]
pub struct Changes {
    cause: Cause,
    catalog: Arc<ArcSwapOption<Catalog>>,
    /// Emptied when the session ends, since a task of it may run on for a moment.
    cache: Arc<Mutex<Option<Arc<LocalCache>>>>,
}

impl Changes {
    pub fn open(name: &str, cache: Arc<LocalCache>, catalog: Arc<ArcSwapOption<Catalog>>) -> Self {
        let cause = Cause { source: Source::Database, who: name.into() };
        Self { cause, catalog, cache: Arc::new(Mutex::new(Some(cache))) }
    }

    pub fn close(&self) {
        *self.cache.lock() = None;
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.load_full()
    }

    /// Does nothing once the session has ended, and the session does not end meanwhile.
    pub fn while_open(&self, work: impl FnOnce(&LocalCache)) {
        if let Some(cache) = &*self.cache.lock() {
            work(cache);
        }
    }

    /// Drops the entries that depend on these tables.
    pub fn invalidate(&self, extent: &Extent) {
        self.while_open(|cache| self.drop_entries(cache, extent));
    }

    /// Lets nothing that depends on these tables be cached, until the next call names others.
    pub fn hold(&self, extent: &Extent) {
        self.while_open(|cache| extent.with_scopes(|scopes| cache.hold(&self.cause, scopes)));
    }

    /// Puts a catalog in force, and drops what depends on a table that differs from the last one.
    pub fn publish(&self, catalog: Catalog) {
        self.while_open(|cache| {
            let catalog = Arc::new(catalog);
            // In this order, a put that went by the old catalog has a ticket that is overtaken.
            let old = self.catalog.swap(Some(catalog.clone()));
            if let Some(warning) = &catalog.warning
                && old.as_ref().is_none_or(|old| old.warning != catalog.warning)
            {
                tracing::warn!("{}: {warning}", self.cause.who);
            }
            self.drop_entries(
                cache,
                &old.map_or(Extent::All, |old| catalog.differences(&old).collect()),
            );
        });
    }

    fn drop_entries(&self, cache: &LocalCache, extent: &Extent) {
        if *extent != Extent::NONE {
            extent.with_scopes(|scopes| cache.invalidate(&self.cause, scopes));
        }
    }
}
