//! Times with no zone, in the nights when the clocks of Paris change.

use super::*;

/// At 01:00 UTC, 03:00 becomes 02:00.
const AUTUMN: (&str, &str) = ("20261025", "2026-10-25T00:00+02:00");
/// At 01:00 UTC, 02:00 becomes 03:00.
const SPRING: (&str, &str) = ("20260329", "2026-03-29T00:00+01:00");

/// Imports a schedule of `hhmm-hhmm=title` items for two channels, whose programmes alternate in
/// the file. Returns the stored rows as `start-stop=title`, in minutes since that night's midnight,
/// and the import's report.
fn import((day, midnight): (&str, &str), schedule: &str) -> (String, String) {
    let listings = schedule.split(' ').flat_map(|entry| {
        let (times, title) = entry.split_once('=').unwrap();
        let (start, stop) = times.split_once('-').unwrap_or((times, ""));
        let stop = if stop.is_empty() { String::new() } else { format!("{day}{stop}") };
        ["a", "b"].map(|channel| listing(channel, &format!("{day}{start}"), &stop, title))
    });
    let portal = Portal::new();
    let guide = format!("<tv>{}</tv>", listings.collect::<String>());
    let report = portal.import_with(guide, &["--timezone", "Europe/Paris"]);
    let shift = (unix(midnight) - MIDNIGHT) / 60;
    let rows = portal.rows().into_iter().map(|row| {
        let parts: Vec<_> = row.split('|').collect();
        let [start, stop] = [1, 2].map(|index| parts[index].parse::<i64>().unwrap() - shift);
        format!("{start}-{stop}={}", parts[3])
    });
    let rows: Vec<_> = rows.collect();
    let (first, second) = rows.split_at(rows.len() / 2);
    assert_eq!(first, second);
    (first.join(" "), report)
}

#[test]
fn the_repeated_hour_follows_the_order_of_the_file() {
    let half_hours = "90-120=a 120-150=b 150-180=c 180-210=d 210-240=e 240-300=f";
    for (schedule, expected) in [
        ("0130-0200=a 0200-0230=b 0230-0200=c 0200-0230=d 0230-0300=e 0300-0400=f", half_hours),
        ("0300-0400=f 0230-0300=e 0200-0230=d 0230-0200=c 0200-0230=b 0130-0200=a", half_hours),
        ("0130=a 0200=b 0230=c 0200=d 0230=e 0300=f", half_hours),
        ("0100-0200=a 0200-0200=b 0200-0300=c", "60-120=a 120-180=b 180-240=c"),
        ("0100=a 0200=a 0200=a 0300=a", "60-120=a 120-180=a 180-240=a 240-300=a"),
        ("0130-0245=a 0245-0215=b 0215-0330=c", "90-165=a 165-195=b 195-270=c"),
        ("0240-0210=a 0250-0300=b", "160-190=a 230-240=b"),
        ("0240-0210=a", "160-190=a"),
        // Duplicates and programmes of zero length do not mean that the clocks went back.
        ("0200-0230=a 0200-0230=a 0230-0300=b", "120-150=a 120-150=a 150-240=b"),
        (
            "0215-0215=a 0215-0245=b 0245-0215=c 0215-0300=d",
            "135-135=a 135-165=b 165-195=c 195-240=d",
        ),
    ] {
        let (rows, report) = import(AUTUMN, schedule);
        assert_eq!(rows, expected, "{schedule}");
        assert_has(&report, "autumn's repeated hour");
    }
}

#[test]
fn the_skipped_hour_keeps_the_order_of_the_file() {
    for (schedule, expected) in [
        ("0130-0230=a 0230-0400=b", "90-150=a 150-180=b"),
        ("0130-0230=a 0230-0315=b 0315-0400=c", "90-120=a 120-135=b 135-180=c"),
        ("0130=a 0230=b 0300=c", "90-120=a 120-120=b 120-180=c"),
    ] {
        let (rows, report) = import(SPRING, schedule);
        assert_eq!(rows, expected, "{schedule}");
        assert_has(&report, "spring's skipped hour: 2");
    }
}
