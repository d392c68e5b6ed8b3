//! Shares invalidations between daemons, through a log that is a Redis stream.
//!
//! | module | job |
//! |---|---|
//! | `url`, `link` | where the log is, and one connection to a server |
//! | `primary`, `witnesses` | which server has the log now |
//! | `stream`, `record` | the log, and what one of its entries says |
//! | `session`, `cursor` | following the log, and how far this member has come |
//! | `outbox` | what this member has yet to append |
//! | `roster` | the list of members, which is only for people to read |
//!
//! Redis may lose what it has acknowledged, in a restart or a failover. That does no harm as long as
//! every member drops everything *after* the lost append. So a member drops everything whenever it
//! finds the log on another primary, and no append or heartbeat counts unless most of the witnesses
//! still name the primary that it went to.

mod connection;
mod cursor;
mod members;
mod outbox;
mod primary;
mod quorum;
mod record;
mod session;
mod stream;
mod url;

use std::{sync::Arc, time::Duration};

use epg_cache_cache::{Invalidation, LocalCache};
use epg_cache_proto::{Address, Member};
use parking_lot::Mutex;
use tokio::time;

pub use self::url::Log;
use self::{
    cursor::Cursor, members::Roster, outbox::Outbox, primary::Finder, record::Author,
    session::Session,
};
use super::{Feed, FeedError, supervisor::STEP_TIMEOUT};

/// How long after its last heartbeat a link that has broken may keep a caller waiting for its return.
const GRACE: Duration = Duration::from_secs(1);
/// The admin page and a daemon that stops wait no longer for the list of members.
const ROSTER_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum MembersError {
    #[error("this daemon is in no fleet; start it with --fleet")]
    NoFleet,
    #[error("cannot list the members of {0}")]
    OutOfReach(String),
}

/// What outlasts a session.
pub struct Shared {
    log: Log,
    author: Author,
    database: Option<Arc<Feed>>,
    finder: Finder,
    cursor: Mutex<Option<Cursor>>,
    outbox: Outbox,
    roster: Roster,
}

/// This daemon's place in a fleet, until it is dropped.
pub struct Fleet {
    pub feed: Feed,
    shared: Arc<Shared>,
}

impl Fleet {
    pub async fn join(
        log: Log,
        address: &Address,
        max_staleness: Duration,
        cache: &Arc<LocalCache>,
        database: Option<Arc<Feed>>,
    ) -> Result<Self, FeedError> {
        let (name, author) = (log.to_string(), Author::new(cache.instance(), address));
        let shared = Arc::new(Shared {
            roster: Roster::new(log.key("members"), author.clone(), max_staleness, cache.clone()),
            finder: Finder::default(),
            cursor: Mutex::default(),
            outbox: Outbox::default(),
            log,
            author,
            database,
        });
        let feed =
            Feed::start::<Session>(name, shared.clone(), max_staleness, cache.clone()).await?;
        Ok(Self { feed, shared })
    }

    /// Returns once it is in the log. It stays in the outbox even if this fails or is dropped.
    pub async fn publish(&self, what: &Invalidation) -> Result<(), String> {
        let outbox = &self.shared.outbox;
        let receipt = outbox.push(record::encode(what));
        let broken = async {
            self.feed.health_changed(true).await;
            time::sleep(GRACE.saturating_sub(self.feed.status().lag)).await;
        };
        tokio::select! {
            biased;
            outcome = outbox.confirmed(receipt) => outcome.map_err(|it| format!("{}: {it}", self.shared.log)),
            _ = time::timeout(STEP_TIMEOUT, broken) => Err(self.feed.status().explain(STEP_TIMEOUT)),
        }
    }

    pub async fn members(&self) -> Result<Vec<Member>, MembersError> {
        let listed = time::timeout(ROSTER_PATIENCE, self.shared.roster.list()).await;
        listed.unwrap_or(Err(FeedError::timed_out(ROSTER_PATIENCE))).map_err(|fault| {
            let status = self.feed.status();
            let problem = status.problem.unwrap_or_else(|| fault.to_string());
            MembersError::OutOfReach(format!("{}: {problem}", status.name))
        })
    }

    pub async fn leave(&self) {
        // If this fails, the others list it as silent for a while.
        let _ = time::timeout(ROSTER_PATIENCE, self.shared.roster.leave()).await;
    }
}
