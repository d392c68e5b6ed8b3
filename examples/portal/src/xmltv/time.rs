//! Parses XMLTV's times: `YYYYMMDDhhmmss` or a prefix of that, optionally followed by a zone.

use std::fmt;

use jiff::{
    SignedDuration, Timestamp,
    civil::DateTime,
    tz::{AmbiguousOffset, Offset, TimeZone},
};

/// The zone names that XMLTV's own tools write, in hours east of UTC.
const ZONES: [(&[&str], i8); 12] = [
    (&["Z", "UT", "UTC", "GMT", "WET"], 0),
    (&["BST", "CET", "MET", "MEZ", "WEST"], 1),
    (&["CEST", "MEST", "MESZ", "EET"], 2),
    (&["EEST", "MSK"], 3),
    (&["HKT"], 8),
    (&["JST"], 9),
    (&["AEST"], 10),
    (&["EDT"], -4),
    (&["EST", "CDT"], -5),
    (&["MDT"], -6),
    (&["MST", "PDT"], -7),
    (&["PST"], -8),
];

#[derive(Clone, Copy)]
pub struct Time {
    pub unix: i64,
    /// The offset that turns `unix` into the time as it is written, in seconds.
    pub utc_offset: i64,
    pub has_zone: bool,
    pub ambiguity: Option<Ambiguity>,
}

/// How a change of the clocks makes a local time ambiguous. [`parse`] reads such a time with the
/// offset from before the change, and `clock_changes` may correct that later.
#[derive(Clone, Copy)]
pub enum Ambiguity {
    /// The clocks go back at `change`, and show this time again at `again`.
    Repeated { change: i64, again: i64 },
    /// The clocks go forward at `change`, and never show this time.
    Skipped { change: i64 },
}

impl Time {
    /// The later of the instants that this time may mean.
    pub fn latest(self) -> i64 {
        match self.ambiguity {
            Some(Ambiguity::Repeated { again, .. }) => again,
            _ => self.unix,
        }
    }
}

/// Formats the time as the digits that an XMLTV file would have, without the zone.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Timestamp::from_second(self.unix + self.utc_offset) {
            Ok(local) => write!(f, "{}", local.strftime("%Y%m%d%H%M%S")),
            Err(_) => write!(f, "Unix time {}", self.unix),
        }
    }
}

/// A time with no zone is read in `default_zone`, or else in UTC. `CST` may mean China or Chicago,
/// so it is read in `default_zone` too, and is rejected if there is none.
pub fn parse(text: &str, default_zone: Option<&TimeZone>) -> Option<Time> {
    let text = text.trim();
    let (digits, zone) =
        text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    if ![8, 10, 12, 14].contains(&digits.len()) {
        return None;
    }
    // Some guides end a day at 24:00, which the date parser rejects. So the time of day is added to
    // the date as a duration.
    let digits = format!("{digits:0<14}");
    let part =
        |at: usize, max: i64| digits[at..at + 2].parse::<i64>().ok().filter(|&part| part <= max);
    let seconds = part(8, 24)? * 3600 + part(10, 59)? * 60 + part(12, 60)?;
    let day = DateTime::strptime("%Y%m%d%H", format!("{}00", &digits[..8])).ok()?;
    let local = day.checked_add(SignedDuration::from_secs(seconds)).ok()?;
    let has_zone = !zone.trim().is_empty();
    let zone = match zone.trim().to_ascii_uppercase().as_str() {
        "" => default_zone.cloned().unwrap_or(TimeZone::UTC),
        "CST" => default_zone?.clone(),
        zone => TimeZone::fixed(parse_offset(zone)?),
    };
    let instant = |offset: Offset| offset.to_timestamp(local).ok();
    let change_after = |start| Some(zone.following(start).next()?.timestamp().as_second());
    let (offset, ambiguity) = match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => (offset, None),
        AmbiguousOffset::Fold { before, after } => {
            let (change, again) = (change_after(instant(before)?)?, instant(after)?.as_second());
            (before, Some(Ambiguity::Repeated { change, again }))
        }
        AmbiguousOffset::Gap { before, after } => {
            (before, Some(Ambiguity::Skipped { change: change_after(instant(after)?)? }))
        }
    };
    let (unix, utc_offset) = (instant(offset)?.as_second(), offset.seconds().into());
    Some(Time { unix, utc_offset, has_zone, ambiguity })
}

fn parse_offset(zone: &str) -> Option<Offset> {
    if let Some((_, hours)) = ZONES.iter().find(|(names, _)| names.contains(&zone)) {
        return Offset::from_hours(*hours).ok();
    }
    let (sign, digits) = match zone.split_at_checked(1)? {
        ("+", digits) => (1, digits),
        ("-", digits) => (-1, digits),
        _ => return None,
    };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() <= 2 => (digits, "00"),
        None => digits.split_at_checked(digits.len() - 2)?,
    };
    let number = |part: &str, fewest_digits| {
        let is_plain = part.bytes().all(|digit| digit.is_ascii_digit());
        part.parse::<i32>().ok().filter(|_| is_plain && (fewest_digits..=2).contains(&part.len()))
    };
    let (hours, minutes) = (number(hours, 1)?, number(minutes, 2)?);
    Offset::from_seconds(sign * (hours * 60 + minutes) * 60).ok().filter(|_| minutes < 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_instant_reads_the_same() {
        for text in [
            "20260817000000",
            "202608170000",
            "20260817",
            "20260816240000 Z",
            "20260817080000 +0800",
            "20260817053000+05:30",
            "202608162030 -0330",
            "20260817010000 BST",
        ] {
            assert_eq!(parse(text, None).map(|time| time.unix), Some(1_786_924_800), "{text}");
        }
        let shanghai = TimeZone::fixed(Offset::constant(8));
        for text in ["20260817080000", "20260817080000 CST", "20260817000000 +0000"] {
            assert_eq!(parse(text, Some(&shanghai)).map(|time| time.unix), Some(1_786_924_800));
        }
    }

    #[test]
    fn an_invalid_or_ambiguous_time_is_rejected() {
        for text in [
            "",
            "2026",
            "20260230120000",
            "20260817250000",
            "20260817 CST",
            "20260817 +0875",
            "20260817 -03:2",
            "20260817 ++8",
            "20260817 é",
        ] {
            assert!(parse(text, None).is_none(), "{text}");
        }
    }
}
