//! Writers commit rising versions and call `Sync`, while readers load through the cache and things
//! break. No read that began after a `Sync` may see an older version.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use epg_cache_client::Options;

use super::*;

for_each_database!(
    no_read_after_a_sync_sees_an_older_version,
    the_checker_catches_readers_that_ignore_tickets
);

const COUNTERS: [&str; 2] = ["first_counter", "second_counter"];

#[derive(Default)]
struct Run {
    /// For each counter, the last version that was committed and then synced.
    synced: [AtomicU64; 2],
    /// Directly, and over gRPC.
    hits: [AtomicU64; 2],
    violations: Mutex<Vec<String>>,
    is_over: AtomicBool,
}

/// Ends the threads even if the test's own panics.
struct Ending<'a>(&'a Run);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// Connects again after an error.
struct Reconnecting<'a>(&'a str, Option<Sql>);

impl Reconnecting<'_> {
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
    fn write(&self, index: usize, url: &str, cache: &Client) {
        let mut sql = Reconnecting(url, None);
        for version in (1..).take_while(|_| !self.is_over.load(SeqCst)) {
            let update = format!(
                "UPDATE {0} SET version = {version} WHERE version < {version}",
                COUNTERS[index]
            );
            if sql.attempt(|it| it.try_run(&update)).is_some() && cache.sync().is_ok() {
                self.synced[index].store(version, SeqCst);
            }
            thread::sleep(Duration::from_millis(version % 7 * 25));
        }
    }

    fn read(&self, direct: bool, url: &str, cache: &Client, uses_tickets: bool) {
        let mut sql = Reconnecting(url, None);
        for turn in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let (index, names_table) = (turn % 2, turn % 4 < 2);
            let (key, floor) = (key(&(turn % 4).to_string()), self.synced[index].load(SeqCst));
            let mut is_hit = true;
            let mut loader = || {
                is_hit = false;
                let version = sql
                    .attempt(|it| it.try_read(&format!("SELECT version FROM {}", COUNTERS[index])))
                    .ok_or(())?;
                // Between the query and the put is where a commit does its harm.
                thread::sleep(Duration::from_millis(turn as u64 % 5 * 8));
                let entry = Entry::new(&*version);
                Ok::<_, ()>((
                    if names_table { entry.table(COUNTERS[index]) } else { entry },
                    version,
                ))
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
            if let Ok(seen) = seen.map(|it| text(&it).parse::<u64>().unwrap()) {
                self.hits[usize::from(direct)].fetch_add(is_hit.into(), SeqCst);
                if seen < floor {
                    self.violations
                        .lock()
                        .unwrap()
                        .push(format!("{key:?} showed {seen} after {floor}"));
                }
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// So that no stretch between two faults passes without having tested anything.
    fn wait_for_progress(&self) {
        for (counters, more) in [(&self.synced, 10), (&self.hits, 50)] {
            let before = counters.each_ref().map(|it| it.load(SeqCst));
            wait_until("versions and hits", || {
                (0..2).all(|it| counters[it].load(SeqCst) > before[it] + more)
            });
        }
    }
}

fn check(
    kind: Kind,
    uses_tickets: bool,
    meanwhile: impl FnOnce(&Run, &mut Database, &Way, &mut Daemon),
) -> Vec<String> {
    let mut database = Database::start(kind);
    for name in COUNTERS {
        database
            .connect()
            .run(&format!("CREATE TABLE {name} (version INT); INSERT INTO {name} VALUES (0)"));
    }
    succeeds(hook(&database.url(), &["install"]));
    let ((way, url), run, writer_url) = (Way::to(&database), Run::default(), database.writer_url());
    let mut daemon = follow(&url, "1h");
    let clients = [true, true, false, false, true, true].map(|direct| {
        (direct, Client::connect_with(&daemon.address, Options::default().direct(direct)).unwrap())
    });
    thread::scope(|scope| {
        let (run, url, _ending) = (&run, &writer_url, Ending(&run));
        for (direct, cache) in &clients[..4] {
            scope.spawn(move || run.read(*direct, url, cache, uses_tickets));
        }
        for (index, (_, cache)) in clients[4..].iter().enumerate() {
            scope.spawn(move || run.write(index, url, cache));
        }
        meanwhile(run, &mut database, &way, &mut daemon);
    });
    run.violations.into_inner().unwrap()
}

fn no_read_after_a_sync_sees_an_older_version(kind: Kind) {
    let violations = check(kind, true, |run, database, way, daemon| {
        for fault in 0..6 {
            run.wait_for_progress();
            match fault % 3 {
                0 => {
                    way.block();
                    thread::sleep(2 * MOMENT);
                    way.restore();
                }
                1 => database.restart_with(&[]),
                _ => daemon.kill_and_restart("8M"),
            }
        }
        run.wait_for_progress();
    });
    assert_eq!(violations, [""; 0]);
}

fn the_checker_catches_readers_that_ignore_tickets(kind: Kind) {
    let violations = check(kind, false, |run, _, _, _| {
        wait_until("an old version", || !run.violations.lock().unwrap().is_empty());
    });
    assert!(violations[0].contains("after"));
}
