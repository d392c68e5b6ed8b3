//! The time zone of the web page: a name from the tz database, or a fixed offset.

use jiff::{Timestamp, fmt::temporal::DateTimeParser, tz::TimeZone};

pub fn parse(text: &str) -> Result<TimeZone, &'static str> {
    let zone = if text.starts_with(['+', '-']) {
        DateTimeParser::new().parse_time_zone(text)
    } else {
        TimeZone::get(text)
    };
    zone.map_err(|_| {
        "it must be a zone in this machine's tz database, such as Europe/Paris, \
        or an offset such as +02:00"
    })
}

/// The zone's name or offset, in the form that [`parse`] reads.
pub fn name(zone: &TimeZone) -> String {
    zone.iana_name().map_or_else(|| offset_text(offset_at(zone, 0)), str::to_owned)
}

/// The zone's offset at a Unix time, in seconds east of UTC.
pub fn offset_at(zone: &TimeZone, unix: i64) -> i64 {
    Timestamp::from_second(unix).map_or(0, |instant| zone.to_offset(instant).seconds().into())
}

/// Formats an offset like `+05:30`.
pub fn offset_text(seconds: i64) -> String {
    let (sign, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 60);
    format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60)
}

/// Describes a zone for the user: its offsets at two instants, and its name if that is a place.
pub fn describe(zone: &TimeZone, first: i64, last: i64) -> String {
    let [before, after] = [first, last].map(|unix| offset_at(zone, unix));
    let mut text = format!("UTC{}", offset_text(before));
    if after != before {
        text += &format!(" and then UTC{}", offset_text(after));
    }
    match zone.iana_name().filter(|name| !name.ends_with("UTC")) {
        Some(name) => format!("{text}, as in {name}"),
        None => text,
    }
}
