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
    cached::{Cached, ForcedMisses},
    database::Database,
    queries::{self, ChannelPage, ChannelRow, ProgrammeRow},
};

/// Later results are not remembered.
const MAX_REMEMBERED: usize = 10_000;

/// A way to serve pages that is only good for measuring.
#[derive(Clone, Copy)]
pub enum Trial {
    NoCache,
    /// What a cache that cost nothing would give. It never hears of a change.
    InMemory,
    Cache(ForcedMisses),
}

impl FromStr for Trial {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |number: &str| number.parse::<u8>().ok().filter(|it| *it <= 100);
        match (text, text.split_once('%')) {
            ("no-cache", _) => Ok(Self::NoCache),
            ("in-memory", _) => Ok(Self::InMemory),
            (_, Some((number, rest @ ("" | "-scattered")))) if let Some(hits) = percent(number) => {
                let share = f64::from(100 - hits) / 100.0;
                Ok(Self::Cache(ForcedMisses { share, are_scattered: !rest.is_empty() }))
            }
            _ => Err("it must be no-cache, in-memory, or a hit ratio such as 75% or 75%-scattered"),
        }
    }
}

pub enum Source {
    Cache(Cached),
    Database(Database),
    Memory(Database, Memory<i64, ChannelPage>, Memory<(i64, i64), Vec<Vec<ProgrammeRow<'static>>>>),
}

impl Source {
    pub fn new(database: Database, cache: Client, trial: Option<Trial>) -> Self {
        match trial.unwrap_or(Trial::Cache(ForcedMisses::default())) {
            Trial::NoCache => Self::Database(database),
            Trial::InMemory => Self::Memory(database, Memory::new(), Memory::new()),
            Trial::Cache(forced_misses) => Self::Cache(Cached { database, cache, forced_misses }),
        }
    }

    pub async fn channels(&self, page: i64) -> Result<Arc<ChannelPage>> {
        match self {
            Self::Cache(cached) => Ok(cached.channels(page).await?.into()),
            Self::Database(database) => Ok(queries::channels(database, page).await?.into()),
            Self::Memory(database, memory, _) => {
                memory.recall(page, queries::channels(database, page)).await
            }
        }
    }

    /// Draws the programmes that each channel of a page has in the window that starts at `from`.
    pub async fn programmes(
        &self,
        page: i64,
        channels: &[ChannelRow],
        from: i64,
        draw: impl FnOnce(&[Vec<ProgrammeRow<'_>>]) -> String,
    ) -> Result<String> {
        let query = async |database| {
            try_join_all(channels.iter().map(|it| queries::programmes(database, &it.id, from)))
                .await
        };
        match self {
            Self::Cache(cached) => cached.programmes(channels, from, draw).await,
            Self::Database(database) => Ok(draw(&query(database).await?)),
            Self::Memory(database, _, memory) => {
                Ok(draw(&memory.recall((page, from), query(database)).await?))
            }
        }
    }
}

pub struct Memory<K, T>(Mutex<HashMap<K, Arc<T>>>);

impl<K: Hash + Eq, T> Memory<K, T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    async fn recall(&self, key: K, query: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        let all = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = all().get(&key) {
            return Ok(rows.clone());
        }
        let rows: Arc<T> = query.await?.into();
        if all().len() < MAX_REMEMBERED {
            all().insert(key, rows.clone());
        }
        Ok(rows)
    }
}
