//! Follows a database and a fleet's log, and drops what their changes make old.
//!
//! A [`Source`] knows one kind of database, or the log. The supervisor owns all that they share:
//! heartbeats, the deadline, reconnecting, `Sync` and health. [`Feeds`] are a daemon's sources as one.

mod catalog;
mod changes;
mod database;
mod feeds;
mod fleet;
mod mysql;
mod names;
mod password;
mod postgres;
mod sqlite;
mod supervisor;
mod tls;
mod url;

use std::{error::Error, iter, sync::Arc, time::Duration};

use epg_cache_cache::LocalCache;
use epg_cache_net::FileError;
use tokio::task::JoinSet;

use self::{catalog::Catalog, changes::Changes, database::Place, supervisor::Feed};
pub use self::{
    database::Database,
    feeds::Feeds,
    fleet::{Log, MembersError},
    postgres::hook,
    supervisor::Status,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Vouches for the entries that follow it. A new session cannot tell what was missed.
    Database,
    /// Vouches for every entry. A new session finds out for itself what was missed.
    Fleet,
}

/// One kind of database, or a fleet's log.
trait Source: Sized + Send + 'static {
    const KIND: Kind = Kind::Database;

    /// All that it takes to connect.
    type Settings: Send + Sync + 'static;

    /// Starts to report changes as they come. What runs in the background goes into `tasks`, and
    /// the end of any of those ends the session.
    fn connect(
        settings: &Self::Settings,
        changes: Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> impl Future<Output = Result<Self, FeedError>> + Send;

    /// Returns once every change that was committed before the call, and after `connect`, has been
    /// reported. Its answer says what is wrong all the same, such as a table that cannot be cached.
    fn heartbeat(&mut self) -> impl Future<Output = Result<Option<String>, FeedError>> + Send;
}

/// Why a source cannot be followed. It never holds a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FeedError {
    /// It may pass by itself.
    #[error("{0}")]
    Transient(String),
    /// Somebody must change a setting. At the start this stops the daemon.
    #[error("{0}")]
    Config(String),
}

impl From<FileError> for FeedError {
    fn from(error: FileError) -> Self {
        Self::Config(error.to_string())
    }
}

impl FeedError {
    fn timed_out(span: Duration) -> Self {
        Self::Transient(format!("it has not answered within {span:?}"))
    }

    /// An error's message, with those of its causes that it does not repeat.
    fn describe(error: &dyn Error) -> String {
        let mut text = error.to_string();
        for cause in iter::successors(error.source(), |&it| it.source()).map(|it| it.to_string()) {
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        // OpenSSL takes these, so other clients of the same server work.
        if ["UnsupportedCertVersion", "CaUsedAsEndEntity"].iter().any(|it| text.contains(it)) {
            text += "; the server needs a certificate of X.509 version 3 with CA:FALSE";
        }
        text
    }
}

/// Starts to follow a database, and returns once the first attempt has an outcome.
async fn follow(
    database: &Database,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
) -> Result<Feed, FeedError> {
    let name = database.to_string();
    match &database.place {
        Place::Postgres(server) => {
            Feed::start::<postgres::Session>(
                name,
                postgres::Settings::new(server)?,
                max_staleness,
                cache,
            )
            .await
        }
        Place::MySql(server) => {
            Feed::start::<mysql::Session>(name, mysql::Settings::new(server)?, max_staleness, cache)
                .await
        }
        Place::Sqlite(path) => {
            Feed::start::<sqlite::Session>(
                name,
                sqlite::Files::new(path.clone()),
                max_staleness,
                cache,
            )
            .await
        }
    }
}
