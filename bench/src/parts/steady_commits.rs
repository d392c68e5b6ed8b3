//! The portal's hit ratio while single programmes keep changing, against what exact invalidation
//! would give.
//!
//! Exact invalidation drops an entry only if its value changes. It is worked out from the same
//! requests and commits.

use std::{
    collections::HashSet,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_testkit::{Database, Kind};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Settings, portal};
use crate::{
    figures::{Figures, Target::AtMost},
    rig::{daemon::Daemon, guide, machine, viewer::Viewer, workload},
};

const PORTAL_CONFIG: &str = include_str!("../../../examples/portal/epg-cache.toml");
const CHANNELS: i64 = 400;
const CHANNELS_PER_PAGE: i64 = 8;
const LOOKUPS_PER_PAGE: usize = 9;
const GUIDE_HOURS: i64 = 7 * 24;
const FIRST_HOUR: i64 = 496_368;
/// Viewers look at three hours that start in the guide's second day.
const VIEWED_HOURS: std::ops::Range<i64> = 24..48;
const WINDOW_HOURS: i64 = 3;
const COMMIT_INTERVAL: Duration = Duration::from_millis(20);
const COMMITS: u32 = 1000;
const PAGES_PER_COMMIT: usize = 10;

/// Each channel has a programme for each hour, which starts at half past.
fn fill_sql() -> String {
    format!(
        "TRUNCATE channel, programme;
        INSERT INTO channel SELECT 'channel-' || id, id, id + 1, 0, 'UTC' FROM generate_series(0, {CHANNELS} - 1) AS id;
        INSERT INTO programme SELECT id, 3600 * hour + 1800, 3600 * hour + 5400, 'A title', ''
        FROM channel, generate_series({FIRST_HOUR}, {FIRST_HOUR} + {GUIDE_HOURS} - 1) AS hour;
        ANALYZE"
    )
}

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let database = Database::start(Kind::Postgres);
    guide::import(&setting.guide.file, &database.url())?;
    database.connect().run(&fill_sql());
    let (by_table, _) = hit_percents(&database, "")?;
    let (by_rows, exact) = hit_percents(&database, PORTAL_CONFIG)?;
    println!(
        "Under steady commits the portal hits {by_rows:.1}% by rows and {by_table:.1}% by table; exact is {exact:.1}%."
    );
    figures.note("steady_commits_hit_percent_by_table", by_table);
    figures.note("steady_commits_hit_percent_by_rows", by_rows);
    figures.note_with_target("steady_commits_points_below_exact", exact - by_rows, AtMost(2.0));
    Ok(())
}

/// Returns the measured hit ratio, and that of exact invalidation.
fn hit_percents(database: &Database, config: &str) -> Result<(f64, f64)> {
    let daemon = Daemon::configured(Some(database), 256, config, &[])?;
    let (_portal, address) = portal::start_portal("100%", database, &daemon)?;
    let (runtime, mut sql) = (machine::runtime()?, database.connect());
    let mut viewer = runtime.block_on(Viewer::connect(address))?;
    let mut request = |(page, hour): (i64, i64)| {
        let at = 3600 * (FIRST_HOUR + hour);
        runtime.block_on(viewer.get(&format!("/?page={}&at={at}&now={at}", page + 1))).map(drop)
    };
    let pages = Vec::from_iter(
        (0..CHANNELS / CHANNELS_PER_PAGE)
            .flat_map(|page| VIEWED_HOURS.map(move |hour| (page, hour))),
    );
    pages.iter().copied().try_for_each(&mut request)?;

    let (mut random, mut popular) = (StdRng::seed_from_u64(1), workload::zipf(pages.len()));
    let (mut changed, mut exact_misses) = (HashSet::new(), 0);
    let (before, start) = (daemon.client.stats()?.total, Instant::now());
    for commit in 1..=COMMITS {
        // Half of the changes are in the hours that viewers look at.
        let hours = if commit % 2 == 0 { VIEWED_HOURS } else { 0..GUIDE_HOURS };
        let (channel, hour) = (random.random_range(0..CHANNELS), random.random_range(hours));
        sql.run(&format!(
            "UPDATE programme SET title = title || '.' WHERE channel_id = 'channel-{channel}' AND start = {}",
            3600 * (FIRST_HOUR + hour) + 1800
        ));
        changed.extend((hour + 1 - WINDOW_HOURS..=hour + 1).map(|from| (channel, from)));
        for (page, from) in popular.by_ref().take(PAGES_PER_COMMIT).map(|index| pages[index]) {
            request((page, from))?;
            let channels = page * CHANNELS_PER_PAGE..(page + 1) * CHANNELS_PER_PAGE;
            exact_misses += channels.filter(|&channel| changed.remove(&(channel, from))).count();
        }
        thread::sleep((COMMIT_INTERVAL * commit).saturating_sub(start.elapsed()));
    }
    let after = daemon.client.stats()?.total;
    let (hits, lookups) =
        (after.hits - before.hits, COMMITS as usize * PAGES_PER_COMMIT * LOOKUPS_PER_PAGE);
    ensure!(hits + after.misses - before.misses == lookups as u64, "the daemon counted {after:?}");
    Ok((100.0 * hits as f64 / lookups as f64, 100.0 - 100.0 * exact_misses as f64 / lookups as f64))
}
