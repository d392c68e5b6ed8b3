//! Runs the grid page's queries through the cache.
//!
//! Rows are cached in the postcard format, which is far faster to read than JSON but has no field
//! names. So a change to a row's fields needs a new cache key.

use anyhow::Result;
use epg_cache_client::{Client, Entry, Key, KeyBuilder};

use crate::{
    database::Database,
    queries::{self, ChannelPage, ChannelRow, ProgrammeRow},
};

const GRID_PAGE: u32 = 1;
const CHANNELS_FUNCTION: u32 = 1;
const PROGRAMMES_FUNCTION: u32 = 2;
/// Part of the cache key. Increase it whenever the fields of [`ChannelPage`] change.
const CHANNELS_FORMAT: u32 = 2;

pub struct Cached {
    pub database: Database,
    pub cache: Client,
    pub forced_misses: ForcedMisses,
}

/// Makes some lookups miss, by giving them a key that was never used before. `--trial` uses this to
/// set the hit ratio.
#[derive(Clone, Copy, Default)]
pub struct ForcedMisses {
    /// The share of lookups that are made to miss, from 0 to 1.
    pub share: f64,
    /// If true, each key of a batch misses independently. If false, either all are made to miss or
    /// none.
    pub are_scattered: bool,
}

impl Cached {
    pub async fn channels(&self, page: i64) -> Result<ChannelPage> {
        let key = self.key_factory(CHANNELS_FUNCTION)()
            .param("format", CHANNELS_FORMAT)
            .param("page", page)
            .build();
        let load = async || {
            let rows = queries::channels(&self.database, page).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("channel").table("programme"))
        };
        Ok(postcard::from_bytes(&self.cache.get_or_load(&key, load).await?)?)
    }

    /// Passes each channel's programmes to `draw`, and returns its result. The rows borrow their
    /// text from the cached values, so they cannot be returned themselves.
    pub async fn programmes(
        &self,
        channels: &[ChannelRow],
        from: i64,
        draw: impl FnOnce(&[Vec<ProgrammeRow<'_>>]) -> String,
    ) -> Result<String> {
        let new_key = self.key_factory(PROGRAMMES_FUNCTION);
        let key = |channel: &ChannelRow| {
            new_key().param("channel", &channel.id).param("from", from).build()
        };
        let keys: Vec<_> = channels.iter().map(key).collect();
        let load = |index: usize| async move {
            let rows = queries::programmes(&self.database, &channels[index].id, from).await?;
            anyhow::Ok(Entry::new(postcard::to_stdvec(&rows)?).table("programme"))
        };
        let values = self.cache.get_or_load_batch(&keys, load).await?;
        let rows = values.iter().map(|value| postcard::from_bytes(value));
        Ok(draw(&rows.collect::<Result<Vec<_>, _>>()?))
    }

    /// Returns a function that starts a new key each time it is called. Use one such function for
    /// all the keys of a lookup, because forced misses are decided per lookup unless they are
    /// scattered.
    fn key_factory(&self, function: u32) -> impl Fn() -> KeyBuilder {
        let key = Key::builder(GRID_PAGE, function).param("db", self.database.identity);
        let ForcedMisses { share, are_scattered } = self.forced_misses;
        let all_miss = rand::random_bool(share);
        move || {
            let misses = if are_scattered { rand::random_bool(share) } else { all_miss };
            if misses { key.clone().param("miss", rand::random::<u64>()) } else { key.clone() }
        }
    }
}
