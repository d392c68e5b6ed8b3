//! All that a daemon follows, as one: a database, a fleet, both or neither.

use std::{future, sync::Arc, time::Duration};

use epg_cache_cache::{Cause, Hub, KeyRules, Stopping};
use epg_cache_engine::Owner;
use epg_cache_proto::{Address, Member};
use futures_util::future::{select_all, try_join_all};

use super::{
    Database, Feed, FeedError, Invalidation, Log, MembersError, NotWatched, Status, fleet::Fleet,
    follow,
};

/// Why a caller cannot be told that its invalidation or its `Sync` is done.
#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error("cannot catch up with {0}")]
    Behind(String),
    #[error("dropped here, but the other members may not hear of it; repeat the call: {0}")]
    Unshared(String),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

/// The engine's labels for the tables that a put names.
pub enum Labels {
    /// No database gives the names a meaning.
    AsNamed,
    Known(Vec<String>),
    /// An unknown name may be a new table as well as a mistake.
    OutOfReach,
}

pub struct Feeds {
    hub: Arc<Hub>,
    database: Option<Arc<Feed>>,
    fleet: Option<Fleet>,
}

impl Feeds {
    /// Returns once the first attempt at each has an outcome. The fleet knows a daemon by `address`.
    pub async fn start(
        database: Option<Database>,
        log: Option<Log>,
        address: &Address,
        max_staleness: Duration,
        hub: Arc<Hub>,
    ) -> Result<Self, FeedError> {
        let database = match database {
            Some(it) => Some(Arc::new(follow(&it, max_staleness, hub.clone()).await?)),
            None => None,
        };
        let fleet = match log {
            Some(it) => {
                Some(Fleet::join(it, address, max_staleness, &hub, database.clone()).await?)
            }
            None => None,
        };
        Ok(Self { hub, database, fleet })
    }

    /// From now on, health says so if a rule names a table that is not watched.
    pub fn check_rules(&self, rules: &KeyRules) {
        self.database.iter().for_each(|database| database.check_rules(rules));
    }

    pub fn labels(&self, tables: &[String]) -> Result<Labels, NotWatched> {
        let Some(database) = &self.database else { return Ok(Labels::AsNamed) };
        Ok(database.labels(tables)?.map_or(Labels::OutOfReach, Labels::Known))
    }

    /// Once this returns, no reader of this daemon gets what it covers, and it is in the fleet's log.
    /// It answers whether a key that it names had a value here.
    pub async fn invalidate(
        &self,
        cause: &Cause,
        author: Option<Owner>,
        what: Invalidation,
    ) -> Result<bool, SyncError> {
        let had_value = what.apply(&self.hub, self.database.as_deref(), cause, author);
        if let Some(fleet) = &self.fleet {
            fleet.publish(&what).await.map_err(SyncError::Unshared)?;
        }
        self.hub.sync().await?;
        Ok(had_value)
    }

    /// Returns once every change that was committed or acknowledged before the call has been applied.
    pub async fn sync(&self) -> Result<(), SyncError> {
        self.hub.sync().await?;
        try_join_all(self.all().map(Feed::sync)).await.map(drop).map_err(SyncError::Behind)
    }

    pub fn statuses(&self) -> Vec<Status> {
        self.all().map(Feed::status).collect()
    }

    /// The first feed that is not healthy, and why.
    pub fn problem(&self) -> Option<String> {
        self.all().map(Feed::status).find_map(|it| Some(format!("{}: {}", it.name, it.problem?)))
    }

    /// Resolves when all are healthy if they were not, or the reverse.
    pub async fn health_changed(&self, was_healthy: bool) {
        loop {
            let health = Vec::from_iter(self.all().map(|it| (it, it.status().problem.is_none())));
            if health.iter().all(|&(_, is_healthy)| is_healthy) != was_healthy {
                return;
            } else if health.is_empty() {
                return future::pending().await;
            }
            select_all(health.iter().map(|&(it, now)| Box::pin(it.health_changed(now)))).await;
        }
    }

    pub async fn members(&self) -> Result<Vec<Member>, MembersError> {
        self.fleet.as_ref().ok_or(MembersError::NoFleet)?.members().await
    }

    /// Takes this daemon off the fleet's list.
    pub async fn leave(&self) {
        if let Some(fleet) = &self.fleet {
            fleet.leave().await;
        }
    }

    fn all(&self) -> impl Iterator<Item = &Feed> {
        self.database.as_deref().into_iter().chain(self.fleet.as_ref().map(|it| &it.feed))
    }
}
