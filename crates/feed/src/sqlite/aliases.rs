//! Makes sure that the files which a commit changes are the ones that the daemon sees.
//!
//! SQLite keeps its log and index beside the name by which the file was opened. A file that is mounted
//! alone, or has a second hard link, has another name. That does no harm with a rollback journal,
//! unless the other name is given to a new file.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::{
    files::{State, beside},
    mounts::{self, Origin},
};

/// Where the file's header has the version that a reader needs, and its value in WAL mode.
const READ_VERSION_AT: u64 = 19;
const WAL_VERSION: u8 = 2;

/// Why a commit could go unseen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Blindness {
    #[error(
        "only the file is mounted, so its -wal and -shm files are out of sight; mount its folder"
    )]
    MountedAlone,
    #[error(
        "only the file is mounted, and it has been replaced or moved outside; mount its folder"
    )]
    Replaced,
    /// For a moment, a connection that is opening or closing looks the same.
    #[error(
        "it is in use under another hard link, whose -wal and -shm files are out of sight; name the \
         path that the backends open"
    )]
    OtherLink,
}

#[derive(Default)]
pub struct Sight {
    /// The mounted file, its inode, and where it was when it was first seen.
    first_seen: Mutex<Option<((PathBuf, u64), Origin)>>,
}

impl Sight {
    /// It opens and closes the file, so the daemon must have no connection to it.
    pub fn check(&self, state: &State) -> io::Result<Option<Blindness>> {
        let (path, metadata) = (&state.path, fs::metadata(&state.path)?);
        if mounts::is_mount_point(path)
            && let Some(blindness) = self.check_mount(path, metadata.ino())?
        {
            return Ok(Some(blindness));
        }
        // A link that nobody uses, such as a backup's, does no harm.
        if metadata.nlink() == 1 || state.is_index_live {
            return Ok(None);
        }
        // Each connection in WAL mode keeps a lock on the file. An exclusive one has no index.
        let file = File::open(path)?;
        let is_elsewhere = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?
            .is_some_and(|lock| lock.typ == FlockType::ReadLock || !beside(path, "-wal").exists());
        Ok((is_elsewhere && is_in_wal_mode(&file)).then_some(Blindness::OtherLink))
    }

    fn check_mount(&self, path: &Path, inode: u64) -> io::Result<Option<Blindness>> {
        let (origin, file) = (mounts::origin(path)?, (path.to_owned(), inode));
        let mut first_seen = self.first_seen.lock();
        first_seen.take_if(|(seen, _)| *seen != file);
        if origin.is_deleted() || first_seen.get_or_insert((file, origin.clone())).1 != origin {
            return Ok(Some(Blindness::Replaced));
        }
        // The folder may be the file's own after all, or the other two may be mounted as well.
        for suffix in ["-wal", "-shm"] {
            if mounts::origin(&beside(path, suffix))? != origin.with_suffix(suffix) {
                return Ok(is_in_wal_mode(&File::open(path)?).then_some(Blindness::MountedAlone));
            }
        }
        Ok(None)
    }
}

/// An empty file is not.
fn is_in_wal_mode(file: &File) -> bool {
    let mut version = [0];
    file.read_exact_at(&mut version, READ_VERSION_AT).is_ok() && version == [WAL_VERSION]
}
