//! SQLite: watches the files, since the database tells nobody of a commit, nor which table it changed.
//!
//! `PRAGMA data_version` would need an open connection. That misses a file which is replaced, keeps
//! an old write-ahead log alive beside the new file, and takes a lock that can fail a writer. So
//! this looks at what a commit must change instead:
//!
//! - With a rollback journal it writes the main file, while no reader can get in.
//! - In WAL mode it becomes visible by changing the header of the `-shm` file. If the log has been
//!   folded in and removed before the next look, the main file has changed.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};
use tokio::{
    task::{self, JoinSet},
    time,
};

use super::{
    Catalog, Fault, Source,
    changes::{Changes, Extent},
    names::Dialect,
};

const BETWEEN_LOOKS: Duration = Duration::from_millis(10);
/// File times advance in ticks of up to 10 ms, or of seconds on old file systems. Within a tick of
/// the last write, another could leave them the same.
const FINE_TICK: Duration = Duration::from_millis(12);
const COARSE_TICK: Duration = Duration::from_secs(2);
/// Where the `-shm` file has the log's last committed frame, the size, its checksum and the salts.
const COMMIT_AT: u64 = 16;
const COMMIT_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct FileState {
    identity: (u64, u64),
    bytes: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl FileState {
    fn of(file: &Metadata) -> Self {
        Self {
            identity: (file.dev(), file.ino()),
            bytes: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }

    fn is_recent(&self, now: SystemTime) -> bool {
        let (seconds, nanoseconds) = self.changed;
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let age = now.abs_diff(Duration::new(seconds.unsigned_abs(), nanoseconds as u32));
        age < if nanoseconds == 0 { COARSE_TICK } else { FINE_TICK }
    }
}

/// The write-ahead log. An empty one is the same as none, since readers alone make and remove those.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Log {
    Empty,
    Indexed([u8; COMMIT_BYTES]),
    /// Its writer has it locked for itself, or has crashed.
    Unindexed(FileState),
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct State {
    /// With links resolved, as SQLite does before it names the log.
    path: PathBuf,
    main: FileState,
    log: Log,
}

impl State {
    fn read(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path)?;
        let beside =
            |suffix: &str| PathBuf::from([path.as_os_str(), suffix.as_ref()].join("".as_ref()));
        let mut commit = [0; COMMIT_BYTES];
        let log = match File::open(beside("-shm"))
            .and_then(|it| it.read_exact_at(&mut commit, COMMIT_AT))
        {
            Ok(()) if commit[..4] != [0; 4] => Log::Indexed(commit),
            Err(error)
                if ![io::ErrorKind::NotFound, io::ErrorKind::UnexpectedEof]
                    .contains(&error.kind()) =>
            {
                return Err(error);
            }
            _ => (fs::metadata(beside("-wal")).ok().filter(|log| log.len() > 0))
                .map_or(Log::Empty, |log| Log::Unindexed(FileState::of(&log))),
        };
        // After the log: a commit that has left it is in the main file by then.
        Ok(Self { main: FileState::of(&fs::metadata(&path)?), log, path })
    }

    fn is_recent(&self, now: SystemTime) -> bool {
        self.main.is_recent(now) || matches!(self.log, Log::Unindexed(log) if log.is_recent(now))
    }
}

struct Watcher {
    path: PathBuf,
    changes: Changes,
    /// The last state, unless it was too recent to prove anything.
    settled: Mutex<Option<State>>,
}

impl Watcher {
    /// Returns the state, and whether it has settled.
    fn look(&self) -> Result<(State, bool), Fault> {
        let mut settled = self.settled.lock();
        let (before, state) = (SystemTime::now(), State::read(&self.path));
        if settled.is_none() || settled.as_ref() != state.as_ref().ok() {
            self.changes.invalidate(&Extent::All);
        }
        let state =
            state.map_err(|error| Fault::Passing(format!("cannot read the file: {error}")))?;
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
    type Settings = PathBuf;

    async fn connect(
        path: &PathBuf,
        changes: Changes,
        tasks: &mut JoinSet<Fault>,
    ) -> Result<Self, Fault> {
        let watcher = Arc::new(Watcher { path: path.clone(), changes, settled: Mutex::new(None) });
        let looking = watcher.clone();
        tasks.spawn(async move {
            loop {
                time::sleep(BETWEEN_LOOKS).await;
                if let Err(fault) = looking.look() {
                    return fault;
                }
            }
        });
        Ok(Self { watcher, listed: None })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, Fault> {
        let (mut state, mut is_settled) = self.watcher.look()?;
        if !is_settled {
            // Otherwise the next look would drop what is put right after a `Sync`.
            time::sleep(FINE_TICK).await;
            (state, is_settled) = self.watcher.look()?;
        }
        if self.listed.as_ref() != Some(&state) {
            let listing = state.clone();
            let tables = task::spawn_blocking(move || list_tables(&listing)).await;
            let is_current = is_settled && self.watcher.look()?.0 == state;
            match tables.map_err(|error| Fault::Passing(error.to_string()))? {
                Ok(catalog) => {
                    self.watcher.changes.publish(catalog);
                    self.listed = Some(state).filter(|_| is_current);
                }
                Err(error)
                    if is_current
                        && error.sqlite_error_code() != Some(rusqlite::ErrorCode::DatabaseBusy) =>
                {
                    return Err(Fault::Passing(format!("cannot read the file: {error}")));
                }
                // A writer was in the way. The list only checks names, so it can wait.
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

/// Without a log this takes no lock and makes no file, at the price that a writer can spoil it.
/// With one it is an ordinary client, which folds the log in if it is the last to leave.
fn list_tables(state: &State) -> rusqlite::Result<Catalog> {
    let path = percent_encode(state.path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let mode = if state.log == Log::Empty { "mode=ro&immutable=1" } else { "mode=rw" };
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{path}?{mode}"), flags)?;
    connection.busy_timeout(BETWEEN_LOOKS)?;
    let mut catalog = Catalog::new(Dialect::Sqlite);
    let mut names = connection.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
    for name in names.query_map([], |row| row.get::<_, String>(0))? {
        catalog.watch(Dialect::Sqlite.table("main", &name?), true, 0);
    }
    Ok(catalog)
}
