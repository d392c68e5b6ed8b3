//! The `--rows` flag of `put` and `invalidate`.

use epg_cache_client::Rows;
use jiff::Timestamp;

pub const VALUE_NAME: &str = "TABLE[.COLUMN=VALUE,...][@FROM..TO]";

/// Parses `programme.channel_id=7,8@2026-12-25T18:00Z..2026-12-25T21:00Z`. Either the values or the
/// window may be left out, and so may either end of the window. A backslash makes the next
/// character of a value plain text.
pub fn parse(text: &str) -> Result<Rows, String> {
    let (selection, window) = match split(text, '@')[..] {
        [.., last] if last.len() < text.len() && last.contains("..") => {
            (&text[..text.len() - last.len() - 1], last.split_once(".."))
        }
        _ => (text, None),
    };
    let rows = match selection
        .split_once('=')
        .map(|(names, values)| (names.rsplit_once('.'), values))
    {
        Some((Some((table, column)), values)) => {
            Rows::of(table).matching(column, split(values, ',').into_iter().map(unescape))
        }
        None if window.is_some() => Rows::of(selection),
        _ => return Err("write programme.channel_id=7, say, and add @FROM..TO for a window".into()),
    };
    let Some((from, to)) = window else { return Ok(rows) };
    Ok(rows.during_unix_ms(unix_ms(from, i64::MIN)?, unix_ms(to, i64::MAX)?))
}

/// Splits at each separator that has no backslash before it.
fn split(text: &str, separator: char) -> Vec<&str> {
    let mut is_escaped = false;
    let is_separator = |character| {
        let splits = character == separator && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        splits
    };
    text.split(is_separator).collect()
}

fn unescape(value: &str) -> String {
    Vec::from_iter(value.split(r"\\").map(|part| part.replace('\\', ""))).join(r"\")
}

fn unix_ms(text: &str, if_empty: i64) -> Result<i64, String> {
    if text.is_empty() {
        return Ok(if_empty);
    }
    let time = text.parse().map_or_else(|_| text.parse(), Timestamp::from_second);
    time.map(Timestamp::as_millisecond).map_err(|_| {
        format!("{text:?} is not a time; write Unix seconds, or a time with its zone, as in 2026-12-25T18:00Z")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_a_window_are_read_alone_or_together() {
        let of = |values: &[&str]| Rows::of("tv.programme").matching("channel", values);
        for (text, expected) in [
            ("tv.programme.channel=7,8", of(&["7", "8"])),
            ("tv.programme.channel=BBC.uk@HD", of(&["BBC.uk@HD"])),
            (r"tv.programme.channel=a\,b=c,d\\,e\@1..2", of(&["a,b=c", r"d\", "e@1..2"])),
            (
                "tv.programme.channel=a@b@60..1970-01-01T01:02+01:00",
                of(&["a@b"]).during_unix_ms(60_000, 120_000),
            ),
            ("programme@60..", Rows::of("programme").during_unix_ms(60_000, i64::MAX)),
        ] {
            assert_eq!(parse(text), Ok(expected));
        }
        for text in [
            "programme",
            "channel=7",
            "programme@60",
            "programme@2026-12-25T18:00..",
            "t@1798200000000..",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
