//! The portal on PostgreSQL at several hit ratios, as in Tables 3 and 4 of the paper that first
//! described an EPG cache.
//!
//! The database runs on one core. The portal, the daemon and the viewers share the other, because
//! waking a viewer on another core can take longer than serving a web page, and would bring every
//! ratio closer to 1.

use std::{
    cell::RefCell,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Stats, Usage};
use epg_cache_testkit::{Database, Kind, Process, wait_for};
use futures_util::future::{join_all, try_join_all};

use super::Settings;
use crate::{
    figures::{Figures, Samples, Target::AtMost, table, take_turns},
    rig::{
        daemon::Daemon,
        guide,
        machine::{self, Core, TURN},
        viewer::Viewer,
        workload,
    },
};

/// The portal's `--trial` modes, each with the paper's figures for both numbers of viewers. Modes
/// that are compared with each other are adjacent, so that their turns are close in time.
const MODES: [(&str, [&str; 2]); 8] = [
    ("in-memory", ["", ""]),
    ("99%", ["5.9 / 57 / 0", "6.5 / 2326 / 0"]),
    ("no-cache", ["45.9 / 96 / 0", "44.3 / 17935 / 165"]),
    ("0%", ["51.5 / 205 / 0", "48.6 / 14724 / 148"]),
    ("25%", ["39.9 / 87 / 0", "43.0 / 12409 / 0"]),
    ("50%", ["27.6 / 101 / 0", "29.1 / 9212 / 0"]),
    ("75%", ["16.6 / 100 / 0", "17.7 / 6635 / 0"]),
    ("99%-scattered", ["", ""]),
];
const VIEWERS: [usize; 2] = [1, 100];
const PAGES: usize = 400;
/// The forced misses fill the cache, but so slowly that no web page's entries are evicted between
/// two reads of it.
const MEMORY_MIB: usize = 256;

/// A request's path, and the HTML that it must return.
pub type Page = (String, Vec<u8>);

#[derive(Debug, Default, Clone, Copy)]
pub struct Tally {
    pub pages: u32,
    pub failed: u32,
    waited: Duration,
    pub longest: Duration,
    hits: u64,
    misses: u64,
    stored: u64,
}

impl Tally {
    fn hit_percent(&self) -> f64 {
        100.0 * self.hits as f64 / (self.hits + self.misses) as f64
    }

    /// Checks that the mode had its intended hit ratio, and that every miss was stored. Comparing
    /// the HTML is not enough: with the cache down the portal would serve the same pages, and its
    /// misses would have no overhead.
    fn check(&self, mode: &str) -> Result<()> {
        let Some((percent, _)) = mode.split_once('%') else {
            ensure!(self.hits + self.misses == 0, "{mode} used the cache");
            return Ok(());
        };
        let (share, pages) = (percent.parse::<f64>()? / 100.0, f64::from(self.pages));
        let tolerance = 500.0 * (share * (1.0 - share) / pages).sqrt();
        let is_expected_ratio = (self.hit_percent() - 100.0 * share).abs() <= tolerance;
        ensure!(is_expected_ratio && self.stored == self.misses, "{mode} came to {self:?}");
        Ok(())
    }
}

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Other)?;
    let database = Database::start_with(Kind::Postgres, &["--max_connections=200"]);
    guide::import(&setting.guide.file, &database.url())?;
    machine::pin(Core::Main)?;
    let daemon = Daemon::following(&database, MEMORY_MIB, &[])?;
    let portals = MODES.iter().map(|(mode, _)| start_portal(mode, &database, &daemon));
    let portals = portals.collect::<Result<Vec<_>>>()?;

    let (runtime, requests) = (machine::runtime()?, requests(&database)?);
    let pages = runtime.block_on(warm_up(requests, &portals))?;
    // Let the last puts of the warm-up finish.
    thread::sleep(TURN);
    for (column, count) in VIEWERS.into_iter().enumerate() {
        let connect_viewers = |(_, address): &(_, String)| {
            try_join_all((0..count).map(|_| Viewer::connect(address.clone())))
        };
        let mut viewers_by_mode =
            runtime.block_on(try_join_all(portals.iter().map(connect_viewers)))?;
        // Short turns even out a noisy machine, but with many viewers a turn must last well beyond
        // their first responses.
        let turn_divisor = if count == 1 { 3 } else { 1 };
        let mut tallies = [Tally::default(); MODES.len()];
        let times: [_; MODES.len()] =
            take_turns(2 * setting.rounds * turn_divisor as usize, |mode| {
                let (tally, before) = (&mut tallies[mode], daemon.client.stats()?.total);
                let time = runtime.block_on(browse(
                    &mut viewers_by_mode[mode],
                    &pages,
                    3 * TURN / 2 / turn_divisor,
                    tally,
                ));
                let after = settled_usage(&daemon, &before)?;
                tally.stored += (after.entries + after.evicted) - (before.entries + before.evicted);
                tally.hits += after.hits - before.hits;
                tally.misses += after.misses - before.misses;
                Ok(time)
            })?;
        tallies.iter().zip(MODES).try_for_each(|(tally, (mode, _))| tally.check(mode))?;
        report(count, &times, &tallies, MODES.map(|(_, paper)| paper[column]), figures);
    }
    Ok(())
}

/// Waits until each miss since `before` has had its put, and returns the daemon's counters. The
/// portals respond without waiting for their puts.
fn settled_usage(daemon: &Daemon, before: &Usage) -> Result<Usage> {
    let is_settled =
        |stats: &Stats| stats.total.puts - before.puts >= stats.total.misses - before.misses;
    let stats =
        || Some(daemon.client.stats()).filter(|result| result.as_ref().map_or(true, is_settled));
    Ok(wait_for("a put for each miss", stats)?.total)
}

pub fn start_portal(mode: &str, database: &Database, daemon: &Daemon) -> Result<(Process, String)> {
    let mut process = Process::spawn(
        machine::program("epg-portal")?
            .args(["serve", "--listen=127.0.0.1:0", "--trial", mode])
            .args(["--server", &daemon.unix, "--database", &database.url()]),
    );
    let address = process.wait_for_line("listening on http://");
    Ok((process, address))
}

/// The paths to request: every page of channels, at each hour from the middle of the guide onwards.
pub fn requests(database: &Database) -> Result<Vec<String>> {
    let mut sql = database.connect();
    let pages: usize = sql.read("SELECT (count(*) + 7) / 8 FROM channel").parse()?;
    let middle = "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY start) FROM programme";
    let now: usize = sql.read(middle).parse()?;
    let request = |index: usize| {
        let (page, hour) = (index % pages + 1, index / pages % 24);
        format!("/?page={page}&at={}&now={now}&viewer={index}", now + hour * 3600)
    };
    Ok((0..PAGES).map(request).collect())
}

/// Sends every request to every portal, and checks that they all return the same HTML.
pub async fn warm_up(requests: Vec<String>, portals: &[(Process, String)]) -> Result<Vec<Page>> {
    let mut pages = Vec::new();
    let mut viewers =
        try_join_all(portals.iter().map(|(_, address)| Viewer::connect(address.clone()))).await?;
    for request in requests {
        let drawn = try_join_all(viewers.iter_mut().map(|viewer| viewer.get(&request))).await?;
        ensure!(drawn.iter().all(|page| *page == drawn[0]), "the portals differ on {request}");
        let page = drawn[0].to_vec();
        pages.push((request, page));
    }
    Ok(pages)
}

/// Has each viewer request one web page after another, until the turn ends or its request fails.
/// Returns the turn's length in milliseconds divided by the pages served, which is what the paper
/// calls the mean.
pub async fn browse(
    viewers: &mut [Viewer],
    pages: &[Page],
    turn: Duration,
    tally: &mut Tally,
) -> f64 {
    let (start, before) = (Instant::now(), tally.pages);
    let shared = RefCell::new((workload::zipf(pages.len()), tally));
    let keep_requesting = async |viewer: &mut Viewer| {
        while start.elapsed() < turn {
            let (request, page) = &pages[shared.borrow_mut().0.next().unwrap_or_default()];
            let asked = Instant::now();
            let is_right = viewer.get(request).await.is_ok_and(|body| body == page);
            let (waited, tally) = (asked.elapsed(), &mut shared.borrow_mut().1);
            if !is_right {
                return tally.failed += 1;
            }
            tally.pages += 1;
            tally.waited += waited;
            tally.longest = tally.longest.max(waited);
        }
    };
    join_all(viewers.iter_mut().map(keep_requesting)).await;
    start.elapsed().as_secs_f64() * 1e3 / f64::from(shared.borrow().1.pages - before)
}

fn report(
    viewers: usize,
    times: &[Samples; MODES.len()],
    tallies: &[Tally],
    paper: [&str; MODES.len()],
    figures: &mut Figures,
) {
    let mode_index =
        |name: &str| MODES.iter().position(|(mode, _)| *mode == name).expect("one of the modes");
    let [in_memory, at_99, no_cache, at_0, scattered] =
        ["in-memory", "99%", "no-cache", "0%", "99%-scattered"]
            .map(|name| &times[mode_index(name)]);
    let ideal = in_memory.0.iter().zip(&no_cache.0).map(|(hit, miss)| 0.99 * hit + 0.01 * miss);
    let ideal = Samples(ideal.collect());
    let suffix = if viewers == 1 { String::new() } else { format!("_at_{viewers}") };
    let mut note_at_most = |name, figure, bound| {
        figures.note_with_target(&format!("{name}{suffix}"), figure, AtMost(bound))
    };
    note_at_most("page_99_vs_ideal", at_99.ratio_to(&ideal), 1.15);
    note_at_most("page_0_vs_no_cache", at_0.ratio_to(no_cache), 1.10);
    note_at_most("pages_failed", tallies.iter().map(|tally| f64::from(tally.failed)).sum(), 0.0);
    let scattered = scattered.ratio_to(&ideal);
    figures.note(format!("page_99_scattered_vs_ideal{suffix}"), scattered);

    let shown = ["in-memory", "99%", "99%-scattered", "75%", "50%", "25%", "0%", "no-cache"];
    let rows = shown.map(mode_index).map(|mode| {
        let (tally, name) = (tallies[mode], MODES[mode].0.replace('%', "").replace('-', "_"));
        let [waited, longest] =
            [tally.waited / tally.pages.max(1), tally.longest].map(|time| time.as_secs_f64() * 1e3);
        figures.note(format!("page_ms_{name}{suffix}"), times[mode].median());
        figures.note(format!("page_longest_ms_{name}{suffix}"), longest);
        [
            MODES[mode].0.into(),
            if tally.misses == 0 { String::new() } else { format!("{:.1}%", tally.hit_percent()) },
            format!("{:.3}", times[mode]),
            format!("{waited:.2}"),
            format!("{longest:.1}"),
            tally.failed.to_string(),
            paper[mode].into(),
        ]
    });
    let title = format!("{viewers} at a time");
    let head = [
        &title,
        "hits",
        "ms a page",
        "mean wait",
        "longest",
        "failed",
        "paper: mean / longest / failed",
    ];
    println!("{}", table(head, rows));
    println!(" With its misses scattered, a page at 99% takes {scattered:.2} of the ideal.\n");
}
