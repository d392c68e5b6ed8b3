//! Decides when a transaction that has been read from the binary log is visible to queries.
//!
//! MySQL shows this directly, by adding the transaction's GTID to `gtid_executed`.
//!
//! MariaDB moves its snapshot position to the end of a transaction when that transaction becomes
//! visible. But it also moves the position when the log rotates or gets a checkpoint, even if
//! commits are still in flight. So the snapshot position is proof only if a transaction ends
//! exactly there. Otherwise the transaction counts as visible once the server has finished writing
//! it to the log, and no commit has been seen waiting for a replica for [`QUIET_PERIOD`].

use std::{collections::VecDeque, time::Duration};

use tokio::{
    sync::watch,
    time::{self, Instant},
};

use super::{
    events::{CommitMarker, Position},
    server::Server,
};
use crate::FeedError;

/// How long a commit is given to become visible after it was written to the log. Unless the server
/// waits for a replica, it only has to take two locks in that time.
pub const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// How long to wait for the log reader to reach the snapshot position.
const READER_TIMEOUT: Duration = Duration::from_millis(20);
const MAX_TRANSACTION_ENDS: usize = 4096;

/// How far the log has been read. Every transaction that ends by that position has been held or
/// invalidated.
pub struct LogProgress {
    pub read: Position,
    /// The positions at which the most recent transactions ended, in ascending order.
    transaction_ends: VecDeque<Position>,
}

impl LogProgress {
    pub fn new(read: Position) -> Self {
        Self { read, transaction_ends: VecDeque::new() }
    }

    pub fn advance(&mut self, read: Position, ends_transaction: bool) {
        self.read = read;
        if ends_transaction {
            if self.transaction_ends.len() == MAX_TRANSACTION_ENDS {
                self.transaction_ends.pop_front();
            }
            self.transaction_ends.push_back(read);
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Visibility {
    Visible,
    /// The transaction will count as visible within [`QUIET_PERIOD`], unless the server turns out
    /// to be waiting for a replica.
    Probable,
    Hidden,
}

pub struct VisibilityChecker {
    pub server: Server,
    progress: watch::Receiver<LogProgress>,
    /// The position that is being checked, and since when no commit has been seen waiting for a
    /// replica.
    quiet_since: Option<(Position, Instant)>,
}

impl VisibilityChecker {
    pub fn new(server: Server, progress: watch::Receiver<LogProgress>) -> Self {
        Self { server, progress, quiet_since: None }
    }

    /// Whether a query that starts now sees the transaction with this marker.
    pub async fn visibility_of(&mut self, marker: &CommitMarker) -> Result<Visibility, FeedError> {
        let is_visible = match marker {
            CommitMarker::Position(position) => return self.visibility_at(*position).await,
            CommitMarker::Gtid(gtid) => self.server.has_executed(gtid).await?,
            CommitMarker::OwnedGtids(owned_before) => {
                !self.server.owned_gtids().await?.iter().any(|entry| owned_before.contains(entry))
            }
        };
        Ok(if is_visible { Visibility::Visible } else { Visibility::Hidden })
    }

    async fn visibility_at(&mut self, position: Position) -> Result<Visibility, FeedError> {
        let snapshot = self.server.snapshot().await?;
        let quiet_since = self.quiet_since.take().filter(|(checked, _)| *checked == position);
        if snapshot < position {
            return Ok(Visibility::Hidden);
        }
        let read = time::timeout(
            READER_TIMEOUT,
            self.progress.wait_for(|progress| progress.read >= snapshot),
        );
        if read.await.is_ok_and(|waited| {
            waited.is_ok_and(|progress| progress.transaction_ends.binary_search(&snapshot).is_ok())
        }) {
            return Ok(Visibility::Visible);
        }
        // Asking for the head takes the log's lock, so it waits for any write to the log to finish.
        self.server.head().await?;
        if self.server.awaits_replica().await? {
            return Ok(Visibility::Hidden);
        }
        let (_, since) =
            *self.quiet_since.insert(quiet_since.unwrap_or((position, Instant::now())));
        Ok(if since.elapsed() >= QUIET_PERIOD { Visibility::Visible } else { Visibility::Probable })
    }
}
