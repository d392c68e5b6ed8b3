//! The page's queries, through the cache.
//!
//! Rows are cached as postcard, which reads far faster than JSON but names no fields. So a change
//! to a row's fields needs a new key.

use anyhow::Result;
use epg_cache_client::{Client, Entry, Key, KeyBuilder};

use crate::{
    database::Database,
    queries::{self, ChannelPage, ChannelRow, ProgrammeRow},
};

const GRID_PAGE: u32 = 1;
const CHANNELS_FUNCTION: u32 = 1;
const PROGRAMMES_FUNCTION: u32 = 2;
/// Goes up whenever [`ChannelPage`] changes.
const CHANNELS_FORMAT: u32 = 2;

pub struct Cached {
    pub database: Database,
    pub cache: Client,
    pub forced_misses: ForcedMisses,
}

/// For trials: some lookups get a key that was never used before.
#[derive(Clone, Copy, Default)]
pub struct ForcedMisses {
    pub share: f64,
    /// Whether each key of a batch is drawn by itself. Otherwise they all miss or none does.
    pub are_scattered: bool,
}

impl Cached {
    pub async fn channels(&self, page: i64) -> Result<ChannelPage> {
        let key = self.keys(CHANNELS_FUNCTION)()
            .param("format", CHANNELS_FORMAT)
            .param("page", page)
            .build();
        let load = async || {
            let rows = queries::channels(&self.database, page).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("channel").table("programme"))
        };
        Ok(postcard::from_bytes(&self.cache.get_or_load(&key, load).await?)?)
    }

    /// The rows are read where they lie in the cached values, so they are lent to `draw`.
    pub async fn programmes(
        &self,
        channels: &[ChannelRow],
        from: i64,
        draw: impl FnOnce(&[Vec<ProgrammeRow<'_>>]) -> String,
    ) -> Result<String> {
        let start = self.keys(PROGRAMMES_FUNCTION);
        let key = |it: &ChannelRow| start().param("channel", &it.id).param("from", from).build();
        let keys: Vec<_> = channels.iter().map(key).collect();
        let load = |index: usize| async move {
            let rows = queries::programmes(&self.database, &channels[index].id, from).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("programme"))
        };
        let values = self.cache.get_or_load_batch(&keys, load).await?;
        let rows = values.iter().map(|value| postcard::from_bytes(value));
        Ok(draw(&rows.collect::<Result<Vec<_>, _>>()?))
    }

    /// Starts the keys of one lookup.
    fn keys(&self, function: u32) -> impl Fn() -> KeyBuilder {
        let key = Key::builder(GRID_PAGE, function).param("db", self.database.identity);
        let ForcedMisses { share, are_scattered } = self.forced_misses;
        let all_miss = rand::random_bool(share);
        move || {
            let misses = if are_scattered { rand::random_bool(share) } else { all_miss };
            if misses { key.clone().param("miss", rand::random::<u64>()) } else { key.clone() }
        }
    }
}
