//! The web page shows the whole guide in one time zone, and follows that zone's clock changes.

use jiff::{Timestamp, tz::TimeZone};

use super::*;

/// Two days of hourly programmes from `first` on, with the offsets that `zone` has.
fn hourly_programmes(channel: &str, first: &str, zone: &str) -> String {
    let zone = TimeZone::get(zone).unwrap();
    let time = |hour: i64| {
        let instant = Timestamp::from_second(unix(first) + 3600 * hour).unwrap();
        instant.to_zoned_datetime(zone.clone()).strftime("%Y%m%d%H%M%S %z").to_string()
    };
    (0..48).map(|hour| listing(channel, &time(hour), &time(hour + 1), "x")).collect()
}

/// A two-day guide during which Europe's summer time ends, at 01:00 UTC on 25 October.
fn autumn(zone: &str) -> String {
    format!("<tv>{}</tv>", hourly_programmes("a", "2026-10-24T00:00Z", zone))
}

fn first_label(site: &Site, page: u32, time: &str) -> String {
    axis(&site.get(&format!("page={page}&at={}", unix(time))))[0].to_owned()
}

#[track_caller]
fn assert_follows_paris(site: &Site) {
    assert_eq!(first_label(site, 1, "2026-10-24T12:00Z"), "14:00");
    assert_eq!(first_label(site, 1, "2026-10-25T12:00Z"), "13:00");
    let night = site.get(&format!("at={}", unix("2026-10-25T00:00Z")));
    assert_eq!(axis(&night), ["02:00", "02:30", "02:00", "02:30", "03:00", "03:30"]);
    assert_has(&night, "Times are UTC+02:00 and then UTC+01:00, as in Europe/Paris.");
    assert_has(&night, "<small>03:00–04:00</small>");
}

#[test]
fn the_zone_is_inferred_from_offsets_that_change() {
    let portal = Portal::new();
    assert_has(&portal.import(autumn("Europe/Berlin")), "UTC+02:00 and then UTC+01:00");
    assert_follows_paris(&Site::start(&portal));

    for (zone, first, second_noon, label) in [
        ("Europe/London", "2026-03-28T00:00Z", "2026-03-29T12:00Z", "13:00"),
        ("America/Toronto", "2026-10-31T00:00Z", "2026-11-01T12:00Z", "07:00"),
        ("America/St_Johns", "2026-10-31T00:00Z", "2026-11-01T12:30Z", "09:00"),
    ] {
        portal.import(format!("<tv>{}</tv>", hourly_programmes("a", first, zone)));
        assert_eq!(first_label(&Site::start(&portal), 1, second_noon), label, "{zone}");
    }
}

#[test]
fn the_option_of_import_or_of_serve_sets_the_zone() {
    let portal = Portal::new();
    portal.import_with(autumn("UTC"), &["--timezone", "Europe/Paris"]);
    assert_follows_paris(&Site::start(&portal));

    portal.import_with(autumn("UTC"), &["--timezone", "-03:30"]);
    assert_eq!(first_label(&Site::start(&portal), 1, "2026-10-24T12:30Z"), "09:00");
    assert_follows_paris(&Site::with_flags(&portal, None, &["--timezone", "Europe/Paris"]));

    let refusal = portal.try_import(autumn("UTC"), &["--timezone", "Paris"]);
    assert_has(&String::from_utf8_lossy(&refusal.stderr), "such as Europe/Paris");
}

#[test]
fn the_zone_of_the_machine_is_used_only_if_the_guide_starts_in_it() {
    let portal = Portal { machine_zone: "Europe/Paris", ..Portal::new() };
    portal.import(autumn("Etc/GMT-2"));
    assert_follows_paris(&Site::start(&portal));
    portal.import(autumn("Asia/Shanghai"));
    assert_eq!(first_label(&Site::start(&portal), 1, "2026-10-25T12:00Z"), "20:00");
}

#[test]
fn all_pages_take_the_most_common_offset_and_utc_counts_least() {
    let zones = [&["Asia/Kolkata"][..], &["UTC"; 7], &["Asia/Tokyo"; 3]].concat();
    let channels = zones.iter().zip(1..).map(|(zone, number): (_, u32)| {
        hourly_programmes(&number.to_string(), "2026-08-17T00:00Z", zone)
    });
    let portal = Portal::new();
    portal.import(format!("<tv>{}</tv>", channels.collect::<String>()));
    let site = Site::start(&portal);
    assert_eq!([1, 2].map(|page| first_label(&site, page, "2026-08-17T03:00Z")), ["12:00"; 2]);
}
