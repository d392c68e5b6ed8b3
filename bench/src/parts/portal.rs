//! The portal on PostgreSQL at several hit ratios, as in Tables 3 and 4 of the paper that first
//! described an EPG cache.
//!
//! One core has the database. The other has the portal, the daemon and the viewers: waking a viewer
//! on another core can take longer than a page, and would bring every ratio nearer to one.

use std::{
    cell::RefCell,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Stats, Usage};
use epg_cache_testkit::{Database, Kind, Process, wait_for};
use futures_util::future::{join_all, try_join_all};

use super::Setting;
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

/// The portal's `--trial` modes, each with the paper's figures for both numbers of viewers. Those
/// that are compared take their turns side by side.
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
/// The forced misses fill it, but over so many rounds that no page is evicted between two reads.
const MEMORY_MIB: usize = 256;

/// A request, and the page that it must get.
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

    /// A cache that was down would serve the same pages, and a miss would cost it nothing.
    fn check(&self, mode: &str) -> Result<()> {
        let Some((percent, _)) = mode.split_once('%') else {
            ensure!(self.hits + self.misses == 0, "{mode} used the cache");
            return Ok(());
        };
        let (share, pages) = (percent.parse::<f64>()? / 100.0, f64::from(self.pages));
        let by_chance = 500.0 * (share * (1.0 - share) / pages).sqrt();
        let is_as_named = (self.hit_percent() - 100.0 * share).abs() <= by_chance;
        ensure!(is_as_named && self.stored == self.misses, "{mode} came to {self:?}");
        Ok(())
    }
}

pub fn run(setting: &Setting, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Other)?;
    let database = Database::start_with(Kind::Postgres, &["--max_connections=200"]);
    guide::import(&setting.guide.file, &database.url())?;
    machine::pin(Core::Main)?;
    let daemon = Daemon::following(&database, MEMORY_MIB, &[])?;
    let portals = MODES.iter().map(|(mode, _)| start_portal(mode, &database, &daemon));
    let portals = portals.collect::<Result<Vec<_>>>()?;

    let (runtime, requests) = (machine::runtime()?, requests(&database)?);
    let pages = runtime.block_on(warm_up(requests, &portals))?;
    // For the last puts of the warm-up.
    thread::sleep(TURN);
    for (column, count) in VIEWERS.into_iter().enumerate() {
        let crowd =
            |(_, at): &(_, String)| try_join_all((0..count).map(|_| Viewer::connect(at.clone())));
        let mut crowds = runtime.block_on(try_join_all(portals.iter().map(crowd)))?;
        // Short turns even out a noisy machine, but a turn must outlast a crowd's first pages.
        let cuts = if count == 1 { 3 } else { 1 };
        let mut tallies = [Tally::default(); MODES.len()];
        let times: [_; MODES.len()] = take_turns(2 * setting.rounds * cuts as usize, |mode| {
            let (tally, before) = (&mut tallies[mode], daemon.client.stats()?.total);
            let time =
                runtime.block_on(browse(&mut crowds[mode], &pages, 3 * TURN / 2 / cuts, tally));
            let after = settled_usage(&daemon, &before)?;
            tally.stored += (after.entries + after.evicted) - (before.entries + before.evicted);
            tally.hits += after.hits - before.hits;
            tally.misses += after.misses - before.misses;
            Ok(time)
        })?;
        tallies.iter().zip(MODES).try_for_each(|(tally, (mode, _))| tally.check(mode))?;
        report(count, &times, &tallies, MODES.map(|it| it.1[column]), figures);
    }
    Ok(())
}

/// Waits for the puts that the portals do not wait for.
fn settled_usage(daemon: &Daemon, before: &Usage) -> Result<Usage> {
    let is_settled = |it: &Stats| it.total.puts - before.puts >= it.total.misses - before.misses;
    let stats = || Some(daemon.client.stats()).filter(|it| it.as_ref().map_or(true, is_settled));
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

/// Every page of channels, at each hour from the guide's middle on.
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

/// Asks every portal for every page, which all must draw alike.
pub async fn warm_up(requests: Vec<String>, portals: &[(Process, String)]) -> Result<Vec<Page>> {
    let mut pages = Vec::new();
    let mut viewers = try_join_all(portals.iter().map(|it| Viewer::connect(it.1.clone()))).await?;
    for request in requests {
        let drawn = try_join_all(viewers.iter_mut().map(|it| it.get(&request))).await?;
        ensure!(drawn.iter().all(|it| *it == drawn[0]), "the portals differ on {request}");
        let page = drawn[0].to_vec();
        pages.push((request, page));
    }
    Ok(pages)
}

/// Each viewer asks for one page after another, until one fails. Returns the turn's milliseconds for
/// each page, which is what the paper calls the mean.
pub async fn browse(
    viewers: &mut [Viewer],
    pages: &[Page],
    turn: Duration,
    tally: &mut Tally,
) -> f64 {
    let (start, before) = (Instant::now(), tally.pages);
    let shared = RefCell::new((workload::zipf(pages.len()), tally));
    let keep_asking = async |viewer: &mut Viewer| {
        while start.elapsed() < turn {
            let (request, page) = &pages[shared.borrow_mut().0.next().unwrap_or_default()];
            let asked = Instant::now();
            let is_right = viewer.get(request).await.is_ok_and(|it| it == page);
            let (waited, tally) = (asked.elapsed(), &mut shared.borrow_mut().1);
            if !is_right {
                return tally.failed += 1;
            }
            tally.pages += 1;
            tally.waited += waited;
            tally.longest = tally.longest.max(waited);
        }
    };
    join_all(viewers.iter_mut().map(keep_asking)).await;
    start.elapsed().as_secs_f64() * 1e3 / f64::from(shared.borrow().1.pages - before)
}

fn report(
    viewers: usize,
    times: &[Samples; MODES.len()],
    tallies: &[Tally],
    paper: [&str; MODES.len()],
    figures: &mut Figures,
) {
    let place = |name: &str| MODES.iter().position(|it| it.0 == name).expect("one of the modes");
    let [in_memory, at_99, no_cache, at_0, scattered] =
        ["in-memory", "99%", "no-cache", "0%", "99%-scattered"].map(|it| &times[place(it)]);
    let ideal = in_memory.0.iter().zip(&no_cache.0).map(|(hit, miss)| 0.99 * hit + 0.01 * miss);
    let ideal = Samples(ideal.collect());
    let suffix = if viewers == 1 { String::new() } else { format!("_at_{viewers}") };
    let mut judge =
        |name, figure, bound| figures.judge(&format!("{name}{suffix}"), figure, AtMost(bound));
    judge("page_99_vs_ideal", at_99.over(&ideal), 1.15);
    judge("page_0_vs_no_cache", at_0.over(no_cache), 1.12);
    judge("pages_failed", tallies.iter().map(|it| f64::from(it.failed)).sum(), 0.0);
    let scattered = scattered.over(&ideal);
    figures.note(format!("page_99_scattered_vs_ideal{suffix}"), scattered);

    let shown = ["in-memory", "99%", "99%-scattered", "75%", "50%", "25%", "0%", "no-cache"];
    let rows = shown.map(place).map(|mode| {
        let (tally, name) = (tallies[mode], MODES[mode].0.replace('%', "").replace('-', "_"));
        let [waited, longest] =
            [tally.waited / tally.pages.max(1), tally.longest].map(|it| it.as_secs_f64() * 1e3);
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
