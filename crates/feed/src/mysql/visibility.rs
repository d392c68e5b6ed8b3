//! Tells when a transaction that has been read from the log is visible to queries.
//!
//! MariaDB moves its snapshot position to a transaction's end as that becomes visible. But it also
//! moves it when the log rotates or gets a checkpoint, whatever is still in flight. So the position
//! is proof only if a transaction ends there. Otherwise the server must be past writing the log,
//! and have no commit that waits for a replica, for a stretch of time.

use std::{collections::VecDeque, time::Duration};

use tokio::{
    sync::watch,
    time::{self, Instant},
};

use super::{
    events::{Mark, Position},
    server::Server,
};
use crate::FeedError;

/// Between writing the log and committing, a server that waits for no replica only takes two locks.
pub const QUIET: Duration = Duration::from_millis(100);
/// How long the reader gets to reach a position that is ahead of it.
const CATCHING_UP: Duration = Duration::from_millis(20);
const REMEMBERED_ENDS: usize = 4096;

/// How far the log has been read, with all its changes held or dropped.
pub struct Progress {
    pub read: Position,
    transaction_ends: VecDeque<Position>,
}

impl Progress {
    pub fn new(read: Position) -> Self {
        Self { read, transaction_ends: VecDeque::new() }
    }

    pub fn advance(&mut self, read: Position, ends_transaction: bool) {
        self.read = read;
        if ends_transaction {
            if self.transaction_ends.len() == REMEMBERED_ENDS {
                self.transaction_ends.pop_front();
            }
            self.transaction_ends.push_back(read);
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    Visible,
    /// It will count as visible within [`QUIET`], unless the server turns out to be waiting.
    Likely,
    Hidden,
}

pub struct Fence {
    pub server: Server,
    progress: watch::Receiver<Progress>,
    quiet_since: Option<(Position, Instant)>,
}

impl Fence {
    pub fn new(server: Server, progress: watch::Receiver<Progress>) -> Self {
        Self { server, progress, quiet_since: None }
    }

    /// Whether a query that starts now sees the transaction with this mark.
    pub async fn sight_of(&mut self, mark: &Mark) -> Result<Sight, FeedError> {
        let is_visible = match mark {
            Mark::Position(position) => return self.sight_at(*position).await,
            Mark::Gtid(gtid) => self.server.has_executed(gtid).await?,
            Mark::Owned(then) => !self.server.owned().await?.iter().any(|it| then.contains(it)),
        };
        Ok(if is_visible { Sight::Visible } else { Sight::Hidden })
    }

    async fn sight_at(&mut self, position: Position) -> Result<Sight, FeedError> {
        let snapshot = self.server.snapshot().await?;
        let quiet_since = self.quiet_since.take().filter(|(own, _)| *own == position);
        if snapshot < position {
            return Ok(Sight::Hidden);
        }
        let read = time::timeout(CATCHING_UP, self.progress.wait_for(|it| it.read >= snapshot));
        if read
            .await
            .is_ok_and(|it| it.is_ok_and(|it| it.transaction_ends.binary_search(&snapshot).is_ok()))
        {
            return Ok(Sight::Visible);
        }
        // This waits for the log's lock.
        self.server.head().await?;
        if self.server.awaits_replica().await? {
            return Ok(Sight::Hidden);
        }
        let (_, since) =
            *self.quiet_since.insert(quiet_since.unwrap_or((position, Instant::now())));
        Ok(if since.elapsed() >= QUIET { Sight::Visible } else { Sight::Likely })
    }
}
