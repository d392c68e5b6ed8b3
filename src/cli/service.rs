//! The set-up that `serve` and `media` share: logging, the open-file limit and signal handling.

use std::io;

use epg_cache_net::AccessError;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::{self, Runtime},
    signal::unix::{Signal, SignalKind, signal},
};

use crate::log;

pub struct Service {
    runtime: Runtime,
    /// SIGTERM, SIGINT and SIGHUP, in that order.
    signals: [Signal; 3],
}

impl Service {
    /// Call this before starting the daemon or the video cache, so that a signal during the start
    /// cannot kill the process before it has cleaned up.
    pub fn prepare() -> io::Result<Self> {
        log::start()?;
        raise_file_limit();
        let runtime = runtime::Builder::new_current_thread().enable_io().build()?;
        let runtime_guard = runtime.enter();
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        drop(runtime_guard);
        Ok(Self { runtime, signals })
    }

    /// Blocks until SIGTERM or SIGINT arrives, and calls `reload` on each SIGHUP.
    pub fn run(self, reload: impl Fn() -> Result<(), AccessError>) {
        let [mut terminate, mut interrupt, mut hang_up] = self.signals;
        self.runtime.block_on(async {
            loop {
                tokio::select! {
                    _ = terminate.recv() => break,
                    _ = interrupt.recv() => break,
                    _ = hang_up.recv() => match reload() {
                        Ok(()) => tracing::info!("reloaded tokens and certificates"),
                        Err(error) => tracing::error!("keeping the old tokens and certificates: {error}"),
                    },
                }
            }
        });
        tracing::info!("stopping");
    }
}

/// The usual soft limit of 1,024 files is below the daemon's own limit on connections.
fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
