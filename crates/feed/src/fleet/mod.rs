//! Shares invalidations between daemons, through a log that is a Redis stream.
//!
//! Each member applies its own invalidations first, and then appends them to the log. It also reads
//! the log, and applies those of the other members.
//!
//! Redis can lose an append that it has acknowledged, in a restart or a failover. That is harmless
//! as long as every member drops everything *after* the lost append. Two rules ensure this:
//!
//! - A member drops everything whenever it finds the log on another primary, or on a restarted one.
//! - With Sentinel or Cluster, an append or a heartbeat succeeds only if a quorum (a majority of
//!   the sentinels or chosen nodes) still names the server that it went to as the primary.
//!
//! | module | job |
//! |---|---|
//! | `url` | parses `--fleet` and its related options |
//! | `connection` | opens a connection to one Redis server, and classifies the driver's errors |
//! | `primary` | finds the server that has the log |
//! | `quorum` | asks the sentinels or a Cluster's nodes which server is the primary |
//! | `stream` | reads and appends to the log |
//! | `record` | encodes and decodes one log entry |
//! | `session` | follows the log on one primary, and runs the heartbeat |
//! | `cursor` | applies log entries, and tracks this member's position in the log |
//! | `outbox` | queues the invalidations that this member has yet to append |
//! | `members` | keeps the list of members, which is only for monitoring |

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

pub use self::url::FleetConfig;
use self::{
    cursor::Cursor, members::MemberList, outbox::Outbox, primary::PrimaryFinder, record::Author,
    session::Session,
};
use super::{Feed, FeedError, resolver::Resolver, supervisor::STEP_TIMEOUT};

/// When the feed is unhealthy, `publish` waits for it to recover until this long after the last
/// successful heartbeat.
const RECONNECT_GRACE: Duration = Duration::from_secs(1);
/// The timeout for listing the members and for leaving the list. It bounds the wait of the admin
/// page, and of a daemon that is stopping.
const MEMBERS_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum MembersError {
    #[error("this daemon is in no fleet; start it with --fleet")]
    NoFleet,
    #[error("cannot list the members of {0}")]
    Unreachable(String),
}

/// The state that is kept from one session to the next.
pub struct Shared {
    log: FleetConfig,
    author: Author,
    resolver: Resolver,
    finder: PrimaryFinder,
    cursor: Mutex<Option<Cursor>>,
    outbox: Outbox,
    member_list: MemberList,
}

/// This daemon's membership of a fleet. The log is followed until this is dropped.
pub struct Fleet {
    pub feed: Feed,
    shared: Arc<Shared>,
}

impl Fleet {
    /// With a `position` from [`Self::position`], the log is replayed from there if that is possible.
    pub async fn join(
        log: FleetConfig,
        position: Option<&str>,
        address: &Address,
        max_staleness: Duration,
        cache: &Arc<LocalCache>,
        resolver: Resolver,
    ) -> Result<Self, FeedError> {
        let name = log.to_string();
        let author = Author::new(cache.instance(), address);
        let shared = Arc::new(Shared {
            member_list: MemberList::new(
                log.key("members"),
                author.clone(),
                max_staleness,
                cache.clone(),
            ),
            finder: PrimaryFinder::default(),
            cursor: Mutex::new(position.and_then(Cursor::from_position)),
            outbox: Outbox::default(),
            log,
            author,
            resolver,
        });
        let feed = Feed::start::<Session>(
            name,
            shared.clone(),
            Arc::default(),
            max_staleness,
            cache.clone(),
        )
        .await?;
        Ok(Self { feed, shared })
    }

    /// Queues an invalidation, and returns once it is in the log. If this call fails or is
    /// cancelled, the invalidation stays in the outbox and is appended later.
    pub async fn publish(&self, invalidation: &Invalidation) -> Result<(), String> {
        let outbox = &self.shared.outbox;
        let sequence = outbox.push(record::encode(invalidation));
        let feed_is_down = async {
            self.feed.health_changed(true).await;
            time::sleep(RECONNECT_GRACE.saturating_sub(self.feed.status().lag)).await;
        };
        tokio::select! {
            biased;
            outcome = outbox.wait_until_confirmed(sequence) => outcome.map_err(|reason| format!("{}: {reason}", self.shared.log)),
            _ = time::timeout(STEP_TIMEOUT, feed_is_down) => Err(self.feed.status().timeout_message(STEP_TIMEOUT)),
        }
    }

    /// How far the log has been applied.
    pub fn position(&self) -> Option<String> {
        self.shared.cursor.lock().as_ref()?.to_position()
    }

    pub async fn members(&self) -> Result<Vec<Member>, MembersError> {
        let listed = time::timeout(MEMBERS_TIMEOUT, self.shared.member_list.list()).await;
        listed.unwrap_or(Err(FeedError::timed_out(MEMBERS_TIMEOUT))).map_err(|error| {
            let status = self.feed.status();
            let problem = status.problem.unwrap_or_else(|| error.to_string());
            MembersError::Unreachable(format!("{}: {problem}", status.name))
        })
    }

    pub async fn leave(&self) {
        // If this fails, the other members list this one as silent until its row expires.
        let _ = time::timeout(MEMBERS_TIMEOUT, self.shared.member_list.leave()).await;
    }
}
