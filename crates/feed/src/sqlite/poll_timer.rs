//! When to look at the files: often while their folder is being written to, and otherwise seldom.
//!
//! Looking a hundred times a second costs an idle daemon over 1% of a core. But an event cannot
//! stand in for a look: a commit in WAL mode becomes visible after its last write, through mapped
//! memory. Events only set the pace, so a lost one delays a look and hides nothing.

use std::{io, path::Path, time::Duration};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::{
    io::AsyncReadExt,
    net::unix::pipe::Receiver,
    time::{self, Instant},
};

pub const BUSY_PAUSE: Duration = Duration::from_millis(10);
const QUIET_PAUSE: Duration = Duration::from_millis(100);
/// Covers the wait for the disk between a commit's last write and its becoming visible.
const BUSY_AFTER_WRITE: Duration = Duration::from_secs(1);

pub struct Pace {
    /// `None` if the system has none to spare. Then every pause is short.
    events: Option<Receiver>,
    busy_until: Instant,
}

impl Pace {
    pub fn new() -> Self {
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        // It is no pipe, but is read like one.
        let events = events.and_then(|it| Receiver::from_owned_fd_unchecked(it).ok());
        Self { events, busy_until: Instant::now() }
    }

    /// Waits until the next look is due. The last one found the database at this resolved path.
    pub async fn pause(&mut self, file: &Path) {
        if let Some(events) = &mut self.events
            && Instant::now() >= self.busy_until
        {
            if time::timeout(QUIET_PAUSE, next_write(events, file)).await.is_err() {
                return;
            }
            self.busy_until = Instant::now() + BUSY_AFTER_WRITE;
            // A write late in the busy spell must start another.
            let _ = watch(events, file);
        }
        time::sleep(BUSY_PAUSE).await;
    }
}

/// A watch reports once, so that a busy folder does not wake the daemon for each write.
fn watch(events: &Receiver, file: &Path) -> io::Result<()> {
    let writes = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
    inotify::add_watch(events, file.parent().unwrap_or(file), writes | WatchFlags::ONESHOT)?;
    Ok(())
}

/// Fails at once if the folder cannot be watched, which keeps the pauses short.
async fn next_write(events: &mut Receiver, file: &Path) -> io::Result<()> {
    watch(events, file)?;
    events.read(&mut [0; 4096]).await.map(drop)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn looks_are_seldom_until_the_folder_is_written_to_and_again_after() {
        let folder = tempfile::TempDir::new().unwrap();
        let (file, mut pace) = (folder.path().join("tv.db"), Pace::new());
        let mut looks_in = async |span| {
            let (end, mut looks) = (Instant::now() + span, 0);
            while Instant::now() < end {
                pace.pause(&file).await;
                looks += 1;
            }
            looks
        };
        assert_eq!(looks_in(10 * QUIET_PAUSE).await, 10);
        fs::write(folder.path().join("tv.db-wal"), "a frame").unwrap();
        assert!(looks_in(10 * QUIET_PAUSE).await >= 80);
        looks_in(3 * BUSY_AFTER_WRITE).await;
        assert_eq!(looks_in(10 * QUIET_PAUSE).await, 10);
        drop(folder);
        assert!(looks_in(5 * BUSY_AFTER_WRITE).await >= 400);
    }
}
