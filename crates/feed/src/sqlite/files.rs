//! The state of a database's files, from which a commit can be told.
//!
//! - With a rollback journal a commit writes the main file, while no reader can get in.
//! - In WAL mode it becomes visible by changing the header of the index, the `-shm` file. If the log
//!   has been folded in and removed before the next look, the main file has changed.
//! - A writer that has the database locked for itself keeps no index, and changes only the log.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::aliases::Sight;

/// File times advance in ticks of up to 10 ms, or of seconds on old file systems. Within a tick of
/// the last write, another could leave them the same.
pub const FINE_TICK: Duration = Duration::from_millis(12);
const COARSE_TICK: Duration = Duration::from_secs(2);
/// Where the index has the log's last committed frame, the size, its checksum and the salts.
const COMMIT_AT: u64 = 16;
const COMMIT_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct FileState {
    identity: (u64, u64),
    bytes: u64,
    seconds: i64,
    nanoseconds: i64,
}

impl FileState {
    /// By the time of its last change, which `cp -p` cannot set back.
    fn of_main(file: &Metadata) -> Self {
        Self { seconds: file.ctime(), nanoseconds: file.ctime_nsec(), ..Self::of_log(file) }
    }

    /// By the time of its last write, since a reader that runs as root sets its owner.
    fn of_log(file: &Metadata) -> Self {
        Self {
            identity: identity(file),
            bytes: file.len(),
            seconds: file.mtime(),
            nanoseconds: file.mtime_nsec(),
        }
    }

    fn is_recent(&self, now: SystemTime) -> bool {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let age = now.abs_diff(Duration::new(self.seconds.unsigned_abs(), self.nanoseconds as u32));
        age < if self.nanoseconds == 0 { COARSE_TICK } else { FINE_TICK }
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The name of a database's log or index.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), suffix.as_ref()].join("".as_ref()).into()
}

/// An empty log is the same as none, since readers alone make and remove those.
#[derive(Debug, Clone)]
pub struct State {
    /// With links resolved, as SQLite does before it names the log.
    pub path: PathBuf,
    main: FileState,
    log: Option<FileState>,
    commit: Option<[u8; COMMIT_BYTES]>,
    /// Whether another process is using the index. Then writes to the log alone are uncommitted.
    pub is_index_live: bool,
    /// Closing any descriptor of a file drops all the process's locks on it, SQLite's too. So
    /// whoever has a connection open keeps a state, and with it this.
    _index: Option<Arc<File>>,
}

impl State {
    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    pub fn is_as_in(&self, earlier: &Self) -> bool {
        (&self.path, self.main, self.commit) == (&earlier.path, earlier.main, earlier.commit)
            && (self.is_index_live || self.log == earlier.log)
    }

    /// Whether another commit at this time could leave the state the same.
    pub fn is_recent(&self, now: SystemTime) -> bool {
        self.main.is_recent(now)
            || !self.is_index_live && self.log.is_some_and(|it| it.is_recent(now))
    }
}

/// Outlives the sessions, so that there is never a second descriptor of one index.
pub struct Files {
    path: PathBuf,
    index: Mutex<Option<Arc<File>>>,
    pub(super) sight: Sight,
}

impl Files {
    pub fn new(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { path, index: Mutex::new(None), sight: Sight::default() })
    }

    pub fn state(&self) -> io::Result<State> {
        let path = fs::canonicalize(&self.path)?;
        let (index, mut commit) = (self.open_index(beside(&path, "-shm"))?, [0; COMMIT_BYTES]);
        let is_read =
            index.as_ref().is_some_and(|it| it.read_exact_at(&mut commit, COMMIT_AT).is_ok());
        let is_locked = |file: &File| {
            fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|it| it.is_some())
        };
        Ok(State {
            commit: (is_read && commit[..4] != [0; 4]).then_some(commit),
            is_index_live: is_read && index.as_deref().is_some_and(is_locked),
            log: fs::metadata(beside(&path, "-wal"))
                .ok()
                .filter(|it| it.len() > 0)
                .as_ref()
                .map(FileState::of_log),
            // After the log: a commit that has left it is in the main file by then.
            main: FileState::of_main(&fs::metadata(&path)?),
            path,
            _index: index,
        })
    }

    fn open_index(&self, path: PathBuf) -> io::Result<Option<Arc<File>>> {
        let mut index = self.index.lock();
        let opened = fs::metadata(&path).and_then(|found| match &*index {
            Some(open) if identity(&open.metadata()?) == identity(&found) => Ok(open.clone()),
            _ => File::open(&path).map(Arc::new),
        });
        *index = match opened {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        Ok(index.clone())
    }
}
