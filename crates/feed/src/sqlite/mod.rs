//! SQLite: watches the files, since the database tells nobody of a commit, nor which table it changed.
//!
//! `PRAGMA data_version` would need an open connection. That misses a file which is replaced, keeps
//! an old write-ahead log alive beside the new file, and takes a lock that can fail a writer. So
//! this compares the state of the files instead.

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
    aliases::Blindness,
    files::{FINE_TICK, State},
    poll_timer::{BUSY_PAUSE, Pace},
};
use super::{
    Catalog, FeedError, Source,
    changes::{Changes, Extent},
    names::Dialect,
};

/// How many looks in a row must find the file in use under another name.
const LOOKS_AT_LOCKS: usize = 10;

struct Watcher {
    files: Arc<Files>,
    changes: Changes,
    /// The last state, unless it was too recent to prove anything.
    settled: Mutex<Option<State>>,
}

impl Watcher {
    /// Returns the state, and whether it has settled.
    fn look(&self) -> Result<(State, bool), FeedError> {
        let mut settled = self.settled.lock();
        let (before, state) = (SystemTime::now(), self.files.state());
        if !settled.as_ref().zip(state.as_ref().ok()).is_some_and(|(old, new)| new.is_as_in(old)) {
            self.changes.invalidate(&Extent::All);
        }
        let state = state.map_err(unreadable)?;
        *settled = Some(state.clone())
            .filter(|it| !it.is_recent(before) && !it.is_recent(SystemTime::now()));
        Ok((state, settled.is_some()))
    }
}

pub struct Session {
    watcher: Arc<Watcher>,
    /// The state in which the catalog was read.
    listed: Option<State>,
}

impl Source for Session {
    type Settings = Arc<Files>;

    async fn connect(
        files: &Arc<Files>,
        changes: Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let watcher =
            Arc::new(Watcher { files: files.clone(), changes, settled: Mutex::new(None) });
        let looking = watcher.clone();
        tasks.spawn(async move {
            let mut pace = Pace::new();
            time::sleep(BUSY_PAUSE).await;
            loop {
                match looking.look() {
                    Ok((State { path, .. }, _)) => pace.pause(&path).await,
                    Err(fault) => return fault,
                }
            }
        });
        Ok(Self { watcher, listed: None })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        self.check_sight().await?;
        let (mut state, mut is_settled) = self.watcher.look()?;
        // Otherwise the next look would drop what is put right after a `Sync`. And a brief writer
        // should leave before we connect, since only the last to leave can remove the log.
        if !is_settled || state.has_log() && !self.has_listed(&state) {
            time::sleep(FINE_TICK).await;
            (state, is_settled) = self.watcher.look()?;
        }
        if !self.has_listed(&state) {
            let listing = state.clone();
            let tables = task::spawn_blocking(move || list_tables(&listing)).await;
            let is_current = is_settled && self.watcher.look()?.0.is_as_in(&state);
            match tables.map_err(|error| FeedError::Transient(error.to_string()))? {
                Ok(catalog) => {
                    self.watcher.changes.publish(catalog);
                    self.listed = Some(state).filter(|_| is_current);
                }
                Err(error)
                    if is_current
                        && error.sqlite_error_code() != Some(rusqlite::ErrorCode::DatabaseBusy) =>
                {
                    return Err(unreadable(error));
                }
                // A writer was in the way. The list only checks names, so it can wait.
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

impl Session {
    /// Lets nothing be cached while a commit could go unseen.
    async fn check_sight(&self) -> Result<(), FeedError> {
        let Watcher { files, changes, .. } = &*self.watcher;
        let check =
            || files.state().and_then(|state| files.sight.check(&state)).map_err(unreadable);
        let mut blindness = check();
        for _ in 1..LOOKS_AT_LOCKS {
            if blindness == Ok(Some(Blindness::OtherLink)) {
                time::sleep(BUSY_PAUSE).await;
                blindness = check();
            }
        }
        let blindness = blindness.inspect_err(|_| changes.invalidate(&Extent::All))?;
        changes.hold(&if blindness.is_some() { Extent::All } else { Extent::NONE });
        blindness.map_or(Ok(()), |blindness| Err(FeedError::Config(blindness.to_string())))
    }

    fn has_listed(&self, state: &State) -> bool {
        self.listed.as_ref().is_some_and(|listed| state.is_as_in(listed))
    }
}

fn unreadable(error: impl Display) -> FeedError {
    FeedError::Transient(format!("cannot read the file: {error}"))
}

/// Without a log this takes no lock and makes no file, at the price that a writer can spoil it.
/// It never writes: the log that it would fold in may belong to a file that was just replaced.
fn list_tables(state: &State) -> rusqlite::Result<Catalog> {
    let path = percent_encode(state.path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let mode = if state.has_log() { "mode=ro" } else { "immutable=1" };
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{path}?{mode}"), flags)?;
    connection.busy_timeout(BUSY_PAUSE)?;
    let mut catalog = Catalog::new(Dialect::Sqlite);
    let mut names = connection.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
    for name in names.query_map([], |row| row.get::<_, String>(0))? {
        catalog.watch(Dialect::Sqlite.table("main", &name?), true, 0);
    }
    Ok(catalog)
}
