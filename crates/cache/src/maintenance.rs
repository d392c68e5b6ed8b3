//! The thread that runs the engine's periodic work, and repairs the hint segment if it was
//! truncated.
//!
//! That work includes renewing the liveness deadline, after which readers treat the daemon as dead.
//! So it runs on its own thread and not as an async task, which a busy runtime could delay for too
//! long.

use std::{
    io,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use epg_cache_arena::shm::HintFile;

use crate::{LocalCache, local::Engine};

/// The sleep between two rounds of work. An overdue lease may be ended this much too late.
const INTERVAL: Duration = Duration::from_millis(20);
/// A round starts no further slice of work after this long.
const MAX_ROUND_TIME: Duration = Duration::from_millis(30);

/// A handle to the maintenance thread. Dropping it stops the thread and waits for it.
pub struct Maintenance {
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Maintenance {
    pub fn start(cache: Arc<LocalCache>, hint_file: HintFile) -> io::Result<Self> {
        let (stop, stopped) = channel::bounded(0);
        let thread = thread::Builder::new().name("maintenance".into()).spawn(move || {
            let mut has_warned = false;
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                while cache.with_engine_for_slice(Engine::maintain) && start.elapsed() < MAX_ROUND_TIME {}
                let repaired = hint_file.repair();
                if !has_warned && !matches!(repaired, Ok(false)) {
                    tracing::warn!(repaired = ?repaired, "the hint segment was cut short; some counts are lost");
                    has_warned = true;
                }
            }
        })?;
        Ok(Self { running: Some((stop, thread)) })
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // The result can be ignored, because a panic in the engine would already have ended the
            // process.
            let _ = thread.join();
        }
    }
}
