//! The grid page, through the cache.

use epg_cache_testkit::{Database, Kind, Process, wait_until};

use super::*;

const MARKUP: &str = "&lt;img src=x onerror=alert(1)&gt;&quot;&apos;";

/// Nine channels, each with a programme from one to two o'clock and one from two to three.
fn guide(title: &str) -> String {
    let channel = |number: u32| {
        let id = format!("{title}{number}");
        programme(&id, "0100", "0200", title) + &programme(&id, "0200", "0300", "next")
    };
    format!("<tv>{}</tv>", (1..=9).map(channel).collect::<String>())
}

fn at_minute(minute: i64) -> String {
    format!("at={}&now={}", MIDNIGHT + 3600, MIDNIGHT + 60 * minute)
}

fn greyed(page: &str) -> Vec<bool> {
    page.split("<article").skip(1).map(|cell| cell.starts_with(" class=\"grey")).collect()
}

fn serves_nine_queries_through_the_cache(portal: &Portal) {
    portal.import(guide("旧"));
    let mut site = Site::start(portal);
    let page = site.get(&at_minute(90));
    let expected: Vec<_> = (1..=8).flat_map(|channel| [channel == 5, true]).collect();
    assert_eq!(greyed(&page), expected);

    site.usage_after_puts(9);

    // The same rows, drawn for another viewer at another time.
    let expected: Vec<_> = (1..=8).flat_map(|channel| [channel == 4; 2]).collect();
    assert_eq!(greyed(&site.get(&format!("{}&viewer=1", at_minute(120)))), expected);
    let total = site.cache.stats().unwrap().total;
    assert_eq!((total.misses, total.puts, total.direct_hits), (9, 9, 9));
    assert_eq!(greyed(&site.get(&format!("{}&page=2", at_minute(90)))).len(), 2);

    portal.import(guide("新"));
    site.cache.invalidate_all().unwrap();
    let is_new = |page: String| page.contains("新") && !page.contains("旧");
    assert!(is_new(site.get(&at_minute(90))));
    site.daemon = None;
    assert!(is_new(site.get(&at_minute(90))));
}

#[test]
fn every_trial_mode_draws_the_same_page_and_has_the_expected_hits_and_misses() {
    let portal = Portal::new();
    portal.import(guide("节目"));
    let page = |site: &Site| site.get(&at_minute(90)).split_once("\r\n\r\n").unwrap().1.to_owned();
    let usual = page(&Site::start(&portal));
    for (mode, misses, hits) in [
        ("no-cache", 0, 0),
        ("in-memory", 0, 0),
        ("0%", 18, 0),
        ("0%-scattered", 18, 0),
        ("100%", 9, 9),
    ] {
        let site = Site::with_flags(&portal, None, &["--trial", mode]);
        assert_eq!([page(&site), page(&site)], [&*usual; 2], "{mode}");
        let usage = site.usage_after_puts(misses);
        assert_eq!((usage.misses, usage.hits), (misses, hits), "{mode}");
    }
    for mode in ["101%", "75", "%", "75%-", ""] {
        let refusal = portal.command("serve").args(["--trial", mode]).output().unwrap();
        assert!(String::from_utf8_lossy(&refusal.stderr).contains("such as 75%"), "{mode}");
    }
}

#[test]
fn a_page_on_sqlite_runs_nine_queries_through_the_cache() {
    serves_nine_queries_through_the_cache(&Portal::new());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_page_on_postgres_runs_nine_queries_through_the_cache() {
    let postgres = Database::start(Kind::Postgres);
    let portal = Portal::on(postgres.url());
    assert!(Site::start(&portal).get("").contains("made-up programme"));
    serves_nine_queries_through_the_cache(&portal);
}

fn shows_a_new_import_by_itself(portal: &Portal, url: &str) {
    let site = Site::following(portal, Some(url));
    for (title, next) in [("旧", "新"), ("新", "又")] {
        wait_until("a page from the cache", || {
            let hits = || site.cache.stats().unwrap().total.direct_hits;
            let before = hits();
            site.get(&at_minute(90)).contains(title) && hits() == before + 9
        });
        portal.import(guide(next));
    }
    wait_until("the last import", || site.get(&at_minute(90)).contains("又"));
}

#[test]
fn a_new_import_into_sqlite_shows_with_no_further_command() {
    let portal = Portal::new();
    portal.import(guide("旧"));
    shows_a_new_import_by_itself(&portal, &format!("sqlite:{}", portal.path("guide.db").display()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_import_into_postgres_shows_with_no_further_command() {
    let postgres = Database::start(Kind::Postgres);
    let portal = Portal::on(postgres.url());
    portal.import(guide("旧"));
    rows::install_hook(&postgres.url(), true);
    shows_a_new_import_by_itself(&portal, &postgres.url());
}

#[test]
fn the_portal_makes_up_a_missing_guide_and_sets_its_clock_for_an_old_one() {
    let portal = Portal::new();
    let page = Site::start(&portal).get("");
    assert!(page.contains("made-up programme") && page.contains("class=\"live\""));
    assert!(!page.contains("The clock is set"));

    portal.import(guide("old").replace("2026", "2006"));
    let site = Site::start(&portal);
    assert!(site.get("").contains("The clock is set to 17 August 2006, 02:00"));
    for query in
        ["page=0", "page=x", "at=9223372036854775807", "now=-9223372036854775808", "viewer=-1"]
    {
        assert!(site.get(query).starts_with("HTTP/1.0 400"), "{query}");
    }
    assert!(site.get("page=4294967295&viewer=4294967295").contains("no channels"));
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_shows_guide_text_as_text() {
    let portal = Portal::new();
    portal.import(guide(MARKUP));
    let site = Site::start(&portal);
    let mut browser = Command::new("chromium");
    browser.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
    ]);
    browser.args(["--disable-component-update", "--no-first-run", "--dump-dom"]);
    browser.arg(format!("--user-data-dir={}", portal.path("browser").display()));
    let mut browser =
        Process::spawn(browser.arg(format!("http://{}/?{}", site.address, at_minute(90))));
    assert!(browser.wait().success());
    let document = browser.log();
    assert_eq!(
        document.matches("<b dir=\"auto\">&lt;img src=x onerror=alert(1)&gt;\"'").count(),
        16
    );
    assert_eq!(document.matches("<article").count(), 16);
}
