//! The page's queries, through the cache.
//!
//! Rows are cached as postcard, which reads far faster than JSON but names no fields. So a change
//! to a row's fields needs a new function id.

use anyhow::Result;
use epg_cache_client::{Client, Entry, Key, KeyBuilder};

use crate::{
    database::Database,
    queries::{self, ChannelRow, ProgrammeRow},
};

const GRID_PAGE: u32 = 1;
const CHANNELS_FUNCTION: u32 = 1;
const PROGRAMMES_FUNCTION: u32 = 2;

pub struct Cached {
    pub database: Database,
    pub cache: Client,
    /// For trials: the share of lookups that get a key never used before, and so miss.
    pub forced_misses: f64,
}

impl Cached {
    pub async fn channels(&self, page: i64) -> Result<Vec<ChannelRow>> {
        let key = self.key(CHANNELS_FUNCTION).param("page", page).build();
        let load = async || {
            let rows = queries::channels(&self.database, page).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("channel").table("programme"))
        };
        Ok(postcard::from_bytes(&self.cache.get_or_load(&key, load).await?)?)
    }

    pub async fn programmes(
        &self,
        channels: &[ChannelRow],
        from: i64,
    ) -> Result<Vec<Vec<ProgrammeRow>>> {
        let key = |it: &ChannelRow| {
            self.key(PROGRAMMES_FUNCTION).param("channel", &it.id).param("from", from).build()
        };
        let keys: Vec<_> = channels.iter().map(key).collect();
        let load = |index: usize| async move {
            let rows = queries::programmes(&self.database, &channels[index].id, from).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("programme"))
        };
        let values = self.cache.get_or_load_batch(&keys, load).await?;
        values.iter().map(|value| Ok(postcard::from_bytes(value)?)).collect()
    }

    fn key(&self, function: u32) -> KeyBuilder {
        let key = Key::builder(GRID_PAGE, function).param("db", self.database.identity);
        if rand::random_bool(self.forced_misses) {
            return key.param("miss", rand::random::<u64>());
        }
        key
    }
}
