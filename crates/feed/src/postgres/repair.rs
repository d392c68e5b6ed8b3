//! Gives watched tables the triggers that they lack, without getting in the application's way.

use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::{Client, error::SqlState};

use super::{connect, introspection::Survey, sql};
use crate::FeedError;

const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
/// A repair waits for a table's writers, and those that come later wait behind it.
const ROUND: Duration = Duration::from_millis(50);
/// A `GRANT` fails if it meets a repair, so a migration should have been quiet for this long...
pub const QUIET: Duration = Duration::from_millis(100);
/// ...unless it has not been for so many rounds.
const MAX_PUT_OFF_ROUNDS: u32 = 30;

/// A restore creates the triggers last, and fails if they are there already.
const IS_BEING_RESTORED: &str = "SELECT EXISTS (
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_restore')";

#[derive(Default)]
pub struct Repairs {
    last_round: Option<Instant>,
    put_off_rounds: u32,
    attempts: usize,
    /// Of the last attempt, unless that only met a lock.
    pub failure: Option<FeedError>,
}

impl Repairs {
    /// Whether a round is due. If so, it counts as begun.
    pub fn begin_round(&mut self, survey: &Survey) -> bool {
        let is_due = survey.repairable().next().is_some()
            && self.last_round.is_none_or(|last| last.elapsed() >= BETWEEN_ROUNDS);
        if is_due {
            self.last_round = Some(Instant::now());
        }
        is_due
    }

    pub async fn run(&mut self, client: &Client, survey: &Survey, is_quiet: bool) {
        self.put_off_rounds = if is_quiet { 0 } else { self.put_off_rounds + 1 };
        if (1..=MAX_PUT_OFF_ROUNDS).contains(&self.put_off_rounds)
            || connect::text(client, IS_BEING_RESTORED).await.as_deref() != Ok("f")
        {
            return;
        }
        let (broken, start) = (Vec::from_iter(survey.repairable()), Instant::now());
        // In turn, so that a table which stays locked does not use up every round.
        let in_turn = broken.iter().cycle().skip(self.attempts % broken.len().max(1));
        for &(table, schema) in in_turn.take(broken.len()) {
            self.attempts += 1;
            // A trigger that is made while its function is being dropped would fail every write.
            let statements = format!(
                "SET LOCAL lock_timeout = {}; SELECT pg_advisory_xact_lock_shared({}); {}",
                ROUND.as_millis(),
                sql::HOOK_LOCK,
                sql::create_triggers(table, schema)
            );
            let outcome = client.batch_execute(&statements).await;
            if outcome.is_ok() {
                tracing::info!("added the triggers to {}", table.name);
            }
            let error =
                outcome.err().filter(|error| error.code() != Some(&SqlState::LOCK_NOT_AVAILABLE));
            self.failure = error.map(FeedError::from);
            if start.elapsed() > ROUND {
                break;
            }
        }
    }
}
