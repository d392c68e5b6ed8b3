//! The list of members: a Redis hash, in which each keeps a row of JSON under its instance id.
//!
//! It is for people. No promise rests on it, so a failure here holds up no heartbeat. All its times
//! are by Redis's clock, since the members' clocks may differ.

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
    connection::Link,
    record::{Author, printable},
};
use crate::FeedError;

/// The least time between two reports, however many heartbeats `Sync` asks for.
const REPORT_PAUSE: Duration = Duration::from_millis(400);
/// A member that is silent for this long leaves the list.
const MEMORY: Duration = Duration::from_secs(600);
/// However many admins look, Redis is asked for the list once in this time.
const LIST_LIFE: Duration = Duration::from_millis(500);
const MAX_LISTED: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Row {
    name: String,
    /// The time of its last heartbeat.
    fresh_at_ms: u64,
    /// By this time it has reported again, or else it serves nothing.
    due_at_ms: u64,
    hits: u64,
    misses: u64,
    entries: u64,
}

#[derive(Default)]
struct State {
    /// The latest session's.
    link: Option<Link>,
    listed: Option<(Instant, Vec<Member>)>,
    has_left: bool,
}

pub struct Roster {
    key: String,
    author: Author,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
    fresh_at_ms: watch::Sender<u64>,
    state: Mutex<State>,
}

impl Roster {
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
    pub async fn keep(&self, link: Link) -> Infallible {
        let (mut heartbeats, mut has_warned) = (self.fresh_at_ms.subscribe(), false);
        let is_first = self.state.lock().await.link.replace(link.clone()).is_none();
        if is_first {
            // This clears out old rows, which would pile up in a fleet that nobody lists.
            let _ = self.list().await;
        }
        loop {
            // The sender is in `self`.
            let _ = heartbeats.changed().await;
            let fresh_at_ms = *heartbeats.borrow_and_update();
            if let Err(fault) = self.report(&link, fresh_at_ms).await
                && !mem::replace(&mut has_warned, true)
            {
                tracing::warn!("cannot report to the fleet's list of members: {fault}");
            }
            time::sleep(REPORT_PAUSE).await;
        }
    }

    async fn report(&self, link: &Link, fresh_at_ms: u64) -> Result<(), FeedError> {
        let total = self.cache.stats().total;
        let row = Row {
            name: self.author.name.clone(),
            fresh_at_ms,
            due_at_ms: fresh_at_ms + (self.max_staleness + REPORT_PAUSE).as_millis() as u64,
            hits: total.hits,
            misses: total.misses,
            entries: total.entries,
        };
        let row = serde_json::to_string(&row).expect("only numbers and text");
        let state = self.state.lock().await;
        if !state.has_left {
            link.ask::<()>(cmd("HSET").arg(&self.key).arg(&self.author.id).arg(row)).await?;
            link.ask::<()>(cmd("EXPIRE").arg(&self.key).arg(MEMORY.as_secs())).await?;
        }
        Ok(())
    }

    pub async fn leave(&self) -> Result<(), FeedError> {
        let mut state = self.state.lock().await;
        state.has_left = true;
        Ok(state.link()?.ask(cmd("HDEL").arg(&self.key).arg(&self.author.id)).await?)
    }

    pub async fn list(&self) -> Result<Vec<Member>, FeedError> {
        let mut state = self.state.lock().await;
        if let Some((_, members)) = state.listed.as_ref().filter(|it| it.0.elapsed() < LIST_LIFE) {
            return Ok(members.clone());
        }
        let link = state.link()?;
        let rows: Vec<(Vec<u8>, Vec<u8>)> = link.ask(cmd("HGETALL").arg(&self.key)).await?;
        let (seconds, micros): (u64, u64) = link.ask(&cmd("TIME")).await?;
        let (members, gone) = self.sort_out(rows, seconds * 1000 + micros / 1000);
        if !gone.is_empty() {
            link.ask::<()>(cmd("HDEL").arg(&self.key).arg(gone)).await?;
        }
        // Until its first report, this member is not on the list itself.
        let is_whole = members.iter().any(|it| it.is_self);
        state.listed = is_whole.then(|| (Instant::now(), members.clone()));
        Ok(members)
    }

    /// The members, and the ids of rows that are too old or that a restart has left behind.
    fn sort_out(&self, rows: Vec<(Vec<u8>, Vec<u8>)>, now_ms: u64) -> (Vec<Member>, Vec<Vec<u8>>) {
        let parse = |json: &[u8]| serde_json::from_slice::<Row>(json).unwrap_or_default();
        let mut rows = Vec::from_iter(rows.into_iter().map(|(id, json)| (id, parse(&json))));
        rows.sort_by_key(|(_, row)| u64::MAX - row.fresh_at_ms);
        let (mut members, mut gone, mut names) = (Vec::new(), Vec::new(), HashSet::new());
        for (id, Row { name, fresh_at_ms, due_at_ms, hits, misses, entries }) in rows {
            let (name, healthy) = (printable(&name), now_ms < due_at_ms);
            let (lag_ms, is_latest) =
                (now_ms.saturating_sub(fresh_at_ms), names.insert(name.clone()));
            if healthy || (is_latest && lag_ms < MEMORY.as_millis() as u64) {
                let is_self = id == self.author.id.as_bytes();
                members.push(Member { name, is_self, healthy, lag_ms, hits, misses, entries });
            } else {
                gone.push(id);
            }
        }
        members.truncate(MAX_LISTED);
        members.sort_by(|one, other| one.name.cmp(&other.name));
        (members, gone)
    }
}

impl State {
    fn link(&self) -> Result<&Link, FeedError> {
        self.link.as_ref().ok_or(FeedError::Transient("it has not been reached yet".into()))
    }
}
