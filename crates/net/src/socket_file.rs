//! A Unix socket's path, which a crash leaves behind and two daemons may want at once.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::{self, fs::FileTypeExt},
    path::{Path, PathBuf},
};

/// The right to a socket's path. A lock on `PATH.lock` settles it between daemons that start at
/// the same moment. That file stays, since removing it would let two lock different ones.
pub struct SocketFile {
    path: PathBuf,
    _lock: File,
}

impl SocketFile {
    pub fn claim(path: &Path) -> io::Result<Self> {
        let found = fs::symlink_metadata(path).ok();
        if found.as_ref().is_some_and(|it| !it.file_type().is_socket()) {
            return Err(io::Error::other("a file that is not a socket has that path"));
        }
        let lock =
            File::options().create(true).append(true).open(path.with_added_extension("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::AddrInUse.into(),
            TryLockError::Error(error) => error,
        })?;
        match unix::net::UnixStream::connect(path) {
            Ok(_) => return Err(ErrorKind::AddrInUse.into()),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) if found.is_some() && error.kind() != ErrorKind::NotFound => {
                return Err(error);
            }
            Err(_) => {}
        }
        Ok(Self { path: path.to_owned(), _lock: lock })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // If it stays, the next daemon removes it.
        let _ = fs::remove_file(&self.path);
    }
}
