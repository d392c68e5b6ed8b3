//! Keeps a source connected, and vouches for the cache only as far as its heartbeats reach.
//!
//! A quiet database and a dead link look alike. So the supervisor notes the time, has the source
//! catch up with all that was committed by then, and lets readers trust the cache until that time
//! plus `--max-staleness`. Whatever breaks, that deadline passes by itself.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use epg_cache_arena::{Clock, Moment, SystemClock};
use epg_cache_cache::{KeyRules, LocalCache, NotWatched};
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
    changes::{Changes, Extent},
};

/// Changes that only a heartbeat finds, such as a table swapped in PostgreSQL, can wait this long.
const LONGEST_REST: Duration = Duration::from_millis(500);
/// For connecting, and for a heartbeat.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// Less than a client's usual limit, so that the reason reaches it.
const LONGEST_SYNC: Duration = Duration::from_secs(5);
/// How long a refused put is shown among the warnings.
const REFUSAL_SHOWN: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub kind: Kind,
    pub name: String,
    /// `None` while it is healthy.
    pub problem: Option<String>,
    /// What may cost hits or hide a change, though it is healthy.
    pub warnings: Vec<String>,
    pub lag: Duration,
}

impl Status {
    /// Why a wait of this length came to nothing.
    pub(super) fn explain(self, waited: Duration) -> String {
        let problem = self.problem.unwrap_or_else(|| FeedError::timed_out(waited).to_string());
        format!("{}: {problem}", self.name)
    }
}

#[derive(Clone, Default)]
struct Progress {
    /// Every change committed before this has been applied.
    fresh_as_of: Option<Moment>,
    fault: Option<FeedError>,
}

struct Shared {
    kind: Kind,
    name: String,
    max_staleness: Duration,
    cache: Arc<LocalCache>,
    catalog: Arc<ArcSwapOption<Catalog>>,
    progress: watch::Sender<Progress>,
    heartbeat_wanted: Notify,
    /// Each rule's prefix, with the tables that it names.
    rules: OnceLock<Vec<(String, Vec<String>)>>,
    /// Why a put was last refused, and when.
    refusal: Mutex<Option<(String, Moment)>>,
}

/// A source that is being followed, until this is dropped.
pub struct Feed {
    shared: Arc<Shared>,
    _supervisor: AbortOnDropHandle<()>,
}

impl Feed {
    pub(super) async fn start<S: Source>(
        name: String,
        settings: S::Settings,
        max_staleness: Duration,
        cache: Arc<LocalCache>,
    ) -> Result<Self, FeedError> {
        let (progress, mut first) = watch::channel(Progress::default());
        let (catalog, heartbeat_wanted) = (Arc::default(), Notify::new());
        let shared = Arc::new(Shared {
            kind: S::KIND,
            name,
            max_staleness,
            cache,
            catalog,
            progress,
            heartbeat_wanted,
            rules: OnceLock::new(),
            refusal: Mutex::default(),
        });
        shared.vouch_until(Moment::PAST);
        let _supervisor =
            AbortOnDropHandle::new(tokio::spawn(shared.clone().supervise::<S>(settings)));
        // The sender is in `shared`, and every step of an attempt has a limit.
        let _ = first.changed().await;
        match &first.borrow().fault {
            Some(FeedError::Config(reason)) => {
                Err(FeedError::Config(format!("cannot follow {}: {reason}", shared.name)))
            }
            _ => Ok(Self { shared, _supervisor }),
        }
    }

    /// The engine's labels for the tables that a put names, unless the database is out of reach.
    pub fn labels(&self, names: &[String]) -> Result<Option<Vec<String>>, NotWatched> {
        let labels = self.shared.catalog.load().as_ref().map(|it| it.labels(names)).transpose();
        let deadlines_valid = || self.shared.cache.deadlines_valid();
        let labels =
            labels.or_else(|unknown| if deadlines_valid() { Err(unknown) } else { Ok(None) });
        labels.inspect_err(|unknown| {
            *self.shared.refusal.lock() = Some((unknown.to_string(), SystemClock.now()));
        })
    }

    /// It is unhealthy while one of these names a table that is not watched.
    pub fn check_rules(&self, rules: &KeyRules) {
        let tables = rules.iter().map(|rule| (rule.prefix.clone(), rule.tables.clone()));
        self.shared.rules.get_or_init(|| tables.collect());
        if let Some(problem) = self.shared.problem_with_rules() {
            tracing::warn!("{}: {problem}", self.shared.name);
        }
    }

    /// The labels that changes to these tables would drop.
    pub fn labels_changed_by(&self, names: &[String]) -> Vec<String> {
        // Without a catalog nothing of the database's has been cached.
        let Some(catalog) = self.shared.catalog.load_full() else { return names.to_vec() };
        let labels: BTreeSet<_> =
            names.iter().flat_map(|it| catalog.labels_changed_by(it)).collect();
        labels.into_iter().collect()
    }

    /// Returns once every change committed before the call has been applied.
    pub async fn sync(&self) -> Result<(), String> {
        let (asked, mut progress) = (SystemClock.now(), self.shared.progress.subscribe());
        self.shared.heartbeat_wanted.notify_one();
        let caught_up = progress.wait_for(|it| it.fresh_as_of > Some(asked));
        if time::timeout(LONGEST_SYNC, caught_up).await.is_ok_and(|it| it.is_ok()) {
            return Ok(());
        }
        Err(self.status().explain(LONGEST_SYNC))
    }

    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Resolves when the feed is healthy if it was not, or the reverse.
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
    fn status(&self) -> Status {
        let Progress { fresh_as_of, fault } = self.progress.borrow().clone();
        let lag = fresh_as_of.map_or(self.cache.uptime(), |moment| SystemClock.now().since(moment));
        let fault = fault.or_else(|| {
            (lag >= self.max_staleness).then(|| FeedError::timed_out(self.max_staleness))
        });
        let refusal = self.refusal.lock().clone();
        let refusal = refusal.filter(|(_, time)| SystemClock.now().since(*time) < REFUSAL_SHOWN);
        let of_catalog = self.catalog.load().as_ref().and_then(|catalog| catalog.warning.clone());
        let of_puts = refusal.map(|(reason, _)| format!("a put was refused: {reason}"));
        Status {
            kind: self.kind,
            name: self.name.clone(),
            problem: fault.map(|fault| fault.to_string()).or_else(|| self.problem_with_rules()),
            warnings: of_catalog.into_iter().chain(of_puts).collect(),
            lag,
        }
    }

    fn problem_with_rules(&self) -> Option<String> {
        let catalog = self.catalog.load_full()?;
        self.rules.get()?.iter().find_map(|(prefix, tables)| {
            let unknown = catalog.labels(tables).err()?;
            Some(format!(
                "nothing is cached under the prefix {prefix:?}, since its rule's {unknown}"
            ))
        })
    }

    fn vouch_until(&self, deadline: Moment) {
        match self.kind {
            Kind::Database => self.cache.set_fresh_until(deadline),
            Kind::Fleet => self.cache.set_in_fleet_until(deadline),
        }
    }

    async fn supervise<S: Source>(self: Arc<Self>, settings: S::Settings) {
        let mut pause = FIRST_PAUSE;
        loop {
            let (changes, mut tasks) = (
                Changes::open(&self.name, self.cache.clone(), self.catalog.clone()),
                JoinSet::new(),
            );
            let began = SystemClock.now();
            // Drivers panic at what they were not built for, such as an unknown way to log in.
            let session = AssertUnwindSafe(self.run_session::<S>(&settings, &changes, &mut tasks));
            let panicked =
                |_| Err(FeedError::Transient("its driver has panicked; see the log".into()));
            let Err(fault) = session.catch_unwind().await.unwrap_or_else(panicked);
            changes.close();
            drop(tasks);
            // A session that breaks as soon as it works must not make a busy loop.
            if self.progress.borrow().fresh_as_of > Some(began.after(LONGEST_PAUSE)) {
                pause = FIRST_PAUSE;
            }
            self.report(None, Some(fault));
            time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    async fn run_session<S: Source>(
        &self,
        settings: &S::Settings,
        changes: &Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Infallible, FeedError> {
        let mut source = in_time(S::connect(settings, changes.clone(), tasks)).await?;
        if S::KIND == Kind::Database {
            // Anything may have changed while nobody was listening.
            changes.invalidate(&Extent::All);
        }
        let beating = async {
            loop {
                let began = SystemClock.now();
                let problem = in_time(source.heartbeat()).await?;
                self.vouch_until(began.after(self.max_staleness));
                self.report(Some(began), problem.map(FeedError::Transient));
                let rest = LONGEST_REST.min(self.max_staleness / 4);
                let _ = time::timeout(rest, self.heartbeat_wanted.notified()).await;
            }
        };
        tokio::select! {
            // A task knows better why a connection broke than the heartbeat that runs into it.
            biased;
            Some(ended) = tasks.join_next() => Err(ended.unwrap_or_else(|it| FeedError::Transient(it.to_string()))),
            ended = beating => ended,
        }
    }

    fn report(&self, fresh_as_of: Option<Moment>, fault: Option<FeedError>) {
        let before = self.progress.borrow().clone();
        let is_first = before.fresh_as_of.is_none() && before.fault.is_none();
        match &fault {
            // It ends the start, and is printed then.
            Some(FeedError::Config(_)) if is_first => {}
            _ if fault == before.fault && !is_first => {}
            Some(fault) => tracing::warn!("{}: {fault}", self.name),
            None => tracing::info!("following {}", self.name),
        }
        self.progress
            .send_replace(Progress { fresh_as_of: fresh_as_of.or(before.fresh_as_of), fault });
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T, FeedError>>) -> Result<T, FeedError> {
    time::timeout(STEP_TIMEOUT, step)
        .await
        .unwrap_or_else(|_| Err(FeedError::timed_out(STEP_TIMEOUT)))
}
