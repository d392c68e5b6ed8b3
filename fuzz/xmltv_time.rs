//! Fuzzes the portal's parser for XMLTV times, and checks two properties:
//!
//! - Every way of writing an instant parses to that instant.
//! - If any text is accepted, its digits match the parsed time, and its zone is absent, a name or a
//!   well-formed offset.

#![no_main]

#[path = "../examples/portal/src/xmltv/time.rs"]
pub mod time;

use std::sync::LazyLock;

use jiff::{
    Timestamp,
    tz::{Offset, TimeZone},
};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const DIGITS: &str = "%Y%m%d%H%M%S";

/// Central Europe, and Lord Howe Island, whose clocks change by half an hour.
static ZONES: LazyLock<[TimeZone; 2]> = LazyLock::new(|| {
    ["CET-1CEST,M3.5.0,M10.5.0/3", "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0"]
        .map(|rules| TimeZone::posix(rules).unwrap())
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = check_spellings(&mut Unstructured::new(bytes));
    for default_zone in [None, Some(&ZONES[0])] {
        check_text(&String::from_utf8_lossy(bytes), default_zone);
    }
});

/// Formats an instant as XMLTV's digits, in the local time of this offset.
fn local_digits(unix: i64, utc_offset: i64) -> String {
    let local = jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0)
        + jiff::SignedDuration::from_secs(unix + utc_offset);
    local.strftime(DIGITS).to_string()
}

fn check_spellings(input: &mut Unstructured<'_>) -> Result<()> {
    let (unix, minutes) =
        (input.int_in_range(0..=4_000_000_000)?, input.int_in_range(-12 * 60..=14 * 60_i64)?);
    let (digits, sign) = (local_digits(unix, 60 * minutes), if minutes < 0 { '-' } else { '+' });
    let (space, colon) = (input.choose(&["", " ", "\t "])?, input.choose(&["", ":"])?);
    let text =
        format!("{digits}{space}{sign}{:02}{colon}{:02}", minutes.abs() / 60, minutes.abs() % 60);
    let zone = input.choose(&*ZONES)?;
    let parsed = time::parse(&text, Some(zone)).unwrap();
    assert_eq!((parsed.unix, parsed.utc_offset), (unix, 60 * minutes), "{text}");

    // Next, a time with no zone near a change of the clocks. A local time that occurs twice must
    // parse to the earlier instant.
    let change = zone.following(Timestamp::from_second(unix).unwrap()).next().unwrap().timestamp();
    let unix = change.as_second() + input.int_in_range(-7200..=7200)?;
    let offset_at =
        |unix| i64::from(Offset::seconds(zone.to_offset(Timestamp::from_second(unix).unwrap())));
    let digits = local_digits(unix, offset_at(unix));
    let instants = [unix - 3600, unix - 1800, unix];
    let first = instants.into_iter().find(|&unix| local_digits(unix, offset_at(unix)) == digits);
    assert_eq!(time::parse(&digits, Some(zone)).map(|time| time.unix), first, "{digits}");
    Ok(())
}

fn check_text(text: &str, default_zone: Option<&TimeZone>) {
    let Some(parsed) = time::parse(text, default_zone) else { return };
    let zone = text.trim().trim_start_matches(|digit: char| digit.is_ascii_digit());
    let digits = format!("{:0<14}", text.trim().strip_suffix(zone).unwrap());
    // The hour 24 and a leap second carry over into the next day or minute, so their digits change.
    if &digits[8..10] != "24" && &digits[12..] != "60" {
        assert_eq!(local_digits(parsed.unix, parsed.utc_offset), digits);
    }
    let zone = zone.trim();
    let Some(offset) = zone.strip_prefix(['+', '-']) else {
        return assert!(zone.bytes().all(|letter| letter.is_ascii_alphabetic()), "{text:?}");
    };
    let (hours, minutes) = offset.split_once(':').unwrap_or_else(|| match offset.len() {
        ..=2 => (offset, "00"),
        length => offset.split_at(length - 2),
    });
    let is_number = |part: &str| part.bytes().all(|digit| digit.is_ascii_digit());
    assert!(
        is_number(hours) && is_number(minutes) && hours.len() <= 2 && minutes.len() == 2,
        "{text:?}"
    );
    let seconds = 3600 * hours.parse::<i64>().unwrap() + 60 * minutes.parse::<i64>().unwrap();
    assert_eq!(
        parsed.utc_offset,
        if zone.starts_with('-') { -seconds } else { seconds },
        "{text:?}"
    );
}
