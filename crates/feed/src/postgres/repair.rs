//! Adds the triggers that watched tables lack, while disturbing the application as little as
//! possible.
//!
//! Repairs run in short rounds, at most one a second. They wait for a pause in a migration, and do
//! not run at all while `pg_restore` does.

use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::{Client, error::SqlState};

use super::{connect, introspection::SchemaSnapshot, sql};
use crate::FeedError;

const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// The lock timeout of one repair, and the time after which a round starts no further repair. It is
/// short because a repair waits for a table's writers, and later writers queue behind it.
const ROUND_TIME_LIMIT: Duration = Duration::from_millis(50);
/// A `GRANT` fails if it runs at the same time as a repair. So repairs are postponed until there
/// has been no DDL for this long.
pub const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// After this many postponed rounds, repairs run even if the DDL has not paused.
const MAX_POSTPONED_ROUNDS: u32 = 30;

/// `pg_restore` creates the triggers last, and fails if they already exist.
const IS_BEING_RESTORED: &str = "SELECT EXISTS (
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_restore')";

#[derive(Default)]
pub struct Repairs {
    last_round: Option<Instant>,
    postponed_rounds: u32,
    attempts: usize,
    /// The error of the last attempt. A lock timeout does not count as an error.
    pub last_error: Option<FeedError>,
}

impl Repairs {
    /// Returns whether a round is due and, if so, records that it has begun.
    pub fn begin_round(&mut self, snapshot: &SchemaSnapshot) -> bool {
        let is_due = snapshot.repairable().next().is_some()
            && self.last_round.is_none_or(|last| last.elapsed() >= ROUND_INTERVAL);
        if is_due {
            self.last_round = Some(Instant::now());
        }
        is_due
    }

    /// Runs one round. `is_quiet` says that no recent DDL has been seen.
    pub async fn run(&mut self, client: &Client, snapshot: &SchemaSnapshot, is_quiet: bool) {
        self.postponed_rounds = if is_quiet { 0 } else { self.postponed_rounds + 1 };
        if (1..=MAX_POSTPONED_ROUNDS).contains(&self.postponed_rounds)
            || connect::query_text(client, IS_BEING_RESTORED).await.as_deref() != Ok("f")
        {
            return;
        }
        let (tables, start) = (Vec::from_iter(snapshot.repairable()), Instant::now());
        // Start where the last round stopped, so that a table which stays locked does not use up
        // every round.
        let round_robin = tables.iter().cycle().skip(self.attempts % tables.len().max(1));
        for (table, create_triggers) in round_robin.take(tables.len()) {
            self.attempts += 1;
            // The advisory lock excludes the `hook` commands. A trigger that is created while its
            // function is being dropped would make every write fail.
            let statements = format!(
                "SET LOCAL lock_timeout = {}; SELECT pg_advisory_xact_lock_shared({}); {create_triggers}",
                ROUND_TIME_LIMIT.as_millis(),
                sql::HOOK_LOCK,
            );
            let outcome = client.batch_execute(&statements).await;
            if outcome.is_ok() {
                tracing::info!("repaired the triggers of {}", table.name);
            }
            let error =
                outcome.err().filter(|error| error.code() != Some(&SqlState::LOCK_NOT_AVAILABLE));
            self.last_error = error.map(FeedError::from);
            if start.elapsed() > ROUND_TIME_LIMIT {
                break;
            }
        }
    }
}
