//! What the cache asks of the feeds. The feeds depend on this crate, so it knows them only by a trait.

use futures_util::future::BoxFuture;

use crate::{Invalidation, Rows, Scope};

/// The database and the fleet that a daemon follows. It may have either, both or neither.
pub trait Upstream: Send + Sync {
    /// Turns the tables and rows of a put into the form in which their changes are reported.
    fn resolve(&self, tables: &[String], rows: &[Rows]) -> Result<Resolution, ResolveError>;

    /// Checks that the daemon is configured for the rows of an invalidation.
    fn check_rows(&self, rows: &[Rows]) -> Result<(), ResolveError>;

    /// Returns all that a write to these tables and rows can change, such as by a cascade. Rows
    /// that the daemon is not configured for stand for their whole table.
    fn changed_by(&self, tables: &[String], rows: &[Rows]) -> Resolved;

    /// Resolves once an invalidation is in the fleet's log, or at once if there is no fleet.
    fn publish<'a>(&'a self, invalidation: &'a Invalidation) -> BoxFuture<'a, Result<(), String>>;

    /// Resolves once every change that was committed or acknowledged before the call is applied.
    fn sync(&self) -> BoxFuture<'_, Result<(), String>>;

    /// Names the first feed that is not healthy, and says why.
    fn problem(&self) -> Option<String>;
}

/// Tables and rows in the form in which their changes are reported.
#[derive(Debug, Default)]
pub struct Resolved {
    pub tables: Vec<String>,
    pub rows: Vec<Rows>,
    /// Set if the names could not be resolved, and so may stand for any table.
    pub is_any_table: bool,
}

impl Resolved {
    /// The scopes that a change to these tables and rows invalidates.
    pub fn scopes(&self) -> impl Iterator<Item = Scope<'_>> {
        let tables = self.tables.iter().map(|name| Scope::Table(name));
        let any_table = self.is_any_table.then_some(Scope::Database);
        tables.chain(self.rows.iter().map(Scope::Rows)).chain(any_table)
    }
}

/// The result of resolving the tables and rows of a put.
pub enum Resolution {
    /// There is nothing to resolve, so they are used as they are.
    AsNamed,
    Known(Resolved),
    /// The database cannot be reached, so an unknown name may be a new table as well as a mistake.
    /// The put is suspended.
    Unreachable,
}

/// A request names something whose changes the daemon would not hear of.
#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    #[error("tables names {name:?}, which is not a watched table; {advice}")]
    NotWatched { name: String, advice: &'static str },
    #[error("rows of {table:?} cannot be named: {problem}")]
    Rows { table: String, problem: String },
}
