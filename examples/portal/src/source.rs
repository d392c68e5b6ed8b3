//! Where the grid's rows come from: the cache, or one of the baselines that the benchmark compares
//! it with.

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

/// Once a [`Memo`] holds this many results, it stores no more.
const MAX_MEMO_ENTRIES: usize = 10_000;

/// The modes of `--trial`, which are meant only for benchmarks.
#[derive(Clone, Copy)]
pub enum Trial {
    NoCache,
    /// Keeps results in this process, to show the speed of a cache with no overhead. They are never
    /// invalidated.
    InMemory,
    Cache(ForcedMisses),
}

impl FromStr for Trial {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |number: &str| number.parse::<u8>().ok().filter(|percent| *percent <= 100);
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
    Memory(Database, Memo<i64, ChannelPage>, Memo<(i64, i64), Vec<Vec<ProgrammeRow<'static>>>>),
}

impl Source {
    pub fn new(database: Database, cache: Client, trial: Option<Trial>) -> Self {
        match trial.unwrap_or(Trial::Cache(ForcedMisses::default())) {
            Trial::NoCache => Self::Database(database),
            Trial::InMemory => Self::Memory(database, Memo::new(), Memo::new()),
            Trial::Cache(forced_misses) => Self::Cache(Cached { database, cache, forced_misses }),
        }
    }

    pub async fn channels(&self, page: i64) -> Result<Arc<ChannelPage>> {
        match self {
            Self::Cache(cached) => Ok(cached.channels(page).await?.into()),
            Self::Database(database) => Ok(queries::channels(database, page).await?.into()),
            Self::Memory(database, memo, _) => {
                memo.get_or_query(page, queries::channels(database, page)).await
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
            try_join_all(
                channels.iter().map(|channel| queries::programmes(database, &channel.id, from)),
            )
            .await
        };
        match self {
            Self::Cache(cached) => cached.programmes(channels, from, draw).await,
            Self::Database(database) => Ok(draw(&query(database).await?)),
            Self::Memory(database, _, memo) => {
                Ok(draw(&memo.get_or_query((page, from), query(database)).await?))
            }
        }
    }
}

/// Query results that are kept in this process, for [`Trial::InMemory`].
pub struct Memo<K, T>(Mutex<HashMap<K, Arc<T>>>);

impl<K: Hash + Eq, T> Memo<K, T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    async fn get_or_query(&self, key: K, query: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        let map = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = map().get(&key) {
            return Ok(rows.clone());
        }
        let rows: Arc<T> = query.await?.into();
        if map().len() < MAX_MEMO_ENTRIES {
            map().insert(key, rows.clone());
        }
        Ok(rows)
    }
}
