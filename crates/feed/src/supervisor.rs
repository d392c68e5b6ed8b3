//! Keeps a source connected, and lets the cache serve only while the source's heartbeats succeed.
//!
//! A quiet database and a dead connection look alike, so silence proves nothing. The supervisor
//! notes the time, and runs a heartbeat, in which the source catches up with all that was committed
//! by then. Only after that does it move the cache's deadline, to the noted time plus
//! `--max-staleness`. Whatever breaks, the deadline passes without further action, and reads miss.
//!
//! A *source* is the driver for one kind of database, or for the fleet's log. A *session* lasts from
//! its connect to its first error. The supervisor then starts a new one, with exponential backoff.

use std::{convert::Infallible, future, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use epg_cache_arena::{Clock, Moment, SystemClock};
use epg_cache_cache::{KeyRules, LocalCache, ResolveError, Resolved, Rows};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Catalog, FeedError, Kind, Source,
    busy::BusyTables,
    changes::{ChangeSink, TableSet},
    compare::Scheduler,
    database::TableSettings,
    mistakes::Mistakes,
};

/// The longest wait between two heartbeats. A change that only a heartbeat detects, such as a table
/// swap in PostgreSQL, can go unnoticed for this long.
const MAX_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// The timeout for connecting, and for each heartbeat.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// This is shorter than a client's default `admin_timeout`, so that the client learns why `Sync` failed.
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// A snapshot of one feed's health.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub kind: Kind,
    pub name: String,
    /// Why the feed is unhealthy, or `None` if it is healthy.
    pub problem: Option<String>,
    /// Conditions that may cost hits or hide a change, but do not make the feed unhealthy.
    pub warnings: Vec<String>,
    /// The time since the feed was last known to be up to date, or the uptime if it never was.
    pub lag: Duration,
    /// The scans of compared tables so far, and the time that they took in total.
    pub scans: u64,
    pub scan_time: Duration,
}

impl Status {
    /// Returns the error message for a caller that has waited this long for the feed, in vain.
    pub(super) fn timeout_message(self, waited: Duration) -> String {
        let problem = self.problem.unwrap_or_else(|| FeedError::timed_out(waited).to_string());
        format!("{}: {problem}", self.name)
    }
}

#[derive(Clone, Default)]
struct Progress {
    /// Every change that was committed before this moment has been applied.
    fresh_as_of: Option<Moment>,
    error: Option<FeedError>,
}

/// The state that a [`Feed`] shares with its supervisor task.
struct Shared {
    kind: Kind,
    name: String,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
    catalog: Arc<ArcSwapOption<Catalog>>,
    tables: Arc<TableSettings>,
    busy_tables: Mutex<BusyTables>,
    progress: watch::Sender<Progress>,
    heartbeat_wanted: Notify,
    mistakes: Mistakes,
    scheduler: Scheduler,
}

/// A handle to a supervised source. Dropping it stops the supervisor.
pub struct Feed {
    shared: Arc<Shared>,
    _supervisor: AbortOnDropHandle<()>,
}

impl Feed {
    /// Spawns the supervisor, and waits for its first attempt to connect and run a heartbeat. Only
    /// a configuration error is returned. After a transient error, the supervisor keeps trying.
    pub(super) async fn start<S: Source>(
        name: String,
        settings: S::Settings,
        tables: Arc<TableSettings>,
        max_staleness: Duration,
        cache: Arc<LocalCache>,
    ) -> Result<Self, FeedError> {
        let (progress, mut first_report) = watch::channel(Progress::default());
        let shared = Arc::new(Shared {
            kind: S::KIND,
            mistakes: Mistakes::new(&name),
            scheduler: Scheduler::new(&name, cache.clone()),
            name,
            max_staleness,
            cache,
            catalog: Arc::default(),
            tables,
            busy_tables: Mutex::default(),
            progress,
            heartbeat_wanted: Notify::new(),
        });
        shared.set_deadline(Moment::PAST);
        let _supervisor =
            AbortOnDropHandle::new(tokio::spawn(shared.clone().supervise::<S>(settings)));
        // This cannot fail, because `shared` owns the sender. It cannot hang, because every step of
        // an attempt has a timeout.
        let _ = first_report.changed().await;
        let reason = match &first_report.borrow().error {
            Some(FeedError::Config(reason)) => Some(reason.clone()),
            _ => shared.catalog.load().as_ref().and_then(|catalog| catalog.problem_with_rows()),
        };
        match reason {
            Some(reason) => {
                Err(FeedError::Config(format!("cannot follow {}: {reason}", shared.name)))
            }
            None => Ok(Self { shared, _supervisor }),
        }
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.shared.catalog.load_full()
    }

    /// Resolves the tables and rows of a put to the form in which their changes are reported.
    ///
    /// Returns `None` if they cannot be checked: either there is no catalog yet, or a name is
    /// unknown while a feed is behind, in which case it may be a new table.
    pub fn resolve(
        &self,
        tables: &[String],
        rows: &[Rows],
    ) -> Result<Option<Resolved>, ResolveError> {
        let Some(catalog) = &*self.shared.catalog.load() else { return Ok(None) };
        self.shared.mistakes.note_named_tables(catalog, tables);
        match catalog.resolve(tables, rows) {
            Ok(resolved) => Ok(Some(resolved)),
            Err(_) if !self.shared.cache.deadlines_valid() => Ok(None),
            Err(error) => {
                self.shared.mistakes.note_refused_put(&error);
                Err(error)
            }
        }
    }

    /// Registers the key rules. The feed is unhealthy while any of them names an unwatched table.
    /// Only the first call has an effect.
    pub fn register_rules(&self, rules: &KeyRules) {
        self.shared.mistakes.register_rules(rules, self.catalog().as_deref());
    }

    /// Returns once every change committed before the call has been applied.
    pub async fn sync(&self) -> Result<(), String> {
        if time::timeout(SYNC_TIMEOUT, self.shared.next_heartbeat()).await.is_ok() {
            return Ok(());
        }
        Err(self.status().timeout_message(SYNC_TIMEOUT))
    }

    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Waits until the feed's health differs from `was_healthy`.
    pub async fn health_changed(&self, was_healthy: bool) {
        let mut progress = self.shared.progress.subscribe();
        loop {
            let Status { problem, lag, .. } = self.status();
            if problem.is_none() != was_healthy {
                return;
            }
            let until_stale = self.shared.max_staleness.saturating_sub(lag);
            let _ = time::timeout(
                if was_healthy { until_stale } else { STEP_TIMEOUT },
                progress.changed(),
            )
            .await;
        }
    }
}

impl Shared {
    /// Asks for a heartbeat, and returns once one that began after this call has succeeded.
    async fn next_heartbeat(&self) {
        let called_at = SystemClock.now();
        let mut progress = self.progress.subscribe();
        self.heartbeat_wanted.notify_one();
        // This cannot fail, because `self` owns the sender.
        let _ = progress.wait_for(|progress| progress.fresh_as_of > Some(called_at)).await;
    }

    fn status(&self) -> Status {
        let Progress { fresh_as_of, error } = self.progress.borrow().clone();
        let lag = fresh_as_of.map_or(self.cache.uptime(), |moment| SystemClock.now().since(moment));
        let error = error.or_else(|| {
            (lag >= self.max_staleness).then(|| FeedError::timed_out(self.max_staleness))
        });
        let catalog = self.catalog.load_full();
        let mut warnings =
            catalog.as_ref().map(|catalog| self.mistakes.warnings(catalog)).unwrap_or_default();
        warnings.extend(self.busy_tables.lock().warning());
        warnings.extend(catalog.as_ref().and_then(|catalog| self.scheduler.warning(catalog)));
        let (scans, scan_time) = self.scheduler.totals();
        Status {
            kind: self.kind,
            name: self.name.clone(),
            problem: error
                .map(|error| error.to_string())
                .or_else(|| self.mistakes.problem(catalog.as_ref()?))
                .or_else(|| self.scheduler.problem(catalog.as_ref()?)),
            warnings,
            lag,
            scans,
            scan_time,
        }
    }

    fn check_busy_tables(&self) {
        if let Some(catalog) = self.catalog.load_full()
            && let Some(warning) =
                self.busy_tables.lock().update(&self.cache, &catalog, &self.tables.ignored)
        {
            tracing::warn!("{}: {warning}", self.name);
        }
    }

    /// Lets the cache serve the entries that this feed covers until `deadline`.
    fn set_deadline(&self, deadline: Moment) {
        match self.kind {
            Kind::Database => self.cache.set_database_deadline(deadline),
            Kind::Fleet => self.cache.set_fleet_deadline(deadline),
        }
    }

    /// Runs one session after another, until the task is aborted.
    async fn supervise<S: Source>(self: Arc<Self>, settings: S::Settings) {
        let mut backoff = MIN_BACKOFF;
        loop {
            let sink = ChangeSink::open(
                &self.name,
                self.cache.clone(),
                self.catalog.clone(),
                self.tables.clone(),
            );
            let mut tasks = JoinSet::new();
            let began = SystemClock.now();
            // A driver may panic on input that it does not support, such as an unknown
            // authentication method.
            let session = AssertUnwindSafe(self.run_session::<S>(&settings, &sink, &mut tasks));
            let panicked =
                |_| Err(FeedError::Transient("its driver has panicked; see the log".into()));
            let Err(error) = session.catch_unwind().await.unwrap_or_else(panicked);
            sink.close();
            drop(tasks);
            // Reset the backoff only after a session that worked for a while. Otherwise sessions
            // that fail right after their first heartbeat would make a busy loop.
            if self.progress.borrow().fresh_as_of > Some(began.after(MAX_BACKOFF)) {
                backoff = MIN_BACKOFF;
            }
            self.report_progress(None, Some(error));
            time::sleep(backoff).await;
            backoff = MAX_BACKOFF.min(2 * backoff);
        }
    }

    async fn run_session<S: Source>(
        &self,
        settings: &S::Settings,
        sink: &ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Infallible, FeedError> {
        let mut source = with_step_timeout(S::connect(settings, sink.clone(), tasks)).await?;
        if S::KIND == Kind::Database {
            // Any table may have changed while no session was connected.
            sink.invalidate(&TableSet::All);
        }
        let scanner = source.scanner();
        let scans = async {
            match scanner {
                Some(scanner) => self.scheduler.run(scanner, sink, || self.next_heartbeat()).await,
                None => future::pending().await,
            }
        };
        let heartbeats = async {
            loop {
                let began = SystemClock.now();
                let puts = (S::KIND == Kind::Database).then(|| self.cache.begin_heartbeat());
                let problem = with_step_timeout(source.heartbeat()).await?;
                // Even with a problem, the source has reported every change, so the cache keeps
                // serving. The problem only marks the feed as unhealthy.
                self.set_deadline(began.after(self.max_staleness));
                if let Some(puts) = puts {
                    self.cache.finish_heartbeat(puts).await;
                }
                // A table that is held for a problem costs entries too, but is not busy.
                if problem.is_none() {
                    self.check_busy_tables();
                }
                self.report_progress(Some(began), problem.map(FeedError::Transient));
                let interval = MAX_HEARTBEAT_INTERVAL.min(self.max_staleness / 4);
                let _ = time::timeout(interval, self.heartbeat_wanted.notified()).await;
            }
        };
        tokio::select! {
            // Prefer a task's error. It says more about why a connection broke than the error of a
            // heartbeat that then tries to use the connection.
            biased;
            Some(ended) = tasks.join_next() => Err(ended.unwrap_or_else(|error| FeedError::Transient(error.to_string()))),
            ended = heartbeats => ended,
            never = scans => match never {},
        }
    }

    /// Publishes the result of a heartbeat or of a failed session, and logs any change of state.
    fn report_progress(&self, fresh_as_of: Option<Moment>, error: Option<FeedError>) {
        let before = self.progress.borrow().clone();
        let is_first = before.fresh_as_of.is_none() && before.error.is_none();
        match &error {
            // `Feed::start` returns this error, and the daemon prints it as it exits.
            Some(FeedError::Config(_)) if is_first => {}
            _ if error == before.error && !is_first => {}
            Some(error) => tracing::warn!("{}: {error}", self.name),
            None => tracing::info!("following {}", self.name),
        }
        self.progress
            .send_replace(Progress { fresh_as_of: fresh_as_of.or(before.fresh_as_of), error });
    }
}

async fn with_step_timeout<T>(
    step: impl Future<Output = Result<T, FeedError>>,
) -> Result<T, FeedError> {
    time::timeout(STEP_TIMEOUT, step)
        .await
        .unwrap_or_else(|_| Err(FeedError::timed_out(STEP_TIMEOUT)))
}
