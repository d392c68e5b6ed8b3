//! The thread that does the engine's periodic work. It is no task, so that a busy runtime cannot
//! make the daemon look dead.

use std::{
    io,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use epg_cache_arena::shm::HintFile;

use crate::{LocalCache, local::Engine};

/// The rest between rounds, which is also how late a lease may end.
const REST: Duration = Duration::from_millis(20);
/// The longest round.
const ROUND: Duration = Duration::from_millis(30);

/// Runs until it is dropped.
pub struct Maintenance {
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Maintenance {
    pub fn start(cache: Arc<LocalCache>, hint_file: HintFile) -> io::Result<Self> {
        let (stop, stopped) = channel::bounded(0);
        let thread = thread::Builder::new().name("maintenance".into()).spawn(move || {
            let mut has_warned = false;
            while stopped.recv_timeout(REST) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                while cache.with_engine_for_slice(Engine::maintain) && start.elapsed() < ROUND {}
                let mended = hint_file.repair();
                if !has_warned && !matches!(mended, Ok(false)) {
                    tracing::warn!(?mended, "the hint segment was cut short; some counts are lost");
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
            // A panic in the engine has already ended the process.
            let _ = thread.join();
        }
    }
}
