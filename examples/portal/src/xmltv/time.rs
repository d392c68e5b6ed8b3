//! XMLTV's times: `YYYYMMDDhhmmss`, or a start of that, and perhaps a zone.

use jiff::{
    civil::DateTime,
    tz::{Offset, TimeZone},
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
    pub utc_offset: i64,
}

/// `CST` is both China's and Chicago's, so it is read in `default`, if one was given.
pub fn parse(text: &str, default: Option<&TimeZone>) -> Option<Time> {
    let text = text.trim();
    let (digits, zone) =
        text.split_at(text.find(|it: char| !it.is_ascii_digit()).unwrap_or(text.len()));
    if ![8, 10, 12, 14].contains(&digits.len()) {
        return None;
    }
    // Some guides end a day at 24:00, so the time of day is added and not parsed.
    let digits = format!("{digits:0<14}");
    let part =
        |at: usize, most: i64| digits[at..at + 2].parse::<i64>().ok().filter(|&it| it <= most);
    let seconds = part(8, 24)? * 3600 + part(10, 59)? * 60 + part(12, 60)?;
    let day = DateTime::strptime("%Y%m%d%H", format!("{}00", &digits[..8])).ok()?;
    let local = day.checked_add(jiff::SignedDuration::from_secs(seconds)).ok()?;
    let zone = match zone.trim().to_ascii_uppercase().as_str() {
        "" => default.cloned().unwrap_or(TimeZone::UTC),
        "CST" => default?.clone(),
        zone => TimeZone::fixed(offset(zone)?),
    };
    let time = local.to_zoned_datetime(zone).ok()?;
    Some(Time { unix: time.timestamp().as_second(), utc_offset: time.offset().seconds().into() })
}

fn offset(zone: &str) -> Option<Offset> {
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
            assert_eq!(parse(text, None).map(|it| it.unix), Some(1_786_924_800), "{text}");
        }
        let shanghai = TimeZone::fixed(Offset::constant(8));
        for text in ["20260817080000", "20260817080000 CST", "20260817000000 +0000"] {
            assert_eq!(parse(text, Some(&shanghai)).map(|it| it.unix), Some(1_786_924_800));
        }
    }

    #[test]
    fn what_is_no_certain_time_is_not_guessed() {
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
