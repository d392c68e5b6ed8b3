//! The state file, in which a daemon that stops cleanly leaves its entries for the next one.
//!
//! A file is used once: it is removed before the daemon serves anybody. So after a crash there is
//! none, and a state from before some invalidation can never come back. A lock on a second file
//! makes a new daemon wait until the old one has finished saving.
//!
//! | module | job |
//! |---|---|
//! | `format` | the bytes of the file |
//! | `load` | the thread that restores the entries while the daemon serves |

mod format;
mod load;

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, BufReader, BufWriter},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use epg_cache_arena::{Clock, SystemClock};
use rustix::{fs::OFlags, process::geteuid};

use self::format::{Header, Reader, Writer};
pub use self::load::Loader;
use crate::LocalCache;

/// How long to wait for another daemon to finish saving.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const LOCK_INTERVAL: Duration = Duration::from_millis(20);
const BUFFER_BYTES: usize = 1 << 20;
const OWNER_ONLY: u32 = 0o600;
const WRITABLE_BY_OTHERS: u32 = 0o022;

/// What the entries' freshness has relied on. A daemon restores only the file of one that had the
/// same.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    pub database: String,
    pub fleet: String,
    pub key_rules: String,
}

#[derive(Debug, thiserror::Error)]
pub enum StateFileError {
    #[error("another daemon is using the state file {0}; give each daemon a file of its own")]
    InUse(PathBuf),
    #[error("cannot remove the state file {0}, so a later start could restore old entries: {1}")]
    CannotRemove(PathBuf, io::Error),
}

pub struct StateFile {
    path: PathBuf,
    origin: Origin,
    _lock: Option<File>,
}

/// A state file that has a good header, from the same origin.
pub struct SavedState {
    reader: Reader<BufReader<File>>,
    hash_key: [u8; 16],
    pub fleet_position: Option<String>,
}

impl StateFile {
    /// Waits for the file's lock.
    pub fn lock(path: &Path, origin: Origin) -> Result<Self, StateFileError> {
        let mut options = OpenOptions::new();
        options.create(true).truncate(false).write(true).mode(OWNER_ONLY);
        let lock = (options.open(with_suffix(path, ".lock")))
            .inspect_err(|error| {
                tracing::warn!("cannot write beside the state file {}: {error}", path.display())
            })
            .ok();
        let (started, mut has_waited) = (Instant::now(), false);
        while let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
            if started.elapsed() > LOCK_TIMEOUT {
                return Err(StateFileError::InUse(path.into()));
            } else if !std::mem::replace(&mut has_waited, true) {
                tracing::info!("waiting for another daemon to finish with {}", path.display());
            }
            thread::sleep(LOCK_INTERVAL);
        }
        Ok(Self { path: path.into(), origin, _lock: lock })
    }

    /// Reads the header, and prepares a cache that nothing has used yet for the entries. If there
    /// is a file that cannot be used, this logs why.
    pub fn read(&self, cache: &LocalCache) -> Option<SavedState> {
        let saved = self.read_header().inspect_err(|error| warn_of_cold_start(&self.path, error));
        let saved = saved.ok()??;
        cache.with_engine(|engine| engine.begin_restore(&saved.hash_key));
        Some(saved)
    }

    fn read_header(&self) -> io::Result<Option<SavedState>> {
        let Some(file) = self.open()? else { return Ok(None) };
        let metadata = file.metadata()?;
        if metadata.uid() != geteuid().as_raw() || metadata.mode() & WRITABLE_BY_OTHERS != 0 {
            return Err(io::Error::other("another user owns it, or could have changed it"));
        }
        let (reader, header) = Reader::start(BufReader::with_capacity(BUFFER_BYTES, file))?;
        let Header { hash_key, database, fleet, key_rules, fleet_position, .. } = header;
        let difference = if database != self.origin.database {
            "another database"
        } else if fleet != self.origin.fleet {
            "another fleet"
        } else if key_rules != self.origin.key_rules {
            "other key rules"
        } else {
            let hash_key = hash_key.try_into().map_err(|_| format::damaged())?;
            return Ok(Some(SavedState { reader, hash_key, fleet_position }));
        };
        Err(io::Error::other(format!("it was saved with {difference}")))
    }

    /// Removes the file, for good even if the power fails. Call it before the daemon serves.
    pub fn remove(&self) -> Result<(), StateFileError> {
        let remove = || {
            match self.open() {
                Ok(Some(_)) => fs::remove_file(&self.path)?,
                // It may be a state file, and be readable later. It may also be another program's.
                Err(error) if error.kind() != io::ErrorKind::InvalidInput && self.path.exists() => {
                    fs::rename(&self.path, with_suffix(&self.path, ".unreadable"))?
                }
                _ => return Ok(()),
            }
            self.sync_folder()
        };
        remove().map_err(|error| StateFileError::CannotRemove(self.path.clone(), error))
    }

    /// Starts to restore the entries, apart from those with a value above `max_value_bytes`.
    pub fn load(
        &self,
        saved: SavedState,
        cache: &Arc<LocalCache>,
        max_value_bytes: usize,
    ) -> io::Result<Loader> {
        Loader::start(self.path.clone(), saved.reader, cache.clone(), max_value_bytes)
    }

    /// Saves the entries of a cache that has stopped, and logs the result. `fleet_position` must
    /// have been read before this call.
    pub fn save(&self, cache: &LocalCache, fleet_position: Option<String>) {
        let (started, temporary) = (Instant::now(), with_suffix(&self.path, ".new"));
        let saved = self.write(&temporary, cache, fleet_position);
        let path = self.path.display();
        match saved {
            Ok(count) => {
                tracing::info!("saved {count} entries to {path} in {:.2?}", started.elapsed())
            }
            Err(error) => {
                // What is left of it only takes space.
                let _ = fs::remove_file(temporary);
                tracing::warn!(
                    "cannot save the state file {path}, so the next start is cold: {error}"
                );
            }
        }
    }

    fn write(
        &self,
        temporary: &Path,
        cache: &LocalCache,
        fleet_position: Option<String>,
    ) -> io::Result<u64> {
        // This fails if another program's file is in the way.
        self.open()?;
        // A daemon that was killed while saving leaves this behind.
        let _ = fs::remove_file(temporary);
        let file =
            OpenOptions::new().create_new(true).write(true).mode(OWNER_ONLY).open(temporary)?;
        let Origin { database, fleet, key_rules } = self.origin.clone();
        let header = Header {
            saved_unix_ms: SystemClock.unix_ms(),
            hash_key: cache.with_engine(|engine| engine.hash_key()).into(),
            database,
            fleet,
            key_rules,
            fleet_position,
        };
        let mut writer = Writer::start(BufWriter::with_capacity(BUFFER_BYTES, &file), &header)?;
        let mut count = 0;
        cache.with_engine(|engine| {
            engine.save(|entry| {
                count += 1;
                writer.add(entry, SystemClock.unix_ms())
            })
        })?;
        writer.finish()?;
        file.sync_all()?;
        fs::rename(temporary, &self.path)?;
        self.sync_folder().map(|()| count)
    }

    /// Returns `None` if there is no file, and `InvalidInput` if it is some other program's.
    fn open(&self) -> io::Result<Option<File>> {
        // Without this flag, opening a named pipe would wait for a writer.
        let flags = OFlags::NONBLOCK.bits() as i32;
        let mut file = match OpenOptions::new().read(true).custom_flags(flags).open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        if file.metadata()?.is_file() && format::is_state_file(&mut file)? {
            return Ok(Some(file));
        }
        Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "it is not a state file, so it is left alone; remove it, or name another",
        ))
    }

    fn sync_folder(&self) -> io::Result<()> {
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
    }
}

fn warn_of_cold_start(path: &Path, error: &io::Error) {
    tracing::warn!("starting cold, without the state file {}: {error}", path.display());
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
