//! The nine queries of the grid page.
//!
//! Their results are the same for every viewer. What differs between viewers, and from minute to
//! minute, is worked out when the page is drawn.

use std::borrow::Cow;

use anyhow::Result;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    database::{Database, Param, Row},
    guide::HOUR,
};

pub const CHANNELS_PER_PAGE: i64 = 8;
pub const WINDOW: i64 = 3 * HOUR;

const CHANNELS_SQL: &str = "
    SELECT id, name, position, utc_offset, (SELECT count(*) FROM channel) AS channel_count,
        (SELECT min(start) FROM programme WHERE channel_id = id) AS first_start,
        (SELECT stop FROM programme WHERE channel_id = id ORDER BY start DESC LIMIT 1) AS last_stop
    FROM channel ORDER BY position LIMIT $1 OFFSET $2";
const PROGRAMMES_SQL: &str = "
    SELECT start, stop, title, description FROM programme
    WHERE channel_id = $1 AND (stop > $2 OR start >= $2) AND start < $3
    ORDER BY start, stop, title LIMIT 1000";

#[derive(Serialize, Deserialize)]
pub struct ChannelRow {
    pub id: String,
    pub name: String,
    pub position: i64,
    pub utc_offset: i64,
    pub channel_count: i64,
    pub first_start: Option<i64>,
    pub last_stop: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub struct ProgrammeRow<'a> {
    pub start: i64,
    pub stop: i64,
    #[serde(borrow, deserialize_with = "borrow_text")]
    pub title: Cow<'a, str>,
    #[serde(borrow, deserialize_with = "borrow_text")]
    pub description: Cow<'a, str>,
}

/// Copying cached text and checking it byte by byte would cost more than the nine hits.
fn borrow_text<'a, D: Deserializer<'a>>(from: D) -> Result<Cow<'a, str>, D::Error> {
    let bytes = <&[u8]>::deserialize(from)?;
    simdutf8::basic::from_utf8(bytes).map(Cow::from).map_err(de::Error::custom)
}

/// The channels of a page, counted from one.
pub async fn channels(database: &Database, page: i64) -> Result<Vec<ChannelRow>> {
    let params = [CHANNELS_PER_PAGE, (page - 1) * CHANNELS_PER_PAGE].map(Param::Number);
    let read = |row: Row<'_>| {
        Ok(ChannelRow {
            id: row.get(0)?,
            name: row.get(1)?,
            position: row.get(2)?,
            utc_offset: row.get(3)?,
            channel_count: row.get(4)?,
            first_start: row.get(5)?,
            last_stop: row.get(6)?,
        })
    };
    database.query(CHANNELS_SQL, params.into(), read).await
}

/// A channel's programmes in the window that starts at `from`.
pub async fn programmes(
    database: &Database,
    channel: &str,
    from: i64,
) -> Result<Vec<ProgrammeRow<'static>>> {
    let params = [Param::Text(channel.into()), Param::Number(from), Param::Number(from + WINDOW)];
    let read = |row: Row<'_>| {
        Ok(ProgrammeRow {
            start: row.get(0)?,
            stop: row.get(1)?,
            title: Cow::Owned(row.get(2)?),
            description: Cow::Owned(row.get(3)?),
        })
    };
    database.query(PROGRAMMES_SQL, params.into(), read).await
}
