//! The staleness checker. Writers commit rising version numbers and call `Sync`, while readers load
//! those numbers through the cache and the test injects faults. A read that began after a `Sync` on
//! its daemon must not see a version older than the one that was committed before that `Sync`.
//!
//! Its entries name no table, a table, or if the daemon is configured for that, a row.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use epg_cache_client::{Entry, Options, Rows, blocking::Client};
use epg_cache_testkit::{Database, Sql};

use crate::harness::*;

pub const COUNTERS: [&str; 2] = ["first_counter", "second_counter"];

#[derive(Default)]
struct Progress {
    /// For each counter, the last version that was committed and then synced.
    synced: [AtomicU64; 2],
    syncs: [AtomicU64; 2],
    /// The number of hits from the daemon (index 0) and by direct read (index 1).
    hits: [AtomicU64; 2],
}

#[derive(Default)]
pub struct Run {
    daemons: Vec<Progress>,
    last_version: AtomicU64,
    violations: Mutex<Vec<String>>,
    is_over: AtomicBool,
}

/// Stops the reader and writer threads, even if the test's own thread panics.
struct StopOnDrop<'a>(&'a Run);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// A database URL and a connection to it, which is opened again after an error.
struct ReconnectingSql<'a>(&'a str, Option<Sql>);

impl ReconnectingSql<'_> {
    fn attempt<T, E>(&mut self, work: impl FnOnce(&mut Sql) -> Result<T, E>) -> Option<T> {
        let sql = self.1.take().or_else(|| Sql::connect(self.0).ok());
        let done = sql.and_then(|mut sql| Some((work(&mut sql).ok()?, sql)));
        let Some((result, sql)) = done else {
            thread::sleep(Duration::from_millis(20));
            return None;
        };
        self.1 = Some(sql);
        Some(result)
    }
}

impl Run {
    fn write(
        &self,
        progress: &Progress,
        index: usize,
        url: &str,
        announce_and_sync: impl Fn(u64) -> bool,
    ) {
        let mut sql = ReconnectingSql(url, None);
        for round in (1..).take_while(|_| !self.is_over.load(SeqCst)) {
            let version = self.last_version.fetch_add(1, SeqCst) + 1;
            let update = format!(
                "UPDATE {0} SET version = {version} WHERE version < {version}",
                COUNTERS[index]
            );
            if sql.attempt(|connection| connection.try_run(&update)).is_some()
                && announce_and_sync(version)
            {
                progress.synced[index].store(version, SeqCst);
                progress.syncs[index].fetch_add(1, SeqCst);
            }
            thread::sleep(Duration::from_millis(round % 7 * 25 * self.daemons.len() as u64));
        }
    }

    fn read(
        &self,
        progress: &Progress,
        direct: bool,
        url: &str,
        cache: &Client,
        uses_tickets: bool,
    ) {
        let mut sql = ReconnectingSql(url, None);
        for round in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let index = round % 2;
            let (key, oldest_allowed) =
                (key(&(round % 6).to_string()), progress.synced[index].load(SeqCst));
            let mut is_hit = true;
            let mut loader = || {
                is_hit = false;
                let version = sql
                    .attempt(|connection| {
                        connection.try_read(&format!("SELECT version FROM {}", COUNTERS[index]))
                    })
                    .ok_or(())?;
                // A commit between the query and the put is what could cache a stale value, so
                // widen that window.
                thread::sleep(Duration::from_millis(round as u64 % 5 * 8));
                let entry = Entry::new(&*version);
                let entry = match round % 6 / 2 {
                    0 => entry,
                    1 if !cache.table_configs().is_empty() => {
                        entry.rows(Rows::of(COUNTERS[index]).matching("id", [1]))
                    }
                    _ => entry.table(COUNTERS[index]),
                };
                Ok::<_, ()>((entry, version))
            };
            let seen = if uses_tickets {
                cache.get_or_load(&key, || loader().map(|(entry, _)| entry))
            } else {
                cache.get(&key).unwrap().ok_or(()).or_else(|()| {
                    let (entry, version) = loader()?;
                    let _ = cache.put(&key, entry);
                    Ok(version.into_bytes())
                })
            };
            if let Ok(seen) = seen.map(|value| text(&value).parse::<u64>().unwrap()) {
                progress.hits[usize::from(direct)].fetch_add(is_hit.into(), SeqCst);
                if seen < oldest_allowed {
                    self.violations
                        .lock()
                        .unwrap()
                        .push(format!("{key:?} showed {seen} after {oldest_allowed}"));
                }
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn wait_for_violation(&self) {
        wait_until("an old version", || !self.violations.lock().unwrap().is_empty());
    }

    /// Waits until every daemon has served more syncs and hits, so that each period between two
    /// faults tests something.
    pub fn wait_for_progress(&self) {
        let syncs = 10 / self.daemons.len() as u64;
        let goals = self
            .daemons
            .iter()
            .flat_map(|progress| [(&progress.syncs, syncs), (&progress.hits, 50)]);
        for (counters, before, increase) in Vec::from_iter(goals.map(|(counters, increase)| {
            (counters, counters.each_ref().map(|counter| counter.load(SeqCst)), increase)
        })) {
            wait_until("versions and hits", || {
                (0..2).all(|index| counters[index].load(SeqCst) > before[index] + increase)
            });
        }
    }
}

pub fn create_counters(database: &Database) {
    for name in COUNTERS {
        database.connect().run(&format!(
            "CREATE TABLE {name} (id INT, version INT); INSERT INTO {name} VALUES (1, 0)"
        ));
    }
}

/// Runs readers and writers on each daemon until `scenario` returns, and returns a description of
/// each stale read.
///
/// After each commit and before its `Sync`, a writer calls `announce` with its daemon's index, the
/// counter's index and the new version. `announce` can invalidate the counter, and returns whether
/// it succeeded.
pub fn check(
    url: &str,
    addresses: &[String],
    uses_tickets: bool,
    announce: impl Fn(usize, usize, u64) -> bool + Sync,
    scenario: impl FnOnce(&Run),
) -> Vec<String> {
    let run =
        Run { daemons: addresses.iter().map(|_| Progress::default()).collect(), ..Run::default() };
    thread::scope(|scope| {
        let (run, announce, _stop_on_drop) = (&run, &announce, StopOnDrop(&run));
        for (daemon_index, (address, progress)) in addresses.iter().zip(&run.daemons).enumerate() {
            let connect =
                |direct| Client::connect_with(address, Options::default().direct(direct)).unwrap();
            for direct in [true, true, false, false] {
                let cache = connect(direct);
                scope.spawn(move || run.read(progress, direct, url, &cache, uses_tickets));
            }
            for index in 0..COUNTERS.len() {
                let cache = connect(true);
                let announce_and_sync =
                    move |version| announce(daemon_index, index, version) && cache.sync().is_ok();
                scope.spawn(move || run.write(progress, index, url, announce_and_sync));
            }
        }
        scenario(run);
    });
    run.violations.into_inner().unwrap()
}
