//! Where a page's rows come from: the cache, or one of the yardsticks that it is measured against.

use std::{
    collections::HashMap,
    hash::Hash,
    str::FromStr,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Result;
use epg_cache_client::Client;
use futures_util::future::try_join_all;

use crate::{
    cached::Cached,
    database::Database,
    queries::{self, ChannelRow, ProgrammeRow},
};

/// Later results are not remembered.
const MAX_REMEMBERED: usize = 10_000;

/// A way to serve pages that is only good for measuring.
#[derive(Clone, Copy)]
pub enum Trial {
    NoCache,
    /// What a cache that cost nothing would give. It never hears of a change.
    InMemory,
    /// Through the cache, with at most this percentage of hits.
    Hits(u8),
}

impl FromStr for Trial {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "no-cache" => Ok(Self::NoCache),
            "in-memory" => Ok(Self::InMemory),
            _ => (text.strip_suffix('%').and_then(|number| number.parse().ok()))
                .filter(|percent| *percent <= 100)
                .map(Self::Hits)
                .ok_or("it must be no-cache, in-memory, or a hit ratio from 0% to 100%"),
        }
    }
}

pub enum Source {
    Cache(Cached),
    Database(Database),
    Memory(Database, Memory<i64, ChannelRow>, Memory<(i64, i64), Vec<ProgrammeRow>>),
}

impl Source {
    pub fn new(database: Database, cache: Client, trial: Option<Trial>) -> Self {
        match trial.unwrap_or(Trial::Hits(100)) {
            Trial::NoCache => Self::Database(database),
            Trial::InMemory => Self::Memory(database, Memory::new(), Memory::new()),
            Trial::Hits(percent) => {
                let forced_misses = f64::from(100 - percent) / 100.0;
                Self::Cache(Cached { database, cache, forced_misses })
            }
        }
    }

    pub async fn channels(&self, page: i64) -> Result<Arc<[ChannelRow]>> {
        match self {
            Self::Cache(cached) => Ok(cached.channels(page).await?.into()),
            Self::Database(database) => Ok(queries::channels(database, page).await?.into()),
            Self::Memory(database, memory, _) => {
                memory.recall(page, queries::channels(database, page)).await
            }
        }
    }

    /// For each channel of a page, its programmes in the window that starts at `from`.
    pub async fn programmes(
        &self,
        page: i64,
        channels: &[ChannelRow],
        from: i64,
    ) -> Result<Arc<[Vec<ProgrammeRow>]>> {
        let query = async |database| {
            try_join_all(channels.iter().map(|it| queries::programmes(database, &it.id, from)))
                .await
        };
        match self {
            Self::Cache(cached) => Ok(cached.programmes(channels, from).await?.into()),
            Self::Database(database) => Ok(query(database).await?.into()),
            Self::Memory(database, _, memory) => memory.recall((page, from), query(database)).await,
        }
    }
}

pub struct Memory<K, T>(Mutex<HashMap<K, Arc<[T]>>>);

impl<K: Hash + Eq, T> Memory<K, T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    async fn recall(
        &self,
        key: K,
        query: impl Future<Output = Result<Vec<T>>>,
    ) -> Result<Arc<[T]>> {
        let all = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = all().get(&key) {
            return Ok(rows.clone());
        }
        let rows: Arc<[T]> = query.await?.into();
        if all().len() < MAX_REMEMBERED {
            all().insert(key, rows.clone());
        }
        Ok(rows)
    }
}
