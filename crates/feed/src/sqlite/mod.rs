//! Follows SQLite by polling the database's files.
//!
//! SQLite does not notify other processes of a commit, and does not record which tables it changed.
//! So the daemon compares the state of the files with their previous state, and any difference
//! invalidates all tables. A background task polls continually, and each heartbeat polls too. A
//! heartbeat also lists the tables again after a change, so that the names in puts can be checked.
//!
//! File timestamps have a limited resolution, so a second commit just after a first could leave the
//! state the same. A state is therefore *stable* only once its timestamps are old enough. Until
//! then, every poll counts as a change.
//!
//! `PRAGMA data_version` is not used, because it needs an open connection. Such a connection does
//! not notice when the file is replaced, keeps an old write-ahead log alive beside the new file,
//! and takes a lock that can make a writer fail.
//!
//! | module | job |
//! |---|---|
//! | `files` | reads the state of the main file, the write-ahead log and the log's index |
//! | `poll_timer` | decides when to poll |
//! | `aliases` | detects when writers use the file under another path, which could hide their commits |
//! | `mounts` | finds where a bind-mounted file really is |

mod aliases;
mod files;
mod mounts;
mod poll_timer;

use std::{fmt::Display, os::unix::ffi::OsStrExt, sync::Arc, time::SystemTime};

use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};
use tokio::{
    task::{self, JoinSet},
    time,
};

pub(super) use self::files::Files;
use self::{
    aliases::AliasProblem,
    files::{FINE_RESOLUTION, State},
    poll_timer::{BUSY_INTERVAL, PollTimer},
};
use super::{
    Catalog, FeedError, Source,
    changes::{ChangeSink, TableSet},
    names::Dialect,
};

/// How many checks in a row must find the file in use under another hard link before that is
/// reported.
const OTHER_LINK_CHECKS: usize = 10;

const IGNORING_HAS_NO_EFFECT: &str = "--ignore-table saves no entries: SQLite does not say which table \
    a commit changed, so every commit drops all that follows the database";

struct Watcher {
    files: Arc<Files>,
    sink: ChangeSink,
    /// The last state, or `None` if it was too recent to be stable.
    stable_state: Mutex<Option<State>>,
}

impl Watcher {
    /// Invalidates all tables, unless the files are still in the last stable state. Returns the
    /// current state, and whether it is stable.
    fn poll(&self) -> Result<(State, bool), FeedError> {
        let mut stable_state = self.stable_state.lock();
        let (before, state) = (SystemTime::now(), self.files.state());
        if !stable_state
            .as_ref()
            .zip(state.as_ref().ok())
            .is_some_and(|(old, new)| new.is_unchanged_since(old))
        {
            self.sink.invalidate(&TableSet::All);
        }
        let state = state.map_err(unreadable)?;
        *stable_state = Some(state.clone())
            .filter(|state| !state.is_recent(before) && !state.is_recent(SystemTime::now()));
        Ok((state, stable_state.is_some()))
    }
}

pub struct Session {
    watcher: Arc<Watcher>,
    /// The state of the files when the tables were last listed.
    listed_in: Option<State>,
}

impl Source for Session {
    type Settings = Arc<Files>;

    async fn connect(
        files: &Arc<Files>,
        sink: ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let watcher =
            Arc::new(Watcher { files: files.clone(), sink, stable_state: Mutex::new(None) });
        let poller = watcher.clone();
        tasks.spawn(async move {
            let mut timer = PollTimer::new();
            time::sleep(BUSY_INTERVAL).await;
            loop {
                match poller.poll() {
                    Ok((State { path, .. }, _)) => timer.wait(&path).await,
                    Err(error) => return error,
                }
            }
        });
        Ok(Self { watcher, listed_in: None })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        self.check_aliases().await?;
        let (mut state, mut is_stable) = self.watcher.poll()?;
        // Wait for the state to become stable, or the next poll would drop what is put right after
        // a `Sync`. The wait also lets a short-lived writer disconnect before we connect: only the
        // last connection to close can remove the log, and ours is read-only.
        if !is_stable || state.has_log() && !self.has_listed(&state) {
            time::sleep(FINE_RESOLUTION).await;
            (state, is_stable) = self.watcher.poll()?;
        }
        if !self.has_listed(&state) {
            let state_to_list = state.clone();
            let tables = task::spawn_blocking(move || list_tables(&state_to_list)).await;
            let is_current = is_stable && self.watcher.poll()?.0.is_unchanged_since(&state);
            match tables.map_err(|error| FeedError::Transient(error.to_string()))? {
                Ok(mut catalog) => {
                    if !self.watcher.sink.ignored().patterns().is_empty() {
                        catalog.warnings.push(IGNORING_HAS_NO_EFFECT.into());
                    }
                    self.watcher.sink.publish(catalog);
                    self.listed_in = Some(state).filter(|_| is_current);
                }
                Err(error)
                    if is_current
                        && error.sqlite_error_code() != Some(rusqlite::ErrorCode::DatabaseBusy) =>
                {
                    return Err(unreadable(error));
                }
                // A writer interfered. The list is only used to check names, so it can wait for the
                // next heartbeat.
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

impl Session {
    /// Holds all tables for as long as a commit could go unnoticed.
    async fn check_aliases(&self) -> Result<(), FeedError> {
        let Watcher { files, sink, .. } = &*self.watcher;
        let check = || {
            files.state().and_then(|state| files.alias_checker.check(&state)).map_err(unreadable)
        };
        let mut problem = check();
        for _ in 1..OTHER_LINK_CHECKS {
            if problem == Ok(Some(AliasProblem::OtherLink)) {
                time::sleep(BUSY_INTERVAL).await;
                problem = check();
            }
        }
        let problem = problem.inspect_err(|_| sink.invalidate(&TableSet::All))?;
        sink.hold(&if problem.is_some() { TableSet::All } else { TableSet::NONE });
        problem.map_or(Ok(()), |problem| Err(FeedError::Config(problem.to_string())))
    }

    fn has_listed(&self, state: &State) -> bool {
        self.listed_in.as_ref().is_some_and(|listed_in| state.is_unchanged_since(listed_in))
    }
}

fn unreadable(error: impl Display) -> FeedError {
    FeedError::Transient(format!("cannot read the file: {error}"))
}

/// Opens the database briefly, to list its tables.
///
/// If there is no write-ahead log, the file is opened as immutable. That takes no lock and creates
/// no file, but a concurrent writer can make the read fail or go wrong. The connection is always
/// read-only, because a checkpoint could apply a log that belongs to a file which was just
/// replaced.
fn list_tables(state: &State) -> rusqlite::Result<Catalog> {
    let path = percent_encode(state.path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let mode = if state.has_log() { "mode=ro" } else { "immutable=1" };
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{path}?{mode}"), flags)?;
    connection.busy_timeout(BUSY_INTERVAL)?;
    let mut catalog = Catalog::new(Dialect::Sqlite);
    let mut names = connection.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
    for name in names.query_map([], |row| row.get::<_, String>(0))? {
        catalog.watch(Dialect::Sqlite.table("main", &name?), true, 0);
    }
    Ok(catalog)
}
