//! What the cache asks of the feeds. The feeds depend on this crate, so it knows them only by a trait.

use futures_util::future::BoxFuture;

use crate::Invalidation;

/// The database and the fleet that a daemon follows. It may have either, both or neither.
pub trait Upstream: Send + Sync {
    /// Turns the table names of a put into the names under which their changes are reported.
    fn resolve_tables(&self, names: &[String]) -> Result<ResolvedTables, NotWatched>;

    /// Returns the resolved names of all tables whose rows a write to these tables can change, such
    /// as by a cascade. With no database, those are the given names.
    fn tables_changed_by(&self, names: &[String]) -> Vec<String>;

    /// Resolves once an invalidation is in the fleet's log, or at once if there is no fleet.
    fn publish<'a>(&'a self, invalidation: &'a Invalidation) -> BoxFuture<'a, Result<(), String>>;

    /// Resolves once every change that was committed or acknowledged before the call is applied.
    fn sync(&self) -> BoxFuture<'_, Result<(), String>>;

    /// Names the first feed that is not healthy, and says why.
    fn problem(&self) -> Option<String>;
}

/// The result of resolving the table names of a put.
pub enum ResolvedTables {
    /// No database is followed, so the names are used as they are.
    AsNamed,
    Known(Vec<String>),
    /// The database cannot be reached, so an unknown name may be a new table as well as a mistake.
    /// The put is suspended.
    Unreachable,
}

/// A put names a table whose changes the daemon would not hear of.
#[derive(Debug, thiserror::Error)]
#[error("tables names {name:?}, which is not a watched table; {advice}")]
pub struct NotWatched {
    pub name: String,
    pub advice: &'static str,
}
