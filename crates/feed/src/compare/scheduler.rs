//! Decides when each compared table is scanned, and what it means when a scan fails.
//!
//! A scan waits for a burst of commits to end, since only the state after it is worth reading. It
//! waits longer the more of the budget is spent, so that an import of many transactions leaves
//! enough for the scan after its last one.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use epg_cache_arena::{Clock, Moment, SystemClock};
use epg_cache_cache::{LocalCache, PendingScan, Scanned};
use parking_lot::Mutex;
use tokio::{
    task,
    time::{self, Instant},
};

use super::{
    ComparedTable, Job, ScanError, Scanner,
    budget::{self, Budget},
};
use crate::{Catalog, ChangeSink};

/// A table must be quiet for this long, plus half of the time that scans took in the last minute,
/// but at most so many times its own scan's duration.
const MIN_QUIET_PERIOD: Duration = Duration::from_millis(50);
const MAX_QUIET_PERIOD_IN_SCANS: u32 = 10;
/// Under steady commits, a table is scanned after this long, or after so many times a scan's duration.
const MAX_DELAY: Duration = Duration::from_secs(5);
const MAX_DELAY_IN_SCANS: u32 = 20;
/// The least time for which a scan is started.
const MIN_TIMEOUT: Duration = Duration::from_millis(500);
/// A table is too slow if its scan timed out although it had this long. Otherwise it gets another try.
const FAIR_TIMEOUT: Duration = Duration::from_secs(5);
/// An error may come from a table that is being swapped, so only this many in a row are a failure.
const MAX_ERRORS: u32 = 3;
/// It is also a failure if writers keep a table from being read for this long.
const MAX_BUSY_TIME: Duration = Duration::from_secs(120);
const RETRY_AFTER_ERROR: Duration = Duration::from_millis(100);
const MAX_RETRY_IF_BUSY: Duration = Duration::from_secs(2);
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// The wait after a scan that was too slow. It grows by this much each time, up to ten times.
const RETRY_IF_TOO_SLOW: Duration = Duration::from_secs(60);
/// The scanner's connection is closed when it has been idle for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The shortest pause between two looks at the pending scans, however often the database changes.
const MIN_PAUSE: Duration = Duration::from_millis(10);
/// If two imports each drop this many entries and none keeps any, that deserves a warning.
const MANY_ENTRIES: u64 = 20;

/// How one table's scans have gone.
#[derive(Default)]
struct History {
    /// How long a scan of the whole table is expected to take.
    expected_duration: Duration,
    errors: u32,
    busy_since: Option<Instant>,
    retry_at: Option<Instant>,
    problem: Option<String>,
}

#[derive(Default)]
struct State {
    budget: Budget,
    tables: HashMap<String, History>,
    scans: u64,
    scan_time: Duration,
}

/// This outlives the sessions, so that reconnecting does not renew the budget.
pub struct Scheduler {
    feed_name: String,
    cache: Arc<LocalCache>,
    state: Mutex<State>,
}

/// Charges a scan to the budget when it ends, also if its session ends first.
struct Meter<'a> {
    state: &'a Mutex<State>,
    started: Instant,
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        let (mut state, duration) = (self.state.lock(), self.started.elapsed());
        state.budget.charge(duration, Instant::now());
        state.scans += 1;
        state.scan_time += duration;
    }
}

impl Scheduler {
    pub fn new(feed_name: &str, cache: Arc<LocalCache>) -> Self {
        Self { feed_name: feed_name.into(), cache, state: Mutex::default() }
    }

    /// How many scans there have been, and how long they took in total.
    pub fn totals(&self) -> (u64, Duration) {
        let state = self.state.lock();
        (state.scans, state.scan_time)
    }

    /// Describes the first table whose scans fail.
    pub fn problem(&self, catalog: &Catalog) -> Option<String> {
        let state = self.state.lock();
        catalog.compared.keys().find_map(|name| state.tables.get(name)?.problem.clone())
    }

    /// Names a table whose imports keep nothing. Most likely it has a serial id that is not skipped.
    pub fn warning(&self, catalog: &Catalog) -> Option<String> {
        let imports = (!catalog.compared.is_empty()).then(|| self.cache.imports())?;
        let keeps_nothing = |name: &&String| {
            let own = || imports.iter().filter(|import| import.table == **name);
            own().all(|import| import.kept_entries + import.waiting_entries == 0)
                && own().filter(|import| import.dropped_entries >= MANY_ENTRIES).count() > 1
        };
        let name = catalog.compared.keys().find(keeps_nothing)?;
        Some(format!(
            "the latest imports into {name} have kept no entry; if a column differs after each import, \
             as a serial id does, and no cached query uses it, list it in compare-skips"
        ))
    }

    /// Runs the scans of one session. `heartbeat` must wait for a heartbeat that begins after it.
    pub async fn run<F: Future<Output = ()>>(
        &self,
        mut scanner: Box<dyn Scanner>,
        sink: &ChangeSink,
        heartbeat: impl Fn() -> F,
    ) -> Infallible {
        let mut closes_at = None;
        loop {
            let next = sink.catalog().and_then(|catalog| self.next_scan(&catalog));
            let due = next.as_ref().map(|&(due, ..)| due);
            if let Some((_, name, table)) = next.filter(|&(due, ..)| due <= Instant::now()) {
                let result = self.scan(&mut *scanner, &name, table).await;
                // Every change that the scan may have seen is then reported, and so is a broken
                // connection, which is no fault of the table.
                heartbeat().await;
                self.note_result(&name, result);
                closes_at = Some(Instant::now() + IDLE_TIMEOUT);
            } else if closes_at.take_if(|closes_at| *closes_at <= Instant::now()).is_some() {
                let _ = time::timeout(MIN_TIMEOUT, scanner.close()).await;
            } else {
                let changed = async {
                    self.cache.scans_changed().await;
                    time::sleep(MIN_PAUSE).await;
                };
                match due.into_iter().chain(closes_at).min() {
                    Some(wakes_at) => _ = time::timeout_at(wakes_at, changed).await,
                    None => changed.await,
                }
            }
        }
    }

    /// Chooses the table that is ready first, and says when the budget lets its scan start.
    fn next_scan(&self, catalog: &Catalog) -> Option<(Instant, String, ComparedTable)> {
        let pending = (!catalog.compared.is_empty()).then(|| self.cache.pending_scans())?;
        let (state, now, moment) = (self.state.lock(), Instant::now(), SystemClock.now());
        let spent = state.budget.spent(now);
        let ready_at = |scan: &PendingScan| {
            let Some(history) = state.tables.get(&scan.table) else { return Moment::PAST };
            let duration = history.expected_duration;
            let max_delay = MAX_DELAY.max(duration * MAX_DELAY_IN_SCANS);
            let quiet_period =
                MIN_QUIET_PERIOD + (spent / 2).min(duration * MAX_QUIET_PERIOD_IN_SCANS);
            let quiet_at =
                if scan.is_held { Moment::NEVER } else { scan.last_change.after(quiet_period) };
            let retry_at = history.retry_at.filter(|&at| at > now).map(|at| moment.after(at - now));
            quiet_at.min(scan.first_change.after(max_delay)).max(retry_at.unwrap_or(Moment::PAST))
        };
        let known = pending.into_iter().filter(|scan| catalog.compared.contains_key(&scan.table));
        let (ready_at, name) = known.map(|scan| (ready_at(&scan), scan.table)).min()?;
        let duration =
            state.tables.get(&name).map_or(Duration::ZERO, |history| history.expected_duration);
        let available_at = state.budget.available_at(MIN_TIMEOUT.max(duration * 5 / 4), now);
        let table = catalog.compared[&name].clone();
        Some((available_at.max(now + ready_at.since(moment)), name, table))
    }

    async fn scan(
        &self,
        scanner: &mut dyn Scanner,
        name: &str,
        table: ComparedTable,
    ) -> Result<Scanned, ScanError> {
        let scan = self.cache.begin_scan(name, table.scope_columns());
        let scan = scan.ok_or_else(|| ScanError::Failed("it is no longer compared".into()))?;
        let meter = Meter { state: &self.state, started: Instant::now() };
        let timeout = budget::LIMIT.saturating_sub(self.state.lock().budget.spent(meter.started));
        let reading = time::timeout(timeout, scanner.scan(Job::new(table, scan, timeout)));
        let read = reading.await.unwrap_or(Err(ScanError::TimedOut));
        let elapsed = meter.started.elapsed();
        drop(meter);
        let has_used_its_time = elapsed >= timeout * 9 / 10;
        {
            let mut state = self.state.lock();
            let expected = &mut state.tables.entry(name.into()).or_default().expected_duration;
            *expected = match &read {
                // The table may have been empty only for a moment.
                Ok(job) if !job.is_partial() => elapsed.max(*expected / 2),
                Ok(_) => elapsed.max(*expected),
                Err(ScanError::TimedOut) if has_used_its_time => {
                    (2 * timeout).max(*expected).min(budget::LIMIT)
                }
                Err(_) => *expected,
            };
        }
        let job = match read {
            Err(ScanError::TimedOut) if !has_used_its_time => {
                Err(ScanError::Failed("the server has cancelled the scan".into()))
            }
            Err(ScanError::TimedOut) if timeout < FAIR_TIMEOUT => Err(ScanError::Busy),
            read => read,
        }?;
        let finished = task::spawn_blocking(|| job.finish()).await;
        finished.map_err(|error| ScanError::Failed(error.to_string()))?
    }

    fn note_result(&self, name: &str, result: Result<Scanned, ScanError>) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let history = state.tables.entry(name.into()).or_default();
        let (reason, retry_after) = match result {
            Ok(scanned) => {
                if history.problem.is_some() {
                    tracing::info!("{}: {name} is compared again", self.feed_name);
                }
                let expected_duration = history.expected_duration;
                *history = History { expected_duration, ..History::default() };
                drop(state);
                return self.cache.finish_scan(scanned);
            }
            Err(ScanError::Busy) => {
                let busy_time = now - *history.busy_since.get_or_insert(now);
                let reason = format!(
                    "locks or writes have kept it from being read for {MAX_BUSY_TIME:?}; \
                     with SQLite, use WAL mode"
                );
                // The end of a transaction is a change, but a rollback is not, so this must poll.
                let pause = RETRY_AFTER_ERROR.max(busy_time / 4).min(MAX_RETRY_IF_BUSY);
                ((busy_time > MAX_BUSY_TIME).then_some(reason), pause)
            }
            Err(ScanError::TimedOut) => {
                let reason = format!("a scan takes longer than the limit of {:?}", budget::LIMIT);
                history.errors = history.errors.saturating_add(1);
                (Some(reason), RETRY_IF_TOO_SLOW * history.errors.min(10))
            }
            Err(ScanError::Failed(reason)) => {
                history.errors = history.errors.saturating_add(1);
                match history.errors < MAX_ERRORS {
                    true => (None, RETRY_AFTER_ERROR),
                    false => (Some(reason), RETRY_AFTER_FAILURE),
                }
            }
        };
        history.retry_at = Some(now + retry_after);
        let Some(reason) = reason else { return };
        let problem = format!("{name} cannot be compared, so a change drops its entries: {reason}");
        if history.problem.as_ref() != Some(&problem) {
            tracing::warn!("{}: {problem}", self.feed_name);
        }
        history.problem = Some(problem);
        drop(state);
        self.cache.fail_scan(name);
    }
}
