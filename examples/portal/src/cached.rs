//! Runs the grid page's queries through the cache.
//!
//! Rows are cached in the postcard format, which is far faster to read than JSON but has no field
//! names. So a change to a row's fields needs a new cache key.

use anyhow::Result;
use epg_cache_client::{Client, Entry, Key, KeyBuilder, Rows};

use crate::{
    database::Database,
    queries::{self, ChannelPage, ChannelRow, Edges, ProgrammeRow, WINDOW},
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
            let entry = Entry::new(postcard::to_stdvec(&rows)?).table("channel");
            anyhow::Ok(self.having_read(entry, rows.guide.edges.iter().flat_map(rows_at_edges)))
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
            let channel = &channels[index].id;
            let rows = queries::programmes(&self.database, channel, from).await?;
            let read = Rows::of("programme").matching("channel_id", [channel]);
            let read = read.during_unix_ms(1000 * from, 1000 * (from + WINDOW));
            anyhow::Ok(self.having_read(Entry::new(postcard::to_stdvec(&rows)?), [read]))
        };
        let values = self.cache.get_or_load_batch(&keys, load).await?;
        let rows = values.iter().map(|value| postcard::from_bytes(value));
        Ok(draw(&rows.collect::<Result<Vec<_>, _>>()?))
    }

    /// Says which programmes an entry was read from. If there are none, or the daemon was not
    /// started with the portal's `epg-cache.toml`, the entry depends on the whole table.
    fn having_read(&self, entry: Entry, rows: impl IntoIterator<Item = Rows>) -> Entry {
        let takes_rows = self.cache.table_configs().iter().any(|table| {
            table.name == "programme"
                && table.scope_columns.iter().any(|column| column == "channel_id")
                && table.time_columns == ["start", "stop"]
        });
        rows.into_iter().filter(|_| takes_rows).fold(entry.table("programme"), Entry::rows)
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

fn rows_at_edges(edges: &Edges) -> impl Iterator<Item = Rows> {
    let of_first_page = Rows::of("programme").matching("channel_id", &edges.first_page);
    let both_ends = |(rows, (first, last)): (Rows, (i64, i64))| {
        [
            rows.clone().during_unix_ms(i64::MIN, 1000 * first + 1),
            rows.during_unix_ms(1000 * last, i64::MAX),
        ]
    };
    [(Rows::of("programme"), edges.of_guide), (of_first_page, edges.of_first_page)]
        .into_iter()
        .flat_map(both_ends)
}
