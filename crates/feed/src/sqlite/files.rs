//! Reads the state of a database's files. Every commit changes that state:
//!
//! - With a rollback journal, a commit writes the main file while readers are locked out.
//! - In WAL mode, a commit becomes visible by changing the header of the log's index, the `-shm`
//!   file. If the log is checkpointed and removed before the next poll, the main file has changed.
//! - A writer in exclusive locking mode keeps no index file, and changes only the log.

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

use super::aliases::AliasChecker;

/// File timestamps advance in steps of up to 10 ms, or of seconds on old file systems. A write
/// within one step of the previous write can leave them the same.
pub const FINE_RESOLUTION: Duration = Duration::from_millis(12);
const COARSE_RESOLUTION: Duration = Duration::from_secs(2);
/// The part of the index's header that each commit changes: the number of the log's last committed
/// frame, the database's size, that frame's checksum and the salts.
const COMMIT_OFFSET: u64 = 16;
const COMMIT_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct FileState {
    /// The device and the inode.
    identity: (u64, u64),
    bytes: u64,
    seconds: i64,
    nanoseconds: i64,
}

impl FileState {
    /// Uses the ctime, because `cp -p` can set the mtime back.
    fn of_main(file: &Metadata) -> Self {
        Self { seconds: file.ctime(), nanoseconds: file.ctime_nsec(), ..Self::of_log(file) }
    }

    /// Uses the mtime, because a reader that runs as root sets the log's owner, which changes the
    /// ctime.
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
        age < if self.nanoseconds == 0 { COARSE_RESOLUTION } else { FINE_RESOLUTION }
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The path of a database's log (`-wal`) or index (`-shm`).
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), suffix.as_ref()].join("".as_ref()).into()
}

/// The state of all three files. An empty log counts as no log, since even readers create and
/// remove empty logs.
#[derive(Debug, Clone)]
pub struct State {
    /// The main file's path with symbolic links resolved, as SQLite resolves them before it names
    /// the log.
    pub path: PathBuf,
    main: FileState,
    log: Option<FileState>,
    commit: Option<[u8; COMMIT_BYTES]>,
    /// Whether another process is using the index. If so, a write that changes only the log is not
    /// yet committed.
    pub is_index_in_use: bool,
    /// These keep the files open. Closing any descriptor of a file releases all of the process's
    /// locks on it, including SQLite's. So code that has a connection open must keep a `State` for
    /// as long.
    pub main_file: Arc<File>,
    pub index_file: Option<Arc<File>>,
}

impl State {
    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    /// Whether both states have the same file as their log, or none.
    pub fn has_same_log(&self, other: &Self) -> bool {
        self.log.map(|log| log.identity) == other.log.map(|log| log.identity)
            && self.index_file.as_ref().map(Arc::as_ptr)
                == other.index_file.as_ref().map(Arc::as_ptr)
    }

    /// The main file's device and inode.
    pub fn identity(&self) -> (u64, u64) {
        self.main.identity
    }

    /// Whether the main file's size and time are still as they were.
    pub fn is_main_unchanged(&self) -> io::Result<bool> {
        Ok(FileState::of_main(&self.main_file.metadata()?) == self.main)
    }

    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        (&self.path, self.main, self.commit) == (&earlier.path, earlier.main, earlier.commit)
            && (self.is_index_in_use || self.log == earlier.log)
    }

    /// Whether another commit at this time could leave the state the same.
    pub fn is_recent(&self, now: SystemTime) -> bool {
        self.main.is_recent(now)
            || !self.is_index_in_use && self.log.is_some_and(|log| log.is_recent(now))
    }
}

/// A database's files. This outlives the sessions, so that the process never opens a second
/// descriptor for the same file.
pub struct Files {
    path: PathBuf,
    main: OpenFile,
    index: OpenFile,
    pub(super) alias_checker: AliasChecker,
}

impl Files {
    pub fn new(path: PathBuf) -> Arc<Self> {
        let (main, index, alias_checker) = Default::default();
        Arc::new(Self { path, main, index, alias_checker })
    }

    pub fn state(&self) -> io::Result<State> {
        let path = fs::canonicalize(&self.path)?;
        let index = match self.index.open(&with_suffix(&path, "-shm")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        let mut commit = [0; COMMIT_BYTES];
        let has_read_header = index
            .as_ref()
            .is_some_and(|file| file.read_exact_at(&mut commit, COMMIT_OFFSET).is_ok());
        let is_locked = |file: &File| {
            fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|lock| lock.is_some())
        };
        let is_index_in_use = has_read_header && index.as_deref().is_some_and(is_locked);
        let log = fs::metadata(with_suffix(&path, "-wal")).ok().filter(|log| log.len() > 0);
        // Read after the log, so that a commit which a checkpoint has removed from the log is seen
        // in the main file.
        let main_file = self.main.open(&path)?;
        Ok(State {
            commit: (has_read_header && commit[..4] != [0; 4]).then_some(commit),
            is_index_in_use,
            log: log.as_ref().map(FileState::of_log),
            main: FileState::of_main(&main_file.metadata()?),
            path,
            main_file,
            index_file: index,
        })
    }
}

/// A descriptor that is reused for as long as its path leads to the same file.
#[derive(Default)]
struct OpenFile(Mutex<Option<Arc<File>>>);

impl OpenFile {
    fn open(&self, path: &Path) -> io::Result<Arc<File>> {
        let mut kept = self.0.lock();
        let found = fs::metadata(path).inspect_err(|_| *kept = None)?;
        match &*kept {
            Some(open) if identity(&open.metadata()?) == identity(&found) => Ok(open.clone()),
            _ => Ok(kept.insert(Arc::new(File::open(path)?)).clone()),
        }
    }
}
