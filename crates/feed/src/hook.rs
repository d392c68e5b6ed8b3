//! `hook install` and `hook uninstall`, for the kinds of database that report changes by triggers.
//!
//! An [`Editor`] reads the installed hook, and makes a [`Plan`]: SQL that can be applied at once,
//! or printed for a DBA to run.

use crate::{Database, FeedError, database::Location, postgres, sqlite};

/// The SQL for a command, as one transaction that is safe to run more than once.
#[derive(Default)]
pub struct Plan {
    pub sql: String,
    /// The tables that are watched once the SQL has run.
    pub watched: Vec<String>,
    /// Those of them whose changed rows are reported too.
    pub by_rows: Vec<String>,
    /// The schemas in which tables that are created later will be watched too.
    pub schemas: Vec<String>,
    /// The patterns of the tables that are left out all the same.
    pub ignored: Vec<String>,
    pub warnings: Vec<String>,
}

/// A connection to the database whose hook is to change.
pub struct Editor(Backend);

enum Backend {
    Postgres(postgres::hook::Editor),
    Sqlite(sqlite::hook::Editor),
}

impl Editor {
    /// Connects, and reads the hook. Returns `None` for a kind of database that needs none.
    pub async fn open(database: &Database) -> Result<Option<Self>, FeedError> {
        let settings = database.tables.clone();
        Ok(Some(Self(match &database.location {
            Location::Postgres(server) => {
                Backend::Postgres(postgres::hook::Editor::open(server, settings).await?)
            }
            Location::Sqlite(path) => Backend::Sqlite(sqlite::hook::Editor::open(path, settings)?),
            Location::MySql(_) => return Ok(None),
        })))
    }

    /// Plans to watch these tables too or, if none are given, the whole schema.
    ///
    /// The hook keeps the patterns of the ignored tables, and the columns of each `[[table]]`. An
    /// install of the whole schema replaces what it has kept, and any other adds to that.
    pub async fn install(&mut self, names: &[String]) -> Result<Plan, FeedError> {
        match &mut self.0 {
            Backend::Postgres(editor) => editor.install(names).await,
            Backend::Sqlite(editor) => editor.install(names),
        }
    }

    /// Plans to stop watching these tables or, if none are given, to remove the whole hook.
    pub async fn uninstall(&mut self, names: &[String]) -> Result<Plan, FeedError> {
        match &mut self.0 {
            Backend::Postgres(editor) => editor.uninstall(names).await,
            Backend::Sqlite(editor) => editor.uninstall(names),
        }
    }

    pub async fn apply(&mut self, plan: &Plan) -> Result<(), FeedError> {
        match &mut self.0 {
            Backend::Postgres(editor) => editor.apply(plan).await,
            Backend::Sqlite(editor) => editor.apply(plan),
        }
    }
}
