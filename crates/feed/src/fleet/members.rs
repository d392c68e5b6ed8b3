//! The list of members: a Redis hash, in which each member keeps a row of JSON under its instance
//! id.
//!
//! The list is only for monitoring. The cache's correctness does not depend on it, so a failure
//! here never delays or fails a heartbeat. All times in it come from Redis's clock, because the
//! members' clocks may differ.

use std::{collections::HashSet, convert::Infallible, mem, sync::Arc, time::Duration};

use epg_cache_cache::LocalCache;
use epg_cache_proto::Member;
use redis::cmd;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Mutex, watch},
    time::{self, Instant},
};

use super::{
    connection::Connection,
    record::{Author, printable},
};
use crate::FeedError;

/// The minimum time between two reports, however many heartbeats `Sync` triggers.
const MIN_REPORT_INTERVAL: Duration = Duration::from_millis(400);
/// A member that is silent for this long is removed from the list.
const ROW_TTL: Duration = Duration::from_secs(600);
/// How long a fetched list is reused, so that many viewers do not add to Redis's load.
const CACHED_LIST_TTL: Duration = Duration::from_millis(500);
const MAX_LISTED: usize = 10_000;

/// What a member reports about itself. The field names are stored in Redis.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Row {
    name: String,
    /// The time of the member's last heartbeat.
    fresh_at_ms: u64,
    /// When the next report is due. A member that has not reported by then is shown as unhealthy,
    /// since it has presumably stopped serving.
    due_at_ms: u64,
    hits: u64,
    misses: u64,
    entries: u64,
}

#[derive(Default)]
struct State {
    /// The latest session's connection, or `None` before the first session.
    connection: Option<Connection>,
    /// The list that was last fetched, and when.
    cached_list: Option<(Instant, Vec<Member>)>,
    has_left: bool,
}

pub struct MemberList {
    key: String,
    author: Author,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
    fresh_at_ms: watch::Sender<u64>,
    state: Mutex<State>,
}

impl MemberList {
    pub fn new(
        key: String,
        author: Author,
        max_staleness: Duration,
        cache: Arc<LocalCache>,
    ) -> Self {
        let (fresh_at_ms, state) = Default::default();
        Self { key, author, max_staleness, cache, fresh_at_ms, state }
    }

    pub fn note_heartbeat(&self, unix_ms: u64) {
        self.fresh_at_ms.send_replace(unix_ms);
    }

    /// Keeps this member's row up to date, for as long as a session lasts.
    pub async fn report_loop(&self, connection: Connection) -> Infallible {
        let mut heartbeats = self.fresh_at_ms.subscribe();
        let mut has_warned = false;
        let is_first = self.state.lock().await.connection.replace(connection.clone()).is_none();
        if is_first {
            // Listing deletes old rows, which would otherwise pile up in a fleet that nobody lists.
            let _ = self.list().await;
        }
        loop {
            // This cannot fail, because `self` owns the sender.
            let _ = heartbeats.changed().await;
            let fresh_at_ms = *heartbeats.borrow_and_update();
            if let Err(error) = self.report(&connection, fresh_at_ms).await
                && !mem::replace(&mut has_warned, true)
            {
                tracing::warn!("cannot report to the fleet's list of members: {error}");
            }
            time::sleep(MIN_REPORT_INTERVAL).await;
        }
    }

    async fn report(&self, connection: &Connection, fresh_at_ms: u64) -> Result<(), FeedError> {
        let total = self.cache.stats().total;
        let row = Row {
            name: self.author.name.clone(),
            fresh_at_ms,
            due_at_ms: fresh_at_ms + (self.max_staleness + MIN_REPORT_INTERVAL).as_millis() as u64,
            hits: total.hits,
            misses: total.misses,
            entries: total.entries,
        };
        let row = serde_json::to_string(&row).expect("only numbers and text");
        let state = self.state.lock().await;
        if !state.has_left {
            connection
                .query::<()>(cmd("HSET").arg(&self.key).arg(&self.author.id).arg(row))
                .await?;
            connection.query::<()>(cmd("EXPIRE").arg(&self.key).arg(ROW_TTL.as_secs())).await?;
        }
        Ok(())
    }

    pub async fn leave(&self) -> Result<(), FeedError> {
        let mut state = self.state.lock().await;
        state.has_left = true;
        Ok(state.connection()?.query(cmd("HDEL").arg(&self.key).arg(&self.author.id)).await?)
    }

    pub async fn list(&self) -> Result<Vec<Member>, FeedError> {
        let mut state = self.state.lock().await;
        if let Some((_, members)) = state
            .cached_list
            .as_ref()
            .filter(|(fetched_at, _)| fetched_at.elapsed() < CACHED_LIST_TTL)
        {
            return Ok(members.clone());
        }
        let connection = state.connection()?;
        let rows: Vec<(Vec<u8>, Vec<u8>)> = connection.query(cmd("HGETALL").arg(&self.key)).await?;
        let (seconds, micros): (u64, u64) = connection.query(&cmd("TIME")).await?;
        let (members, obsolete_ids) = self.partition_rows(rows, seconds * 1000 + micros / 1000);
        if !obsolete_ids.is_empty() {
            connection.query::<()>(cmd("HDEL").arg(&self.key).arg(obsolete_ids)).await?;
        }
        // This member is missing from the list until its first report. Such a list is not cached.
        let includes_self = members.iter().any(|member| member.is_self);
        state.cached_list = includes_self.then(|| (Instant::now(), members.clone()));
        Ok(members)
    }

    /// Splits the rows into the members to show and the ids of the rows to delete. An overdue row
    /// is deleted if it has expired, or if a newer row has the same name, as after a restart.
    fn partition_rows(
        &self,
        rows: Vec<(Vec<u8>, Vec<u8>)>,
        now_ms: u64,
    ) -> (Vec<Member>, Vec<Vec<u8>>) {
        let parse = |json: &[u8]| serde_json::from_slice::<Row>(json).unwrap_or_default();
        let mut rows = Vec::from_iter(rows.into_iter().map(|(id, json)| (id, parse(&json))));
        rows.sort_by_key(|(_, row)| u64::MAX - row.fresh_at_ms);
        let (mut members, mut obsolete_ids, mut names) = (Vec::new(), Vec::new(), HashSet::new());
        for (id, Row { name, fresh_at_ms, due_at_ms, hits, misses, entries }) in rows {
            let name = printable(&name);
            let healthy = now_ms < due_at_ms;
            let lag_ms = now_ms.saturating_sub(fresh_at_ms);
            let is_latest = names.insert(name.clone());
            if healthy || (is_latest && lag_ms < ROW_TTL.as_millis() as u64) {
                let is_self = id == self.author.id.as_bytes();
                members.push(Member { name, is_self, healthy, lag_ms, hits, misses, entries });
            } else {
                obsolete_ids.push(id);
            }
        }
        members.truncate(MAX_LISTED);
        members.sort_by(|one, other| one.name.cmp(&other.name));
        (members, obsolete_ids)
    }
}

impl State {
    fn connection(&self) -> Result<&Connection, FeedError> {
        self.connection.as_ref().ok_or(FeedError::Transient("it has not been reached yet".into()))
    }
}
