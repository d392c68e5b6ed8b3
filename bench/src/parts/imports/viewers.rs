//! The database's queries in the minute after an import, with comparison and without it.
//!
//! Two daemons follow one PostgreSQL table, and get the same requests at the same times.

use std::{
    collections::HashSet,
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use epg_cache_client::blocking::Client;
use epg_cache_testkit::Kind;

use super::{
    follower::{self, Follower},
    table::{GuideTable, Session},
};
use crate::{
    figures::{Figures, Target::AtLeast, table},
    rig::{
        history::{Version, Window},
        workload,
    },
};

const MINUTE: Duration = Duration::from_secs(60);
/// The time between two requests to one daemon.
const REQUEST_INTERVAL: Duration = Duration::from_millis(1);
/// The threads that share one daemon's requests, so that a load does not delay the next request.
const THREADS: usize = 8;

/// A query that a miss has caused.
struct Load {
    window: usize,
    time: Duration,
}

struct Audience<'a> {
    windows: &'a [Window],
    start: Instant,
    /// Set once the import has ended.
    end: OnceLock<Instant>,
}

impl Audience<'_> {
    /// Makes one thread's share of the requests, each at its own time.
    fn view(&self, thread: usize, client: &Client, mut session: Session) -> Result<Vec<Load>> {
        let mut loads = Vec::new();
        let requests = workload::zipf(self.windows.len()).zip(0..);
        for (index, number) in requests.skip(thread).step_by(THREADS) {
            let due = self.start + REQUEST_INTERVAL * number;
            if self.end.get().is_some_and(|end| due >= *end) {
                break;
            }
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let window = &self.windows[index];
            client.get_or_load(&follower::key(window, 0), || {
                let start = Instant::now();
                let value = session.value(window)?;
                loads.push(Load { window: index, time: start.elapsed() });
                anyhow::Ok(follower::entry(window, &value))
            })?;
        }
        Ok(loads)
    }
}

pub fn run(old: &Version, new: &Version, figures: &mut Figures) -> Result<()> {
    let mut guide = GuideTable::create(Kind::Postgres, old)?;
    let windows = old.windows();
    let before = guide.values(&windows)?;
    let mut followers = [Follower::not_comparing(&guide)?, Follower::comparing(&guide)?];
    for follower in &mut followers {
        follower.warm(&windows, &before)?;
        follower.wait_for_scan_budget()?;
    }
    let (scans_before, scan_time_before) = followers[1].scans()?;
    let [plain, compared] = view_through_import(&mut guide, new, &windows, &followers)?;
    let (scans, scan_time) = followers[1].scans()?;
    let (scans, scan_time) = ((scans - scans_before) as usize, scan_time - scan_time_before);

    let after = guide.values(&windows)?;
    for follower in &followers {
        follower.client.sync()?;
        follower.load(&windows, &after, 0)?;
    }
    let asked = HashSet::<_>::from_iter(plain.iter().map(|load| load.window));
    let changed = asked.into_iter().filter(|&window| before[window] != after[window]).count();
    let time = |loads: &[Load]| loads.iter().map(|load| load.time).sum::<Duration>();
    let (plain_time, compared_time) = (time(&plain), time(&compared) + scan_time);
    let row = |name: &str, loads: usize, scans: usize, time: Duration| {
        [name.into(), loads.to_string(), scans.to_string(), format!("{:.2} s", time.as_secs_f64())]
    };
    let rows = [
        row("without comparison", plain.len(), 0, plain_time),
        row("with comparison", compared.len(), scans, compared_time),
    ];
    println!("{}", table(["postgres", "loads", "scans", "time of both"], rows));
    println!(
        "Of the values that were asked for, {changed} had changed, and any cache loads those."
    );
    let ratio = plain.len() as f64 / (compared.len() + scans) as f64;
    figures.note_with_target("import_queries_without_vs_with", ratio, AtLeast(5.0));
    figures.note("import_queries_without_vs_ideal", plain.len() as f64 / changed as f64);
    figures.note("import_query_time_without_vs_with", plain_time.div_duration_f64(compared_time));
    Ok(())
}

/// Sends requests from before the import until a minute after it, and returns each daemon's loads.
fn view_through_import(
    guide: &mut GuideTable,
    version: &Version,
    windows: &[Window],
    followers: &[Follower; 2],
) -> Result<[Vec<Load>; 2]> {
    let sessions = (0..2 * THREADS).map(|_| Session::open(&guide.database));
    let sessions = sessions.collect::<Result<Vec<_>>>()?;
    let audience = &Audience { windows, start: Instant::now(), end: OnceLock::new() };
    thread::scope(|scope| {
        let threads = Vec::from_iter(sessions.into_iter().enumerate().map(|(number, session)| {
            let client = &followers[number / THREADS].client;
            scope.spawn(move || audience.view(number % THREADS, client, session))
        }));
        let commit = guide.import(version);
        let end = commit.as_ref().map_or(audience.start, |commit| commit.end + MINUTE);
        audience.end.get_or_init(|| end);
        let mut loads = [Vec::new(), Vec::new()];
        for (number, thread) in threads.into_iter().enumerate() {
            loads[number / THREADS].extend(thread.join().map_err(|_| anyhow!("it panicked"))??);
        }
        commit.map(|_| loads)
    })
}
