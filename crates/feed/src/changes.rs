//! Where a source reports what it has heard.

use std::{collections::BTreeSet, sync::Arc};

use arc_swap::ArcSwapOption;
use epg_cache_cache::{Cause, Hub, Source};
use epg_cache_engine::Scope;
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
    hub: Arc<Mutex<Option<Arc<Hub>>>>,
}

impl Changes {
    pub fn open(name: &str, hub: Arc<Hub>, catalog: Arc<ArcSwapOption<Catalog>>) -> Self {
        let cause = Cause { source: Source::Database, who: name.into() };
        Self { cause, catalog, hub: Arc::new(Mutex::new(Some(hub))) }
    }

    pub fn close(&self) {
        *self.hub.lock() = None;
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.load_full()
    }

    /// Does nothing once the session has ended, and the session does not end meanwhile.
    pub fn while_open(&self, work: impl FnOnce(&Hub)) {
        if let Some(hub) = &*self.hub.lock() {
            work(hub);
        }
    }

    /// Drops the entries that depend on these tables.
    pub fn invalidate(&self, extent: &Extent) {
        self.while_open(|hub| self.drop_entries(hub, extent));
    }

    /// Lets nothing that depends on these tables be cached, until the next call names others.
    pub fn hold(&self, extent: &Extent) {
        self.while_open(|hub| {
            extent.with_scopes(|scopes| {
                if hub.with(|engine| engine.hold(scopes)) {
                    hub.journal.note(&self.cause, scopes);
                }
            });
        });
    }

    /// Puts a catalog in force, and drops what depends on a table that differs from the last one.
    pub fn publish(&self, catalog: Catalog) {
        self.while_open(|hub| {
            let catalog = Arc::new(catalog);
            // In this order, a put that went by the old catalog has a ticket that is overtaken.
            let old = self.catalog.swap(Some(catalog.clone()));
            if let Some(warning) = &catalog.warning
                && old.as_ref().is_none_or(|old| old.warning != catalog.warning)
            {
                tracing::warn!("{}: {warning}", self.cause.who);
            }
            self.drop_entries(
                hub,
                &old.map_or(Extent::All, |old| catalog.differences(&old).collect()),
            );
        });
    }

    fn drop_entries(&self, hub: &Hub, extent: &Extent) {
        if *extent != Extent::NONE {
            extent.with_scopes(|scopes| _ = hub.invalidate(&self.cause, None, scopes));
        }
    }
}
