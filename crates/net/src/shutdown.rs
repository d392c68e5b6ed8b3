//! Graceful shutdown: tasks are told to stop, and get some time to finish the work under way.

use std::time::Duration;

use tokio::time;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// The shutdown signal that a process's tasks watch, and the set of tasks to wait for.
#[derive(Clone, Default)]
pub struct Shutdown {
    pub signal: CancellationToken,
    /// The tasks that [`Self::finish`] waits for.
    pub tasks: TaskTracker,
}

impl Shutdown {
    /// Signals the shutdown, and waits at most `grace` for the tasks to end.
    pub async fn finish(&self, grace: Duration) {
        self.signal.cancel();
        self.tasks.close();
        if time::timeout(grace, self.tasks.wait()).await.is_err() {
            tracing::warn!("closing connections that did not finish within {grace:?}");
        }
    }
}
