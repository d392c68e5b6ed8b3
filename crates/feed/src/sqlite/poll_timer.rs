//! Decides when to poll the files: at once after a write to their folder, often for a while after
//! that, and otherwise seldom.
//!
//! Polling a hundred times a second costs an idle daemon over 1% of a core. But inotify events
//! cannot replace polling: a commit in WAL mode becomes visible after its last write, through
//! mapped memory, which raises no event. So events only set the polling rate. A lost event delays a
//! poll, but cannot hide a change.

use std::{io, path::Path, time::Duration};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::{
    io::AsyncReadExt,
    net::unix::pipe::Receiver,
    time::{self, Instant},
};

pub const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
pub const BUSY_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_INTERVAL: Duration = Duration::from_millis(100);
/// How long after a write the first two intervals last. They cover a commit's wait for a fast disk
/// and for a slow one, between its last write and the moment when it becomes visible.
const SHORTEST_AFTER_WRITE: Duration = Duration::from_millis(30);
const BUSY_AFTER_WRITE: Duration = Duration::from_secs(1);

pub struct PollTimer {
    /// The inotify instance, or `None` if none could be created. Without one, polling is always
    /// frequent.
    events: Option<Receiver>,
    last_write: Option<Instant>,
}

impl PollTimer {
    pub fn new() -> Self {
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        // An inotify descriptor is not a pipe, but can be read like one.
        let events =
            events.and_then(|descriptor| Receiver::from_owned_fd_unchecked(descriptor).ok());
        Self { events, last_write: None }
    }

    /// Waits until the next poll is due. `file` is the resolved path at which the last poll found
    /// the database.
    pub async fn wait(&mut self, file: &Path) {
        let interval = match self.last_write.map(|time| time.elapsed()) {
            Some(quiet) if quiet < SHORTEST_AFTER_WRITE => {
                return time::sleep(SHORTEST_INTERVAL).await;
            }
            Some(quiet) if quiet < BUSY_AFTER_WRITE => BUSY_INTERVAL,
            _ => IDLE_INTERVAL,
        };
        let Some(events) = &mut self.events else { return time::sleep(BUSY_INTERVAL).await };
        match time::timeout(interval, next_write(events, file)).await {
            Ok(Ok(())) => {
                self.last_write = Some(Instant::now());
                // Watch again at once, so that a write late in this period starts another.
                let _ = watch(events, file);
            }
            Ok(Err(_)) => time::sleep(BUSY_INTERVAL).await,
            Err(_) => {}
        }
    }
}

/// Watches the file's folder. The watch is one-shot, so that a busy folder does not wake the daemon
/// for each write.
fn watch(events: &Receiver, file: &Path) -> io::Result<()> {
    let writes = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
    inotify::add_watch(events, file.parent().unwrap_or(file), writes | WatchFlags::ONESHOT)?;
    Ok(())
}

/// Waits for a write to the folder. Fails at once if the folder cannot be watched, which keeps
/// polling frequent.
async fn next_write(events: &mut Receiver, file: &Path) -> io::Result<()> {
    watch(events, file)?;
    events.read(&mut [0; 4096]).await.map(drop)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn polling_is_frequent_only_for_a_while_after_a_write_to_the_folder() {
        let folder = tempfile::TempDir::new().unwrap();
        let (file, mut timer) = (folder.path().join("tv.db"), PollTimer::new());
        let mut polls_in = async |span| {
            let (end, mut polls) = (Instant::now() + span, 0);
            while Instant::now() < end {
                timer.wait(&file).await;
                polls += 1;
            }
            polls
        };
        assert_eq!(polls_in(10 * IDLE_INTERVAL).await, 10);
        fs::write(folder.path().join("tv.db-wal"), "a frame").unwrap();
        assert!(polls_in(10 * IDLE_INTERVAL).await >= 80);
        polls_in(3 * BUSY_AFTER_WRITE).await;
        assert_eq!(polls_in(10 * IDLE_INTERVAL).await, 10);
        drop(folder);
        assert!(polls_in(5 * BUSY_AFTER_WRITE).await >= 400);
    }
}
