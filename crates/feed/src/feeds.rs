//! All that a daemon follows, as one: a database, a fleet, both or neither.

use std::{future, sync::Arc, time::Duration};

use epg_cache_cache::{Invalidation, KeyRules, LocalCache, NotWatched, ResolvedTables, Upstream};
use epg_cache_net::Warnings;
use epg_cache_proto::{Address, Member};
use futures_util::future::{BoxFuture, select_all, try_join_all};

use super::{Database, Feed, FeedError, Log, MembersError, Status, fleet::Fleet, follow};

pub struct Feeds {
    database: Option<Arc<Feed>>,
    fleet: Option<Fleet>,
    warnings: Warnings,
}

impl Feeds {
    /// Returns once the first attempt at each has an outcome. The fleet knows a daemon by `address`.
    pub async fn start(
        database: Option<Database>,
        log: Option<Log>,
        address: &Address,
        max_staleness: Duration,
        cache: Arc<LocalCache>,
    ) -> Result<Self, FeedError> {
        let database = match database {
            Some(it) => Some(Arc::new(follow(&it, max_staleness, cache.clone()).await?)),
            None => None,
        };
        let fleet = match log {
            Some(it) => {
                Some(Fleet::join(it, address, max_staleness, &cache, database.clone()).await?)
            }
            None => None,
        };
        Ok(Self { database, fleet, warnings: Warnings::default() })
    }

    /// From now on, health says so if a rule names a table that is not watched.
    pub fn check_rules(&self, rules: &KeyRules) {
        self.database.iter().for_each(|database| database.check_rules(rules));
    }

    pub fn statuses(&self) -> Vec<Status> {
        self.all().map(Feed::status).collect()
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

impl Upstream for Feeds {
    fn resolve_tables(&self, names: &[String]) -> Result<ResolvedTables, NotWatched> {
        let Some(database) = &self.database else { return Ok(ResolvedTables::AsNamed) };
        let warn = |error: &NotWatched| self.warnings.warn(format!("a put was refused: {error}"));
        let labels = database.labels(names).inspect_err(warn)?;
        Ok(labels.map_or(ResolvedTables::Unreachable, ResolvedTables::Known))
    }

    fn tables_changed_by(&self, names: &[String]) -> Vec<String> {
        tables_changed_by(self.database.as_deref(), names)
    }

    fn publish<'a>(&'a self, invalidation: &'a Invalidation) -> BoxFuture<'a, Result<(), String>> {
        match &self.fleet {
            Some(fleet) => Box::pin(fleet.publish(invalidation)),
            None => Box::pin(future::ready(Ok(()))),
        }
    }

    fn sync(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async { try_join_all(self.all().map(Feed::sync)).await.map(drop) })
    }

    fn problem(&self) -> Option<String> {
        let describe = |status: Status| Some(format!("{}: {}", status.name, status.problem?));
        self.all().map(Feed::status).find_map(describe)
    }
}

/// See [`Upstream::tables_changed_by`].
pub(crate) fn tables_changed_by(database: Option<&Feed>, names: &[String]) -> Vec<String> {
    database.map_or_else(|| names.to_vec(), |database| database.labels_changed_by(names))
}
