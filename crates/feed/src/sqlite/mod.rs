//! Follows SQLite by polling the database's files.
//!
//! SQLite does not notify other processes of a commit, and does not record which tables it changed.
//! So the daemon compares the state of the files with their previous state. Any difference
//! invalidates all tables, unless `epg-cache hook install` has added triggers that note each change
//! in two tables of their own.
//!
//! A background task polls continually, and each heartbeat polls too. A heartbeat also reads the
//! schema again if that may have changed. Until it has, every change invalidates all tables.
//!
//! `PRAGMA data_version` is not used, because it needs an open connection. Such a connection does
//! not notice when the file is replaced, keeps an old write-ahead log alive beside the new file,
//! and takes a lock that can make a writer fail.
//!
//! | module | job |
//! |---|---|
//! | `files` | reads the state of the main file, the write-ahead log and the log's index |
//! | `watcher`, `poll_timer` | poll the files, and decide when to |
//! | `schema`, `coverage` | read the schema through SQLite, and work out which tables the hook covers |
//! | `hook_reader` | reads from the hook's tables what has changed |
//! | `pages`, `btree` | read a table straight from the files, with no lock |
//! | `sql`, `hook` | generate the hook's SQL, and plan `hook install` and `hook uninstall` |
//! | `scan` | reads the rows of a compared table |
//! | `aliases` | detects when writers use the file under another path, which could hide their commits |
//! | `mounts` | finds where a bind-mounted file really is |

mod aliases;
mod btree;
mod coverage;
mod files;
pub mod hook;
mod hook_reader;
mod mounts;
mod pages;
mod poll_timer;
mod scan;
mod schema;
mod sql;
mod watcher;

use std::{fmt::Display, os::unix::ffi::OsStrExt, sync::Arc};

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
    hook_reader::{HookReader, SchemaVersion},
    pages::Pages,
    poll_timer::{BUSY_INTERVAL, PollTimer, SHORTEST_INTERVAL},
    watcher::{Poll, Watcher},
};
use super::{
    FeedError, Source,
    changes::{ChangeSink, TableSet},
    compare::Scanner,
};

/// How many checks in a row must find the file in use under another hard link before that is
/// reported.
const OTHER_LINK_CHECKS: usize = 10;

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
        let watcher = Arc::new(Watcher::new(files.clone(), sink));
        let poller = watcher.clone();
        tasks.spawn(async move {
            let mut timer = PollTimer::new();
            time::sleep(BUSY_INTERVAL).await;
            loop {
                match poller.poll() {
                    Ok(poll) => timer.wait(&poll.state.path).await,
                    Err(error) => return error,
                }
            }
        });
        Ok(Self { watcher, listed_in: None })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        self.check_aliases().await?;
        let mut poll = self.poll_completely().await?;
        // Wait for the state to become stable, or the next poll would drop what is put right after
        // a `Sync`. The wait also lets a short-lived writer disconnect before we connect: only the
        // last connection to close can remove the log, and ours is read-only.
        if !poll.is_stable && !poll.is_exact
            || poll.state.has_log() && self.must_read_schema(&poll.state)
        {
            time::sleep(FINE_RESOLUTION).await;
            poll = self.poll_completely().await?;
        }
        if self.must_read_schema(&poll.state) {
            self.read_schema(poll).await?;
        }
        Ok(None)
    }

    fn scanner(&self) -> Option<Box<dyn Scanner>> {
        Some(Box::new(scan::TableScanner(self.watcher.files.clone())))
    }
}

impl Session {
    /// This ends in time, because a poll gives up waiting for a writer.
    async fn poll_completely(&self) -> Result<Poll, FeedError> {
        loop {
            match self.watcher.poll()? {
                poll if poll.is_complete => return Ok(poll),
                _ => time::sleep(SHORTEST_INTERVAL).await,
            }
        }
    }

    /// Publishes the catalog, and starts to use the hook if there is one.
    async fn read_schema(&mut self, Poll { state, is_stable, .. }: Poll) -> Result<(), FeedError> {
        let Watcher { files, sink, .. } = &*self.watcher;
        let version =
            Pages::open(&state).and_then(|pages| SchemaVersion::read(&state, &pages)).ok();
        let (state_to_read, settings) = (state.clone(), sink.settings().clone());
        let read = task::spawn_blocking(move || {
            coverage::read(&connect_briefly(&state_to_read)?, &settings)
        })
        .await;
        let is_current = is_stable && self.watcher.poll()?.state.is_unchanged_since(&state);
        match read.map_err(|error| FeedError::Transient(error.to_string()))? {
            Ok((catalog, coverage)) => {
                sink.publish(catalog);
                let start =
                    |coverage| HookReader::start(&files.state().ok()?, version?, coverage).ok()?;
                // If the hook cannot be read just now, the next heartbeat tries again.
                self.listed_in = Some(state).filter(|_| is_current && coverage.is_none());
                if let Some(coverage) = coverage {
                    self.watcher.use_hook(|| start(coverage));
                }
            }
            Err(error)
                if is_current
                    && error.sqlite_error_code() != Some(rusqlite::ErrorCode::DatabaseBusy) =>
            {
                return Err(unreadable(error));
            }
            // A writer interfered. Every change drops all tables meanwhile, so this can wait for
            // the next heartbeat.
            Err(_) => {}
        }
        Ok(())
    }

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

    /// While the hook is in use, each poll checks the schema.
    fn must_read_schema(&self, state: &State) -> bool {
        !self.watcher.has_hook()
            && !self.listed_in.as_ref().is_some_and(|listed_in| state.is_unchanged_since(listed_in))
    }
}

fn unreadable(error: impl Display) -> FeedError {
    FeedError::Transient(format!("cannot read the file: {error}"))
}

/// Opens the database, to read its schema.
///
/// If there is no write-ahead log, the file is opened as immutable. That takes no lock and creates
/// no file, but a concurrent writer can make the read fail or go wrong. The connection is always
/// read-only, because a checkpoint could apply a log that belongs to a file which was just
/// replaced.
fn connect_briefly(state: &State) -> rusqlite::Result<Connection> {
    open_read_only(state, if state.has_log() { "mode=ro" } else { "immutable=1" })
}

fn open_read_only(state: &State, mode: &str) -> rusqlite::Result<Connection> {
    let path = percent_encode(state.path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{path}?{mode}"), flags)?;
    connection.busy_timeout(BUSY_INTERVAL)?;
    Ok(connection)
}
