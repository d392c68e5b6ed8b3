//! Reads the `[[table]]` sections of the config file. The feeds check them, since the rules for
//! names depend on the database.

use std::{str::FromStr, time::Duration};

use epg_cache_feed::TableConfig;
use serde::Deserialize;

use super::{TimeSpan, file};

const DEFAULT_TIME_STEP: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Table {
    #[serde(deserialize_with = "file::required")]
    name: String,
    #[serde(default, alias = "scope_columns", deserialize_with = "file::one_or_more")]
    scope_columns: Vec<String>,
    #[serde(default, alias = "time_columns", deserialize_with = "file::one_or_more")]
    time_columns: Vec<String>,
    #[serde(default, alias = "time_step", deserialize_with = "file::optional")]
    time_step: Option<TimeSpan>,
    #[serde(default, alias = "time_zone", deserialize_with = "file::optional")]
    time_zone: Option<UtcOffset>,
    #[serde(default, deserialize_with = "file::optional")]
    compare: Option<bool>,
    #[serde(default, alias = "compare_skips", deserialize_with = "file::one_or_more")]
    compare_skips: Vec<String>,
}

impl From<Table> for TableConfig {
    fn from(table: Table) -> Self {
        Self {
            name: table.name,
            scope_columns: table.scope_columns,
            time_columns: table.time_columns,
            time_step: table.time_step.map_or(DEFAULT_TIME_STEP, |step| step.0),
            utc_offset: table.time_zone.map(|zone| zone.0),
            compare: table.compare.unwrap_or(false),
            compare_skips: table.compare_skips,
        }
    }
}

/// Seconds ahead of UTC.
#[derive(Debug, Clone, Copy, PartialEq)]
struct UtcOffset(i32);

impl FromStr for UtcOffset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| {
            let sign =
                [("+", 1), ("-", -1)].into_iter().find(|(sign, _)| text.starts_with(sign))?.1;
            let (hours, minutes) = text[1..].split_once(':')?;
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            (hours <= 14 && minutes < 60)
                .then(|| sign * 60 * (60 * i32::from(hours) + i32::from(minutes)))
        };
        let seconds =
            if text.trim().eq_ignore_ascii_case("UTC") { Some(0) } else { parse(text.trim()) };
        seconds.map(Self).ok_or_else(|| {
            format!(
                "{text:?} is not a fixed time zone; write UTC or an offset such as +08:00, or leave \
                 time-zone out if the clocks change"
            )
        })
    }
}
