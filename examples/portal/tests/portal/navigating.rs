//! The web page's links, its clock, and the error pages.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use epg_cache_testkit::{Database, Kind, http_get};

use super::*;

/// Nine channels, with a programme each from one to five o'clock on 17 August of a year.
fn guide(year: u32, title: &str) -> String {
    let channels = (1..=9).map(|number| programme(&number.to_string(), "0100", "0500", title));
    format!("<tv>{}</tv>", channels.collect::<String>()).replace("2026", &year.to_string())
}

/// Checks the status and the words of an error page, and returns it.
#[track_caller]
fn error_page(response: String, status: u16, words: &str) -> String {
    assert_has(&response[..12], &status.to_string());
    for part in ["content-type: text/html", "content-security-policy", "<h1>", words] {
        assert_has(&response, part);
    }
    response
}

#[test]
fn the_now_link_shows_the_new_guide_after_another_week_is_imported() {
    let portal = Portal::new();
    portal.import(guide(2006, "Old show"));
    let site = Site::start(&portal);
    let first = site.get("");
    assert!(!first.contains("now="), "{first}");
    let links =
        ["Earlier", "Now", "Later", "Channels", "Another viewer"].map(|text| link(&first, text));

    portal.import(guide(2007, "New show"));
    site.cache.invalidate_all().unwrap();
    for query in &links {
        let page = site.get(&link(&site.get(query), "Now"));
        assert!(page.contains("New show") && page.contains("class=\"live\""), "{query}");
    }
    let stale = site.get(&links[2]);
    assert_has(&stale, "The guide runs from 17 August 2007, 01:00 to 17 August 2007, 05:00.");
    assert_has(&site.get(&link(&stale, "Go there")), "New show");
}

#[test]
fn a_clock_that_the_viewer_gave_is_kept_until_it_is_reset() {
    let portal = Portal::new();
    portal.import(guide(2006, "Show"));
    let site = Site::start(&portal);
    let page = site.get("now=1000000000&viewer=3");
    for text in ["Earlier", "Now", "Later", "Channels"] {
        assert_has(&link(&page, text), "viewer=3&now=1000000000");
    }
    assert_has(&site.get(&link(&page, "Reset it")), "17 August 2006, 03:00, to suit this guide");
}

#[test]
fn all_pages_have_one_clock() {
    let portal = Portal::new();
    let with_tenth = |start: &str, stop: &str| {
        guide(2006, "Show").replace("</tv>", &(listing("10", start, stop, "Tenth") + "</tv>"))
    };
    portal.import(with_tenth("20060901", "20060902"));
    let site = Site::start(&portal);
    for page in ["page=1", "page=2"] {
        assert_has(&site.get(page), "The clock is set to 17 August 2006, 03:00");
    }
    portal.import(with_tenth("20060901", "29000101"));
    site.cache.invalidate_all().unwrap();
    for page in ["page=1", "page=2"] {
        assert!(!site.get(page).contains("The clock is set"), "{page}");
    }
}

#[test]
fn a_programme_that_is_listed_twice_is_drawn_once_with_its_description() {
    let bare = programme("a", "0100", "0200", "Show");
    let described = bare.replace("</title>", "</title><desc>In full</desc>");
    let portal = Portal::new();
    portal.import(format!("<tv>{bare}{described}{bare}</tv>"));
    let page = Site::start(&portal).get(&format!("now={}", MIDNIGHT + 3600));
    assert_eq!(page.matches("<article").count(), 1);
    assert_has(&page, "In full");
}

#[test]
fn a_wrong_address_gets_a_page_that_says_why_and_leads_back() {
    let portal = Portal::new();
    portal.import(guide(2006, "Show"));
    let site = Site::start(&portal);
    for (query, status, words) in [
        ("page=0", 400, "“page” must be a whole number from 1, and not “0”"),
        ("page=", 400, "“page” must be"),
        ("page=1&page=2", 400, "more than once"),
        ("at=%3Cb%3E%ff", 400, "and not “&lt;b&gt;"),
        ("now=99999999999", 400, "“now” must be a time"),
        ("viewer=4294967296", 400, "“viewer” must be"),
        ("page=3", 404, "the guide ends on page 2"),
    ] {
        let page = error_page(site.get(query), status, words);
        assert_has(&site.get(&link(&page, "Back to the guide")), "Show");
    }
    assert_eq!(link(&site.get("page=3&viewer=7"), "The last page"), "page=2&viewer=7");
    assert_eq!(link(&site.get("page=0&viewer=7"), "Back"), "page=1&viewer=7");

    let unknown = error_page(http_get(&site.address, "/a/b&c?page=2"), 404, "“/a/b&amp;c”");
    assert_eq!(link(&unknown, "Back to the guide"), "/");
    let (mut socket, mut response) = (TcpStream::connect(&site.address).unwrap(), String::new());
    socket.write_all(b"POST / HTTP/1.0\r\nContent-Length: 0\r\n\r\n").unwrap();
    socket.read_to_string(&mut response).unwrap();
    assert_has(&error_page(response, 405, "GET and HEAD"), "allow: GET");
}

#[test]
fn a_database_that_is_gone_or_empty_gets_a_page_that_can_be_tried_again() {
    let portal = Portal::new();
    portal.import(guide(2006, "Show"));
    let site = Site::with_flags(&portal, None, &["--trial=no-cache"]);
    let connection = rusqlite::Connection::open(portal.path("guide.db")).unwrap();
    connection.execute_batch("DELETE FROM programme; DELETE FROM channel").unwrap();
    drop(connection);
    error_page(site.get(""), 503, "epg-portal import FILE");

    fs::remove_file(portal.path("guide.db")).unwrap();
    let page = error_page(site.get("page=2"), 503, "The database does not answer");
    assert!(page.contains("retry-after") && !page.contains("guide.db"), "{page}");
    portal.import(guide(2006, "Show"));
    assert_has(&site.get(&link(&page, "Try again")), "<small>09");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_that_is_silent_or_down_gets_the_same_page() {
    let mut postgres = Database::start(Kind::Postgres);
    let portal = Portal::on(postgres.url());
    portal.import(guide(2006, "Show"));
    let site = Site::with_flags(&portal, None, &["--trial=no-cache"]);
    let mut sql = postgres.connect();
    sql.run("BEGIN; LOCK TABLE channel");
    error_page(site.get(""), 503, "The database does not answer");
    sql.run("ROLLBACK");
    assert_has(&site.get(""), "Show");
    postgres.crash();
    error_page(site.get(""), 503, "The database does not answer");
}
