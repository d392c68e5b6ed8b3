//! Stopping without cutting off what is under way.

use std::time::Duration;

use tokio::time;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// The daemon's end, as its tasks see it.
#[derive(Clone, Default)]
pub struct Shutdown {
    pub signal: CancellationToken,
    /// Tasks that the daemon waits for.
    pub tasks: TaskTracker,
}

impl Shutdown {
    /// Gives the signal, and waits for the tasks for this long at most.
    pub async fn finish(&self, grace: Duration) {
        self.signal.cancel();
        self.tasks.close();
        if time::timeout(grace, self.tasks.wait()).await.is_err() {
            tracing::warn!("closing connections that did not finish within {grace:?}");
        }
    }
}
