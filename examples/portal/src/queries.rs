//! The nine queries of the grid page: one for its channels, and one for the programmes of each of
//! those eight.
//!
//! The queries' results are the same for every viewer. What differs between viewers, and from
//! minute to minute, is worked out when the web page is drawn.

use std::{borrow::Cow, ops::Range, sync::LazyLock};

use anyhow::{Context, Result};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    database::{Database, Param, Row},
    guide::{HAS_REAL_CHANNEL, HAS_REAL_GUIDE, HOUR},
    zone,
};

pub const CHANNELS_PER_PAGE: i64 = 8;
/// The length of time that the grid shows, in seconds.
pub const WINDOW: i64 = 3 * HOUR;

/// No id contains this control character, since XML cannot.
const ID_SEPARATOR: char = '\u{1f}';
const FAR_FUTURE: i64 = 1 << 40;

/// Returns one row for each channel on a page of the grid, or a single row with a null channel if
/// that page has none. Every row also describes the whole guide, so that all pages agree on the
/// zone and the clock. Its last columns say which programmes that description depends on.
///
/// Tables that version 0.1 created have no column `time_zone`. The name then resolves to the empty
/// one in the subquery `absent`, and the channels' most common UTC offset is used as the zone.
static CHANNELS_SQL: LazyLock<String> = LazyLock::new(|| {
    format!(
        "WITH middles AS MATERIALIZED (
            SELECT id, first_start, (SELECT max(start) FROM programme WHERE channel_id = id) AS last_start,
                (first_start + (SELECT stop FROM programme WHERE channel_id = id ORDER BY start DESC LIMIT 1)
                ) / 2 AS middle
            FROM (
                SELECT id, (SELECT min(start) FROM programme WHERE channel_id = id) AS first_start
                FROM channel ORDER BY position LIMIT $1
            ) AS first_page
        ), ends AS MATERIALIZED (
            SELECT start, stop FROM programme ORDER BY start DESC LIMIT 50
        ), zone AS MATERIALIZED (
            SELECT coalesce((SELECT time_zone FROM channel LIMIT 1), '') AS time_zone
            FROM (SELECT '' AS time_zone) AS absent
        )
        SELECT id, name, position, (SELECT count(*) FROM channel), NOT {HAS_REAL_GUIDE},
            (SELECT min(start) FROM programme),
            (SELECT max(stop) FROM ends),
            (SELECT middle FROM middles WHERE middle IS NOT NULL
                ORDER BY middle LIMIT 1 OFFSET (SELECT count(middle) / 2 FROM middles)),
            time_zone,
            CASE WHEN time_zone = '' THEN (
                SELECT utc_offset FROM channel
                WHERE (SELECT min(start) FROM programme WHERE channel_id = id) IS NOT NULL
                GROUP BY utc_offset ORDER BY count(*) DESC, min(position) LIMIT 1
            ) END,
            (SELECT min(start) FROM ends WHERE time_zone <> '' AND {HAS_REAL_CHANNEL}),
            (SELECT string_agg(id, '{ID_SEPARATOR}') FROM middles),
            (SELECT max(coalesce(first_start, {FAR_FUTURE})) FROM middles),
            (SELECT min(coalesce(last_start, 0)) FROM middles)
        FROM zone LEFT JOIN (
            SELECT id, name, position FROM channel ORDER BY position LIMIT $1 OFFSET $2
        ) AS page ON true
        ORDER BY position"
    )
});
const PROGRAMMES_SQL: &str = "
    SELECT start, stop, title, description FROM programme
    WHERE channel_id = $1 AND (stop > $2 OR start >= $2) AND start < $3
    ORDER BY start, stop, title LIMIT 1000";

#[derive(Serialize, Deserialize)]
pub struct ChannelPage {
    pub guide: GuideSummary,
    pub channels: Vec<ChannelRow>,
}

#[derive(Serialize, Deserialize)]
pub struct GuideSummary {
    pub channel_count: i64,
    pub is_made_up: bool,
    /// From the first programme's start to the last one's stop.
    pub span: Option<Range<i64>>,
    /// A time at which most channels of the first page have programmes.
    pub middle: Option<i64>,
    /// The time zone, in the form that [`zone::parse`] reads.
    pub zone: String,
    /// `None` if any programme may matter, as it does for telling whether a guide is made up.
    #[serde(skip)]
    pub edges: Option<Edges>,
}

/// A [`GuideSummary`] depends only on the programmes at the start and the end of the guide, and of
/// the first page's channels. Each pair of times is the latest start of a first programme, and the
/// earliest start of a last one.
pub struct Edges {
    pub of_guide: (i64, i64),
    pub first_page: Vec<String>,
    pub of_first_page: (i64, i64),
}

impl GuideSummary {
    pub fn last_page(&self) -> i64 {
        (self.channel_count + CHANNELS_PER_PAGE - 1) / CHANNELS_PER_PAGE
    }
}

#[derive(Serialize, Deserialize)]
pub struct ChannelRow {
    pub id: String,
    pub name: String,
    pub position: i64,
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

/// Borrows a string from the cached value, and validates its UTF-8 with SIMD. Copying the text and
/// checking it byte by byte would cost more than the web page's nine cache hits.
fn borrow_text<'a, D: Deserializer<'a>>(from: D) -> Result<Cow<'a, str>, D::Error> {
    let bytes = <&[u8]>::deserialize(from)?;
    simdutf8::basic::from_utf8(bytes).map(Cow::from).map_err(de::Error::custom)
}

/// The channels on one page of the grid. Pages are numbered from 1.
pub async fn channels(database: &Database, page: i64) -> Result<ChannelPage> {
    let params = [CHANNELS_PER_PAGE, (page - 1) * CHANNELS_PER_PAGE].map(Param::Number);
    let read = |row: Row<'_>| {
        let channel = match row.get(0)? {
            Some(id) => Some(ChannelRow { id, name: row.get(1)?, position: row.get(2)? }),
            None => None,
        };
        let (start, stop): (Option<i64>, Option<i64>) = (row.get(5)?, row.get(6)?);
        let (name, offset): (String, Option<i64>) = (row.get(8)?, row.get(9)?);
        let edges = match start.zip(row.get(10)?) {
            Some(of_guide) => Some(Edges {
                of_guide,
                first_page: row.get::<String>(11)?.split(ID_SEPARATOR).map(String::from).collect(),
                of_first_page: (row.get(12)?, row.get(13)?),
            }),
            None => None,
        };
        let guide = GuideSummary {
            channel_count: row.get(3)?,
            is_made_up: row.get(4)?,
            span: start.zip(stop).map(|(start, stop)| start..stop),
            middle: row.get(7)?,
            zone: offset.map_or(name, zone::offset_text),
            edges,
        };
        Ok((channel, guide))
    };
    let rows = database.query(&CHANNELS_SQL, params.into(), read).await?;
    let (channels, mut summaries): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    let guide = summaries.pop().context("the query for channels gave no row")?;
    Ok(ChannelPage { guide, channels: channels.into_iter().flatten().collect() })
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
