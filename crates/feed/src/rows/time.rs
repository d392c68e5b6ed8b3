//! Reads the value of a time column: Unix seconds, or a date with or without a time of day.

use std::ops::Range;

use epg_cache_cache::Window;
use jiff::{fmt::temporal::Pieces, tz::Offset};

const HOUR_MS: i64 = 3_600_000;
/// A time without a zone may be this far ahead of UTC, or this far behind.
const MAX_AHEAD_MS: i64 = 14 * HOUR_MS;
const MAX_BEHIND_MS: i64 = 12 * HOUR_MS;
/// Beyond this a number is more likely to be in milliseconds, or digits such as 20261225120000.
const MAX_SECONDS: f64 = 1e11;
/// As Unix seconds these would be in 1970. They are more likely a Julian day, or digits such as
/// 20261225.
const DAY_NUMBERS: [Range<f64>; 2] = [2.4e6..2.5e6, 1.9e7..2.2e7];

/// Returns all the time that the value may stand for. `utc_offset` is that of a time without a
/// zone.
pub fn window_of(value: &str, utc_offset: Option<i32>) -> Window {
    let span = match value.trim().parse() {
        Ok(seconds) => unix_seconds(seconds),
        Err(_) => date_and_time(value.trim(), utc_offset),
    };
    span.map_or(Window::ALWAYS, |(first_ms, last_ms)| Window::spanning(first_ms, last_ms))
}

fn unix_seconds(seconds: f64) -> Option<(i64, i64)> {
    let is_plausible =
        seconds.abs() < MAX_SECONDS && !DAY_NUMBERS.iter().any(|range| range.contains(&seconds));
    let ms = (seconds * 1000.0).floor() as i64;
    is_plausible.then_some((ms, ms))
}

fn date_and_time(text: &str, utc_offset: Option<i32>) -> Option<(i64, i64)> {
    let pieces = Pieces::parse(text).ok()?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let as_utc = Offset::UTC.to_timestamp(civil).ok()?.as_second() * 1000;
    let length_ms = if pieces.time().is_some() { 0 } else { 24 * HOUR_MS - 1 };
    let (earliest, latest) = match pieces.to_numeric_offset().map(Offset::seconds).or(utc_offset) {
        Some(offset) => (as_utc - i64::from(offset) * 1000, as_utc - i64::from(offset) * 1000),
        None => (as_utc - MAX_AHEAD_MS, as_utc + MAX_BEHIND_MS),
    };
    Some((earliest, latest + length_ms))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_stands_for_every_instant_that_it_may_mean() {
        let noon = 1_798_200_000_000;
        let hours = |first, last| Window::spanning(noon + first * HOUR_MS, noon + last * HOUR_MS);
        let day = Window::spanning(noon - 12 * HOUR_MS, noon + 12 * HOUR_MS - 1);
        for (value, utc_offset, expected) in [
            ("1798200000", None, hours(0, 0)),
            ("1798200000.5", Some(3600), hours(0, 0)),
            ("2026-12-25T20:00:00+08:00", Some(0), hours(0, 0)),
            ("2026-12-25 12:00:00.25Z", None, hours(0, 0)),
            ("2026-12-25 12:00", None, hours(-14, 12)),
            ("2026-12-25 12:00:00", Some(8 * 3600), hours(-8, -8)),
            ("2026-12-25", Some(0), day),
        ] {
            assert_eq!(window_of(value, utc_offset), expected, "{value}");
        }
        for unclear in [
            "1798200000000",
            "20261225120000 +0800",
            "20261225",
            "2461400.5",
            "infinity",
            "NaN",
            "0000-00-00",
            "",
        ] {
            assert_eq!(window_of(unclear, Some(0)), Window::ALWAYS, "{unclear}");
        }
    }
}
