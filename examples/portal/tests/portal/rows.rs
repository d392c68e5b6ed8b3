//! With the portal's config file, a change or an import drops only the entries that it concerns.

use epg_cache::config::Options;
use epg_cache_feed::hook::Editor;
use epg_cache_testkit::{Database, Kind, Sql, wait_until};

use super::*;

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/epg-cache.toml");

fn options_for(url: &str) -> Options {
    let options = Options { database: Some(url.parse().unwrap()), ..Options::default() };
    options.with_file(CONFIG.as_ref()).unwrap()
}

/// Returns the SQL of `hook install`, and runs it if asked to.
pub fn install_hook(url: &str, applies: bool) -> String {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let database = options_for(url).database().unwrap().unwrap();
        let mut editor = Editor::open(&database).await.unwrap().unwrap();
        let plan = editor.install(&[]).await.unwrap();
        if applies {
            editor.apply(&plan).await.unwrap();
        }
        plan.sql
    })
}

/// Sixty channels, each with a programme for every hour until 23:00.
fn guide() -> String {
    let hour = |channel: u32, hour: u32| {
        programme(
            &format!("c{channel}"),
            &format!("{hour:02}00"),
            &format!("{:02}00", hour + 1),
            "first",
        )
    };
    let channels = (1..=60).flat_map(|channel| (0..23).map(move |start| hour(channel, start)));
    format!("<tv>{}</tv>", channels.collect::<String>())
}

fn a_change_reloads_only_what_it_concerns(portal: &Portal, url: &str) {
    let (site, uncached) = (
        Site::with_options(portal, options_for(url), &[]),
        Site::with_flags(portal, None, &["--trial=no-cache"]),
    );
    let mut sql = Sql::connect(url).unwrap();
    let at = |hour: i64| MIDNIGHT + 3600 * hour;
    let retitle = |channel, hour| {
        format!(
            "UPDATE programme SET title = 'second' WHERE channel_id = '{channel}' AND start = {}",
            at(hour)
        )
    };
    // The guide is old, so the portal sets its clock by the first page's channels.
    let query = format!("page=2&at={}", at(10));
    for (write, expected_misses) in [
        ("SELECT 1 WHERE false".into(), 9),
        (retitle("c9", 11), 1),
        (retitle("c9", 16), 0),
        (retitle("c1", 11), 0),
        (
            format!(
                "DELETE FROM programme WHERE channel_id IN ('c1', 'c2', 'c3', 'c4', 'c5') AND start > {}",
                at(3)
            ),
            1,
        ),
        (
            format!(
                "DELETE FROM programme WHERE channel_id IN ('c1', 'c2', 'c3', 'c4', 'c5') AND start > {}",
                at(1)
            ),
            1,
        ),
        (format!("INSERT INTO programme VALUES ('c60', {}, {}, '', '')", at(-9), at(-8)), 1),
    ] {
        sql.run(&write);
        site.cache.sync().unwrap();
        let before = site.cache.stats().unwrap().total;
        let body = |site: &Site| site.get(&query).split_once("\r\n\r\n").unwrap().1.to_owned();
        assert_eq!(body(&site), body(&uncached), "{write}");
        let after = site.usage_after_puts(before.puts + expected_misses);
        assert_eq!(after.misses - before.misses, expected_misses, "{write}");
    }
}

fn an_import_reloads_only_what_it_changed(portal: &Portal, url: &str) {
    let (site, uncached) = (
        Site::with_options(portal, options_for(url), &[]),
        Site::with_flags(portal, None, &["--trial=no-cache"]),
    );
    let stats = || site.cache.stats().unwrap();
    let query = format!("page=2&at={}", MIDNIGHT + 3600 * 10);
    let view = |expected_misses| {
        let before = stats().total;
        let body = |site: &Site| site.get(&query).split_once("\r\n\r\n").unwrap().1.to_owned();
        assert_eq!(body(&site), body(&uncached));
        let after = site.usage_after_puts(before.puts + expected_misses);
        assert_eq!(after.misses - before.misses, expected_misses);
        // An entry can be kept only if a heartbeat has followed its put.
        site.cache.sync().unwrap();
    };
    wait_until("the first scan of both tables", || stats().feeds[0].scans >= 2);
    view(9);

    let [first, second] = ["first", "second"].map(|title| programme("c9", "1100", "1200", title));
    for (guide, changed) in [(guide(), 0), (guide().replace(&first, &second), 1)] {
        let before = stats().total.revalidated;
        portal.import(guide);
        wait_until("the entries to be kept", || stats().total.revalidated >= before + 9 - changed);
        view(changed);
    }
}

#[test]
fn on_sqlite_an_import_reloads_only_what_it_changed() {
    let portal = Portal::new();
    portal.import(guide());
    let url = format!("sqlite:{}", portal.path("guide.db").display());
    an_import_reloads_only_what_it_changed(&portal, &url);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres_an_import_reloads_only_what_it_changed() {
    let postgres = Database::start(Kind::Postgres);
    let portal = Portal::on(postgres.url());
    portal.import(guide());
    install_hook(&postgres.url(), true);
    an_import_reloads_only_what_it_changed(&portal, &postgres.url());
}

#[test]
fn on_sqlite_the_import_installs_the_hook_that_the_command_would() {
    let portal = Portal::new();
    portal.import(guide());
    let url = format!("sqlite:{}", portal.path("guide.db").display());
    let embedded = include_str!("../../src/database/sqlite_hook.sql");
    assert_eq!(install_hook(&url, false), format!("BEGIN IMMEDIATE;\n{embedded}COMMIT;\n"));
    a_change_reloads_only_what_it_concerns(&portal, &url);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres_a_change_reloads_only_what_it_concerns() {
    let postgres = Database::start(Kind::Postgres);
    let portal = Portal::on(postgres.url());
    portal.import(guide());
    install_hook(&postgres.url(), true);
    a_change_reloads_only_what_it_concerns(&portal, &postgres.url());
}
