//! Checks that the files which a commit changes are the ones that the daemon polls.
//!
//! SQLite keeps its log and index beside the path by which the database was opened. A file that is
//! mounted without its folder, or that has a second hard link, also has another path: an alias. In
//! WAL mode, writers that use the alias have a log and an index that the daemon cannot see. With a
//! rollback journal an alias does no harm, unless a new file replaces the database at the alias's
//! path.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::{
    files::{State, with_suffix},
    mounts::{self, Origin},
};

/// The offset of the read version in the database's header, and the value that it has in WAL mode.
const READ_VERSION_OFFSET: u64 = 19;
const WAL_VERSION: u8 = 2;

/// Why a commit could go unseen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AliasProblem {
    #[error(
        "only the file is mounted, so its -wal and -shm files are out of sight; mount its folder"
    )]
    MountedAlone,
    #[error(
        "only the file is mounted, and it has been replaced or moved outside; mount its folder"
    )]
    Replaced,
    /// A connection that is opening or closing briefly looks the same, so the caller checks several
    /// times.
    #[error(
        "it is in use under another hard link, whose -wal and -shm files are out of sight; name the \
         path that the backends open"
    )]
    OtherLink,
}

#[derive(Default)]
pub struct AliasChecker {
    /// The mounted file's path and inode, and its origin when it was first seen.
    first_seen: Mutex<Option<((PathBuf, u64), Origin)>>,
}

impl AliasChecker {
    /// Returns the problem, if there is one. The daemon must have no connection to the database
    /// open, because this opens and closes the file, which would release that connection's locks.
    pub fn check(&self, state: &State) -> io::Result<Option<AliasProblem>> {
        let (path, metadata) = (&state.path, fs::metadata(&state.path)?);
        if mounts::is_mount_point(path)
            && let Some(problem) = self.check_mount(path, metadata.ino())?
        {
            return Ok(Some(problem));
        }
        // A link that nobody uses, such as a backup's, does no harm.
        if metadata.nlink() == 1 || state.is_index_in_use {
            return Ok(None);
        }
        // Each connection in WAL mode keeps a lock on the main file, and nobody is using the index
        // at our path. So a read lock belongs to a connection under another link. A connection in
        // exclusive mode has a write lock and no index, so it is under another link only if our
        // path has no log.
        let file = File::open(path)?;
        let is_open_elsewhere = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?
            .is_some_and(|lock| {
                lock.typ == FlockType::ReadLock || !with_suffix(path, "-wal").exists()
            });
        Ok((is_open_elsewhere && is_in_wal_mode(&file)).then_some(AliasProblem::OtherLink))
    }

    fn check_mount(&self, path: &Path, inode: u64) -> io::Result<Option<AliasProblem>> {
        let (origin, file) = (mounts::origin(path)?, (path.to_owned(), inode));
        let mut first_seen = self.first_seen.lock();
        first_seen.take_if(|(seen, _)| *seen != file);
        if origin.is_deleted() || first_seen.get_or_insert((file, origin.clone())).1 != origin {
            return Ok(Some(AliasProblem::Replaced));
        }
        // The log and the index may still be visible: the folder may be the file's real one, or
        // they may be mounted as well.
        for suffix in ["-wal", "-shm"] {
            if mounts::origin(&with_suffix(path, suffix))? != origin.with_suffix(suffix) {
                return Ok(is_in_wal_mode(&File::open(path)?).then_some(AliasProblem::MountedAlone));
            }
        }
        Ok(None)
    }
}

/// Returns false for an empty file.
fn is_in_wal_mode(file: &File) -> bool {
    let mut version = [0];
    file.read_exact_at(&mut version, READ_VERSION_OFFSET).is_ok() && version == [WAL_VERSION]
}
