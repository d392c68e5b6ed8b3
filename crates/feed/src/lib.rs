//! Follows a database and a fleet's log, and invalidates the entries that their changes make stale.
//!
//! A *feed* is a `Source`, which knows one kind of database or the fleet's log, run by a
//! supervisor. The supervisor does all that the sources have in common: heartbeats, reconnecting,
//! `Sync`, health, and the deadline after which the cache stops serving. If a feed breaks in any
//! way, that deadline passes and reads miss.
//!
//! [`Feeds`] combines a daemon's feeds, and is this crate's entry point. Calls go both ways between
//! it and the cache. The feeds report changes directly to a [`LocalCache`]. The cache cannot depend
//! on this crate, so it calls the feeds through its own [`Upstream`](epg_cache_cache::Upstream)
//! trait, which `Feeds` implements.
//!
//! | module | job |
//! |---|---|
//! | `feeds` | combines a daemon's feeds, and implements `Upstream` |
//! | `supervisor` | keeps one source connected, runs its heartbeats and moves its deadline |
//! | `changes` | passes the changes that a source reports on to the cache |
//! | `catalog` | lists the watched tables, and resolves the names that clients give |
//! | `resolver` | resolves those names by the catalog or, with no database, by the config file |
//! | `rows` | matches the rows that entries name with the rows that commits change |
//! | `compare` | scans the compared tables after a change, so that unchanged entries hit again |
//! | `hook` | what `epg-cache hook` does for each kind of database |
//! | `ignored` | matches tables against the patterns of `--ignore-table` |
//! | `busy` | notices tables that keep emptying the cache |
//! | `mistakes` | notices puts and rules that do not fit the database |
//! | `names` | parses table names by each database's rules |
//! | `postgres`, `mysql`, `sqlite` | the source for each kind of database |
//! | `fleet` | the source for the fleet's log, and the code that appends to the log |
//! | `database` | parses `--database` |
//! | `url` | parses the URL of a database server or of Redis |
//! | `password` | reads a password file, and spots likely mistakes in a password |
//! | `tls` | turns a URL's TLS parameters into a rustls configuration |

mod busy;
mod catalog;
mod changes;
mod compare;
mod database;
mod feeds;
mod fleet;
pub mod hook;
mod ignored;
mod mistakes;
mod mysql;
mod names;
mod password;
mod postgres;
mod resolver;
mod rows;
mod sqlite;
mod supervisor;
mod tls;
mod url;

use std::{error::Error, iter, sync::Arc, time::Duration};

use epg_cache_cache::LocalCache;
use epg_cache_net::FileError;
use tokio::task::JoinSet;

use self::{
    catalog::Catalog, changes::ChangeSink, compare::Scanner, database::Location, supervisor::Feed,
};
pub use self::{
    database::Database,
    feeds::Feeds,
    fleet::{FleetConfig, MembersError},
    rows::{Equality, TableConfig, TableConfigs},
    supervisor::Status,
};

/// What a feed follows. This decides which entries its deadline covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// The deadline covers the entries that depend on the database. A new session cannot tell which
    /// changes it has missed, so the supervisor invalidates all of those entries.
    Database,
    /// The deadline covers every entry. A new session works out for itself what it has missed.
    Fleet,
}

/// A supplier of changes: one kind of database, or a fleet's log. A value of this type is one
/// *session*, which lasts from `connect` until the first error.
trait Source: Sized + Send + 'static {
    const KIND: Kind = Kind::Database;

    /// What `connect` needs. The same value is used for every session.
    type Settings: Send + Sync + 'static;

    /// Connects, and starts to report changes to `sink` as they arrive. Background work must be
    /// spawned in `tasks`. The session ends as soon as any of those tasks ends.
    fn connect(
        settings: &Self::Settings,
        sink: ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> impl Future<Output = Result<Self, FeedError>> + Send;

    /// Returns once every change that was committed before the call, and after `connect`, has been
    /// reported. `Ok(Some(_))` describes a problem that makes the feed unhealthy but does not end
    /// the session, such as a table that cannot be cached.
    fn heartbeat(&mut self) -> impl Future<Output = Result<Option<String>, FeedError>> + Send;

    /// Returns what reads the compared tables of this session's database.
    fn scanner(&self) -> Option<Box<dyn Scanner>> {
        None
    }
}

/// Why a source cannot be followed. The message never contains a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FeedError {
    /// A problem that may go away by itself, such as an unreachable server.
    #[error("{0}")]
    Transient(String),
    /// A problem that lasts until somebody changes a setting. If a feed's first attempt fails with
    /// this, the daemon does not start.
    #[error("{0}")]
    Config(String),
}

impl From<FileError> for FeedError {
    fn from(error: FileError) -> Self {
        Self::Config(error.to_string())
    }
}

impl FeedError {
    fn timed_out(timeout: Duration) -> Self {
        Self::Transient(format!("it has not answered within {timeout:?}"))
    }

    /// Returns an error's message, followed by the message of each cause that it does not already
    /// contain.
    fn describe(error: &dyn Error) -> String {
        let mut text = error.to_string();
        for cause in
            iter::successors(error.source(), |&cause| cause.source()).map(|cause| cause.to_string())
        {
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        // OpenSSL accepts such certificates, so the server's other clients work, and the operator
        // needs a hint.
        if ["UnsupportedCertVersion", "CaUsedAsEndEntity"].iter().any(|name| text.contains(name)) {
            text += "; the server needs a certificate of X.509 version 3 with CA:FALSE";
        }
        text
    }
}

/// Starts to follow a database. Returns once the first attempt has succeeded or failed.
async fn follow(
    database: &Database,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
) -> Result<Feed, FeedError> {
    let (name, tables) = (database.to_string(), database.tables.clone());
    match &database.location {
        Location::Postgres(server) => {
            let settings = postgres::Settings::new(server)?;
            Feed::start::<postgres::Session>(name, settings, tables, max_staleness, cache).await
        }
        Location::MySql(server) => {
            let settings = mysql::Settings::new(server)?;
            Feed::start::<mysql::Session>(name, settings, tables, max_staleness, cache).await
        }
        Location::Sqlite(path) => {
            let files = sqlite::Files::new(path.clone());
            Feed::start::<sqlite::Session>(name, files, tables, max_staleness, cache).await
        }
    }
}
