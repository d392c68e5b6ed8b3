//! `delete` and `flush_all`, which are invalidations like those of any other caller.

use std::time::Duration;

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_cache::{Lifetime, SyncError};
use tokio::time;
use tokio_util::task::AbortOnDropHandle;

use super::{
    lifetime,
    session::{Reply, Session},
    stats::Count,
};
use crate::server::SharedState;

impl Session {
    pub async fn delete(&self, name: &[u8]) -> Result<Reply, SyncError> {
        let (count, reply) = match self.cache.delete(name).await? {
            true => (Count::DeleteHits, "DELETED"),
            false => (Count::DeleteMisses, "NOT_FOUND"),
        };
        self.server.counts.add(count, 1);
        Ok(reply.into())
    }

    /// As in memcached, each `flush_all` cancels any delayed flush that is still pending.
    pub async fn flush_all(&self, exptime: i64) -> Result<(), SyncError> {
        self.server.counts.add(Count::CmdFlush, 1);
        let flush = self.cache.flush();
        let delay = match lifetime(exptime) {
            None => Duration::ZERO,
            Some(Lifetime::For(duration)) => duration,
            Some(Lifetime::UntilUnixMs(ms)) => {
                Duration::from_millis(ms.saturating_sub(SystemClock.unix_ms()))
            }
        };
        if delay.is_zero() {
            *self.server.delayed_flush.lock() = None;
            return flush.await;
        }
        // The task keeps the server, and so its own handle, until it has ended.
        let server = self.server.clone();
        let task = self.server.shared.shutdown.tasks.spawn(async move {
            let SharedState { cache, shutdown, .. } = &*server.shared;
            tokio::select! {
                // The client already has its reply, so an error cannot be reported. The flush still
                // reaches the fleet's log as soon as that is reachable.
                () = time::sleep(delay) => drop(flush.await),
                // Otherwise the state file would carry the entries past their flush.
                () = shutdown.signal.cancelled() => cache.drop_own_entries(),
            }
        });
        *self.server.delayed_flush.lock() = Some(AbortOnDropHandle::new(task));
        Ok(())
    }
}
