//! Whether the cache is ever slower than having none, when commits come so often that hardly any
//! load finishes before it is invalidated.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key, blocking::Client};
use epg_cache_testkit::{Database, Kind, Sql};
use futures_util::future::try_join_all;

use super::{
    Settings,
    portal::{self, Tally},
};
use crate::{
    figures::{Figures, Target, take_turns},
    rig::{
        daemon::Daemon,
        guide,
        machine::{self, Core, TURN},
        viewer::Viewer,
    },
};

const VIEWERS: usize = 32;
const HOT_PAGES: usize = 4;
const COMMIT_INTERVAL: Duration = Duration::from_millis(20);
const SLOW_LOAD: Duration = Duration::from_millis(200);
const SLOW_RUN: Duration = Duration::from_secs(8);
/// This changes no data, so that every web page can still be compared with its expected HTML.
const UPDATE_SQL: &str =
    "UPDATE programme SET title = title WHERE start = (SELECT min(start) FROM programme)";
const QUERY_COUNT_SQL: &str = r"SELECT coalesce(sum(calls), 0) FROM pg_stat_statements
    WHERE query ~ '^\s*(SELECT|WITH)' AND query ~ 'FROM (channel|programme)'";

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Other)?;
    let database =
        Database::start_with(Kind::Postgres, &["--shared_preload_libraries=pg_stat_statements"]);
    guide::import(&setting.guide.file, &database.url())?;
    database.connect_as_root().run("CREATE EXTENSION pg_stat_statements");
    machine::pin(Core::Main)?;
    let daemon = Daemon::following(&database, 64, &[])?;
    while_committing(database.connect(), || pages(setting, &database, &daemon, figures))?;
    while_committing(database.connect(), || slow_loads(&daemon, figures))
}

fn while_committing(mut sql: Sql, work: impl FnOnce() -> Result<()>) -> Result<()> {
    /// Stops the writer when the work ends, even if it panics.
    struct StopOnDrop<'a>(&'a AtomicBool);

    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let (is_done, start, mut commits) = (AtomicBool::new(false), Instant::now(), 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                sql.run(UPDATE_SQL);
                commits += 1;
                thread::sleep((COMMIT_INTERVAL * commits).saturating_sub(start.elapsed()));
            }
        });
        let _stop = StopOnDrop(&is_done);
        work()
    })?;
    ensure!(COMMIT_INTERVAL * commits >= start.elapsed().mul_f64(0.95), "the writer fell behind");
    Ok(())
}

fn pages(
    setting: &Settings,
    database: &Database,
    daemon: &Daemon,
    figures: &mut Figures,
) -> Result<()> {
    // At 100%, no miss is forced.
    let portals = ["100%", "no-cache"].map(|mode| portal::start_portal(mode, database, daemon));
    let portals = portals.into_iter().collect::<Result<Vec<_>>>()?;
    let (runtime, mut requests) = (machine::runtime()?, portal::requests(database)?);
    requests.truncate(HOT_PAGES);
    let pages = runtime.block_on(portal::warm_up(requests, &portals))?;
    let connect_viewers = |(_, address): &(_, String)| {
        try_join_all((0..VIEWERS).map(|_| Viewer::connect(address.clone())))
    };
    let mut viewers_by_mode =
        runtime.block_on(try_join_all(portals.iter().map(connect_viewers)))?;

    let (mut root, mut tallies, mut queries) =
        (database.connect_as_root(), [Tally::default(); 2], [0.0; 2]);
    let [cached, uncached] = take_turns(setting.rounds, |mode| {
        let before: f64 = root.read(QUERY_COUNT_SQL).parse()?;
        let ms = runtime.block_on(portal::browse(
            &mut viewers_by_mode[mode],
            &pages,
            5 * TURN,
            &mut tallies[mode],
        ));
        queries[mode] += root.read(QUERY_COUNT_SQL).parse::<f64>()? - before;
        Ok(1e3 / ms)
    })?;
    ensure!(tallies.iter().all(|tally| tally.failed == 0), "pages failed: {tallies:?}");
    ensure!(daemon.client.stats()?.total.overtaken_puts > 0, "the commits overtook no load");

    println!(
        "{VIEWERS} viewers on {HOT_PAGES} pages, while `programme` gets a commit every {COMMIT_INTERVAL:?}:"
    );
    for (mode, (name, rates)) in
        [("cache", &cached), ("no cache", &uncached)].into_iter().enumerate()
    {
        let (queries_per_page, longest) =
            (queries[mode] / f64::from(tallies[mode].pages), tallies[mode].longest);
        println!(
            "  {name:<9} {rates:.0} pages a second, {queries_per_page:.2} queries a page, longest {longest:.0?}"
        );
    }
    figures.note_with_target(
        "commit_storm_vs_no_cache",
        cached.ratio_to(&uncached),
        Target::AtLeast(0.9),
    );
    figures.note_with_target(
        "commit_storm_queries_vs_no_cache",
        queries[0] / queries[1],
        Target::Under(1.0),
    );
    Ok(())
}

fn slow_loads(daemon: &Daemon, figures: &mut Figures) -> Result<()> {
    let clients =
        (0..VIEWERS).map(|_| Client::connect(&daemon.unix)).collect::<Result<Vec<_>, _>>()?;
    let (key, loads, start) = (Key::new(2, 1, "slow"), AtomicU32::new(0), Instant::now());
    let load = || {
        loads.fetch_add(1, Relaxed);
        thread::sleep(SLOW_LOAD);
        Ok::<_, Infallible>(Entry::new("rows").table("programme"))
    };
    let keep_calling = |number: u32, client: &Client| {
        let mut waits = Vec::new();
        while start.elapsed() < SLOW_RUN {
            // Each caller pauses for a different time, so that calls arrive at every point of a
            // load.
            thread::sleep(SLOW_LOAD * number / VIEWERS as u32);
            let asked = Instant::now();
            let Ok(_) = client.get_or_load(&key, load);
            waits.push(asked.elapsed());
        }
        waits
    };
    let waits: Vec<_> = thread::scope(|scope| {
        let spawn = |(number, client)| scope.spawn(move || keep_calling(number, client));
        let callers = Vec::from_iter((0..).zip(&clients).map(spawn));
        callers.into_iter().flat_map(|caller| caller.join().expect("no caller panics")).collect()
    });
    let (calls, loads) = (waits.len() as u32, loads.into_inner());
    let (longest, mean) =
        (waits.iter().max().copied().unwrap_or_default(), waits.iter().sum::<Duration>() / calls);
    println!("With one key whose load takes {SLOW_LOAD:?}: {calls} calls shared {loads} loads,");
    println!("  and waited {mean:.0?} on average and {longest:.0?} at most.");
    figures.note_with_target(
        "commit_storm_longest_wait_in_loads",
        longest.div_duration_f64(SLOW_LOAD),
        Target::AtMost(2.0),
    );
    Ok(())
}
