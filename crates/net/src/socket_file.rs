//! Claims the path of a Unix socket. A crash may have left an old socket there, and two daemons may
//! want the path at the same time.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::{self, fs::FileTypeExt},
    path::{Path, PathBuf},
};

/// Exclusive ownership of a socket's path. A lock on `PATH.lock` decides between daemons that start
/// at the same moment. The lock file is never removed, because two daemons could then lock two
/// different files of that name.
pub struct SocketFile {
    path: PathBuf,
    _lock: File,
}

impl SocketFile {
    pub fn claim(path: &Path) -> io::Result<Self> {
        let found = fs::symlink_metadata(path).ok();
        if found.as_ref().is_some_and(|metadata| !metadata.file_type().is_socket()) {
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
        // If this fails, the next daemon removes the socket.
        let _ = fs::remove_file(&self.path);
    }
}
