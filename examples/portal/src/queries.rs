//! The nine queries of the grid page, through the cache.
//!
//! Their results are the same for every viewer. What differs between viewers, and from minute to
//! minute, is worked out when the page is drawn.

use anyhow::Result;
use epg_cache_client::{Client, Entry, Key, KeyBuilder};
use serde::Deserialize;

use crate::{
    database::{Database, Param},
    guide::HOUR,
};

pub const CHANNELS_PER_PAGE: i64 = 8;
pub const WINDOW: i64 = 3 * HOUR;

const GRID_PAGE: u32 = 1;
const CHANNELS_FUNCTION: u32 = 1;
const PROGRAMMES_FUNCTION: u32 = 2;

const CHANNELS_SQL: &str = "
    SELECT id, name, position, utc_offset, (SELECT count(*) FROM channel) AS channel_count,
        (SELECT min(start) FROM programme WHERE channel_id = id) AS first_start,
        (SELECT stop FROM programme WHERE channel_id = id ORDER BY start DESC LIMIT 1) AS last_stop
    FROM channel ORDER BY position LIMIT $1 OFFSET $2";
const PROGRAMMES_SQL: &str = "
    SELECT start, stop, title, description FROM programme
    WHERE channel_id = $1 AND (stop > $2 OR start >= $2) AND start < $3
    ORDER BY start, stop, title LIMIT 1000";

#[derive(Deserialize)]
pub struct ChannelRow {
    pub id: String,
    pub name: String,
    pub position: i64,
    pub utc_offset: i64,
    pub channel_count: i64,
    pub first_start: Option<i64>,
    pub last_stop: Option<i64>,
}

#[derive(Deserialize)]
pub struct ProgrammeRow {
    pub start: i64,
    pub stop: i64,
    pub title: String,
    pub description: String,
}

pub struct Queries {
    database: Database,
    cache: Client,
}

impl Queries {
    pub fn new(database: Database, cache: Client) -> Self {
        Self { database, cache }
    }

    /// The channels of a page, counted from one.
    pub async fn channels(&self, page: i64) -> Result<Vec<ChannelRow>> {
        let key = self.key(CHANNELS_FUNCTION).param("page", page).build();
        let params = [CHANNELS_PER_PAGE, (page - 1) * CHANNELS_PER_PAGE].map(Param::Number);
        let load = || self.load(CHANNELS_SQL, params.into(), &["channel", "programme"]);
        Ok(serde_json::from_slice(&self.cache.get_or_load(&key, load).await?)?)
    }

    /// Each channel's programmes in the window that starts at `from`.
    pub async fn programmes(
        &self,
        channels: &[ChannelRow],
        from: i64,
    ) -> Result<Vec<Vec<ProgrammeRow>>> {
        let key = |it: &ChannelRow| {
            self.key(PROGRAMMES_FUNCTION).param("channel", &it.id).param("from", from)
        };
        let keys: Vec<_> = channels.iter().map(key).map(KeyBuilder::build).collect();
        let load = |index: usize| {
            let channel = Param::Text(channels[index].id.clone());
            let params = vec![channel, Param::Number(from), Param::Number(from + WINDOW)];
            self.load(PROGRAMMES_SQL, params, &["programme"])
        };
        let values = self.cache.get_or_load_batch(&keys, load).await?;
        values.iter().map(|value| Ok(serde_json::from_slice(value)?)).collect()
    }

    fn key(&self, function: u32) -> KeyBuilder {
        Key::builder(GRID_PAGE, function).param("db", self.database.identity)
    }

    async fn load(&self, sql: &'static str, params: Vec<Param>, tables: &[&str]) -> Result<Entry> {
        let rows = serde_json::to_vec(&self.database.query(sql, params).await?)?;
        Ok(tables.iter().copied().fold(Entry::new(rows), Entry::table))
    }
}
