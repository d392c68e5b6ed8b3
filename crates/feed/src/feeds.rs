//! Combines a daemon's feeds: a database, a fleet, both or neither.
//!
//! The server uses [`Feeds`] for health and for the list of members. The cache calls it through the
//! [`Upstream`] trait, to resolve table names, to publish invalidations to the fleet, and for
//! `Sync`.

use std::{future, sync::Arc, time::Duration};

use epg_cache_cache::{
    Invalidation, KeyRules, LocalCache, Resolution, ResolveError, Resolved, Rows, Upstream,
};
use epg_cache_net::Warnings;
use epg_cache_proto::{Address, Member};
use futures_util::future::{BoxFuture, select_all, try_join_all};

use super::{
    Database, Feed, FeedError, FleetConfig, MembersError, Status, TableConfigs, fleet::Fleet,
    follow, resolver::Resolver,
};

/// All the feeds of one daemon. They run until this is dropped.
pub struct Feeds {
    resolver: Resolver,
    fleet: Option<Fleet>,
    warnings: Warnings,
}

impl Feeds {
    /// Starts the feeds, and returns once the first attempt of each has succeeded or failed. Only a
    /// configuration error is returned. `address` becomes part of this daemon's name in the fleet.
    /// `fleet_position` is what [`Self::fleet_position`] gave the daemon whose entries are restored.
    pub async fn start(
        database: Option<Database>,
        configs: TableConfigs,
        log: Option<FleetConfig>,
        fleet_position: Option<&str>,
        address: &Address,
        max_staleness: Duration,
        cache: Arc<LocalCache>,
    ) -> Result<Self, FeedError> {
        let database = match database {
            Some(database) => {
                Some(Arc::new(follow(&database, max_staleness, cache.clone()).await?))
            }
            None => None,
        };
        let resolver = Resolver { database, configs: Arc::new(configs) };
        let fleet = match log {
            Some(log) => Some(
                Fleet::join(log, fleet_position, address, max_staleness, &cache, resolver.clone())
                    .await?,
            ),
            None => None,
        };
        Ok(Self { resolver, fleet, warnings: Warnings::default() })
    }

    /// Registers the key rules. The database's feed is unhealthy while any of them names an
    /// unwatched table.
    pub fn register_rules(&self, rules: &KeyRules) {
        self.resolver.database.iter().for_each(|database| database.register_rules(rules));
    }

    pub fn table_configs(&self) -> &TableConfigs {
        &self.resolver.configs
    }

    pub fn statuses(&self) -> Vec<Status> {
        self.all().map(Feed::status).collect()
    }

    /// Waits until the overall health differs from `was_healthy`. The feeds are healthy overall
    /// when every one of them is.
    pub async fn health_changed(&self, was_healthy: bool) {
        loop {
            let health =
                Vec::from_iter(self.all().map(|feed| (feed, feed.status().problem.is_none())));
            if health.iter().all(|&(_, is_healthy)| is_healthy) != was_healthy {
                return;
            } else if health.is_empty() {
                return future::pending().await;
            }
            select_all(
                health.iter().map(|&(feed, is_healthy)| Box::pin(feed.health_changed(is_healthy))),
            )
            .await;
        }
    }

    pub async fn members(&self) -> Result<Vec<Member>, MembersError> {
        self.fleet.as_ref().ok_or(MembersError::NoFleet)?.members().await
    }

    /// How far the fleet's log has been applied.
    pub fn fleet_position(&self) -> Option<String> {
        self.fleet.as_ref()?.position()
    }

    /// Removes this daemon from the fleet's list of members.
    pub async fn leave(&self) {
        if let Some(fleet) = &self.fleet {
            fleet.leave().await;
        }
    }

    fn all(&self) -> impl Iterator<Item = &Feed> {
        self.resolver
            .database
            .as_deref()
            .into_iter()
            .chain(self.fleet.as_ref().map(|fleet| &fleet.feed))
    }
}

impl Upstream for Feeds {
    fn resolve(&self, tables: &[String], rows: &[Rows]) -> Result<Resolution, ResolveError> {
        let warn = |error: &ResolveError| self.warnings.warn(format!("a put was refused: {error}"));
        self.resolver.resolve(tables, rows).inspect_err(warn)
    }

    fn check_rows(&self, rows: &[Rows]) -> Result<(), ResolveError> {
        self.resolver.check_rows(rows)
    }

    fn changed_by(&self, tables: &[String], rows: &[Rows]) -> Resolved {
        self.resolver.changed_by(tables, rows)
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
