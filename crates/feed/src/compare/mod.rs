//! Scans the compared tables after they have changed, and gives their checksums to the cache. The
//! engine then revalidates the entries whose rows are the same as before.
//!
//! One scan runs at a time, beside the heartbeats, so `Sync` never waits for it. Each kind of
//! database has a [`Scanner`], which opens a connection of its own when it needs one.
//!
//! | module | job |
//! |---|---|
//! | `table` | what is compared of one table |
//! | `job` | one scan, which takes the rows that a scanner reads |
//! | `scheduler` | decides when to scan, and what a failure means |
//! | `budget` | limits the scans' share of time |

mod budget;
mod job;
mod scheduler;
mod table;

use epg_cache_cache::TooManyGroups;
use futures_util::future::BoxFuture;

pub use self::{
    job::{Job, MAX_DISTINCT_VALUES},
    scheduler::Scheduler,
    table::ComparedTable,
};
use crate::FeedError;

/// Reads the tables of the database that one session follows.
pub trait Scanner: Send {
    /// Adds the table's rows to the job, and hands it back. The future may be dropped at any point.
    fn scan(&mut self, job: Job) -> BoxFuture<'_, Result<Job, ScanError>>;

    /// Closes the connection, if there is one.
    fn close(&mut self) -> BoxFuture<'_, ()>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ScanError {
    /// The table cannot be read just now, as during an import. The scan is worth trying again.
    Busy,
    TimedOut,
    Failed(String),
}

impl From<FeedError> for ScanError {
    fn from(error: FeedError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<TooManyGroups> for ScanError {
    fn from(TooManyGroups { limit }: TooManyGroups) -> Self {
        Self::Failed(format!(
            "it has over {limit} combinations of a scope value and a time step; raise time-step, \
             or list fewer scope-columns"
        ))
    }
}
