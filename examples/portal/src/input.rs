//! Reads a file, a named pipe or standard input to its end, within limits of size and time.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError, SyncSender},
    thread,
    time::Duration,
};

use anyhow::{Result, bail, ensure};

use crate::unpack::MAX_FILE_BYTES;

const CHUNK_BYTES: usize = 64 << 10;
/// After this long with no first byte, the user is told what the command is waiting for.
const NOTICE_AFTER: Duration = Duration::from_secs(2);

/// Reads `path`, or standard input if there is no path. Prints `notice` if the first byte is slow
/// to come, and fails if no data comes for `timeout`.
pub fn read(path: Option<&Path>, timeout: Duration, notice: &str) -> Result<Vec<u8>> {
    // Opening a named pipe and reading from one both block with no timeout, so a separate thread
    // does them.
    let (sender, chunks) = mpsc::sync_channel(16);
    let path = path.map(Path::to_owned);
    thread::spawn(move || send_chunks(path, &sender).or_else(|error| sender.send(Err(error))));

    let mut next = chunks.recv_timeout(NOTICE_AFTER.min(timeout));
    if matches!(next, Err(RecvTimeoutError::Timeout)) {
        eprintln!("{notice}");
        next = chunks.recv_timeout(timeout.saturating_sub(NOTICE_AFTER));
    }
    let mut bytes = Vec::new();
    loop {
        match next {
            Ok(chunk) => bytes.append(&mut chunk?),
            Err(RecvTimeoutError::Disconnected) => return Ok(bytes),
            Err(RecvTimeoutError::Timeout) => {
                bail!("nothing came from it for {timeout:?}; see --timeout")
            }
        }
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it holds over 1 GiB");
        next = chunks.recv_timeout(timeout);
    }
}

fn send_chunks(path: Option<PathBuf>, sender: &SyncSender<io::Result<Vec<u8>>>) -> io::Result<()> {
    let mut source: Box<dyn Read> = match path {
        Some(path) => Box::new(File::open(path)?),
        None => Box::new(io::stdin()),
    };
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        match source.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => sender.send(Ok(buffer[..length].to_vec())).map_err(io::Error::other)?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // The program that started this one may have left its pipe in non-blocking mode.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                thread::sleep(Duration::from_millis(10));
            }
            Err(error) => return Err(error),
        }
    }
}
