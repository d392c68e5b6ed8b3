//! Uses the server's status counters to tell when a statement may have bypassed the binary log.
//!
//! The server counts each statement as it starts. A counted statement that has not appeared in the
//! log is still running, has failed, changed nothing, changed only a temporary table, or ran with
//! `sql_log_bin = 0`. So a surplus of counted over logged statements proves nothing: it is only a
//! reason to check the tables' status. Reading the counters costs the same however many tables
//! there are.

use std::time::{Duration, Instant};

use super::statement::Verb;

/// The status counters for each verb, without their `Com_` prefix. MySQL and MariaDB each lack some
/// of them.
const COUNTERS: [(Verb, &[&str]); 8] = [
    (Verb::Create, &["create_table"]),
    (Verb::Drop, &["drop_table", "drop_db"]),
    (Verb::Truncate, &["truncate"]),
    (Verb::Rename, &["rename_table"]),
    (Verb::Alter, &["alter_table"]),
    (
        Verb::Write,
        &[
            "insert",
            "insert_select",
            "replace",
            "replace_select",
            "load",
            "update",
            "update_multi",
            "delete",
            "delete_multi",
        ],
    ),
    (Verb::Commit, &["commit"]),
    (
        Verb::Grant,
        &[
            "grant",
            "grant_role",
            "grant_roles",
            "revoke",
            "revoke_all",
            "revoke_role",
            "revoke_roles",
            "drop_role",
            "alter_user_default_role",
            "flush",
        ],
    ),
];

/// A number of statements for each verb.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StatementCounts([i64; COUNTERS.len()]);

impl StatementCounts {
    /// The names of the counters, in lower case.
    pub fn names() -> impl Iterator<Item = String> {
        COUNTERS.iter().flat_map(|(_, names)| *names).map(|name| format!("com_{name}"))
    }

    pub fn from_counters(counter: impl Fn(&str) -> i64) -> Self {
        let mut tally = Self::default();
        for (verb, names) in COUNTERS {
            tally.0[verb as usize] = names.iter().map(|name| counter(&format!("com_{name}"))).sum();
        }
        tally
    }

    pub fn count(&mut self, verb: Verb) {
        self.0[verb as usize] += 1;
    }
}

/// The statements of one verb that the server has counted, but that have not appeared in the log.
#[derive(Clone, Copy)]
struct Surplus {
    count: i64,
    /// When the count last rose.
    last_rise: Instant,
}

/// Tracks, for each verb, how far the server's counters are ahead of the log.
pub struct StatementTracker {
    /// The server's counters at the last update.
    started: StatementCounts,
    surpluses: [Option<Surplus>; COUNTERS.len()],
    has_new_unlogged: [bool; COUNTERS.len()],
    has_activity: [bool; COUNTERS.len()],
}

impl StatementTracker {
    pub fn new(started: StatementCounts) -> Self {
        Self {
            started,
            surpluses: [None; _],
            has_new_unlogged: [false; _],
            has_activity: [false; _],
        }
    }

    /// Records a new reading of the counters, `started`. `logged` counts the statements that were
    /// read from the log since the previous update, and before this reading.
    pub fn update(&mut self, started: StatementCounts, logged: StatementCounts, now: Instant) {
        for (index, surplus) in self.surpluses.iter_mut().enumerate() {
            let newly_started = started.0[index] - self.started.0[index];
            // A counter that was reset may have counted anything.
            let rise = if newly_started < 0 { 1 } else { newly_started - logged.0[index] };
            self.has_new_unlogged[index] = rise > 0;
            self.has_activity[index] = newly_started != 0 || logged.0[index] != 0;
            let count = surplus.map_or(0, |surplus| surplus.count) + rise;
            *surplus = match *surplus {
                _ if rise > 0 => Some(Surplus { count, last_rise: now }),
                Some(Surplus { last_rise, .. }) if count > 0 => Some(Surplus { count, last_rise }),
                _ => None,
            };
        }
        self.started = started;
    }

    /// Whether the last update counted any statement of this verb, on the server or in the log.
    pub fn has_activity(&self, verb: Verb) -> bool {
        self.has_activity[verb as usize]
    }

    /// Whether the last update counted more new statements of this verb on the server than in the
    /// log, or found that the counter was reset.
    pub fn has_new_unlogged(&self, verb: Verb) -> bool {
        self.has_new_unlogged[verb as usize]
    }

    /// Whether a statement of one of these verbs is missing from the log, and may have started less
    /// than `span` ago.
    pub fn is_unlogged_within(&self, span: Duration, verbs: &[Verb], now: Instant) -> bool {
        let mut surpluses = verbs.iter().filter_map(|verb| self.surpluses[*verb as usize]);
        surpluses.any(|surplus| now.saturating_duration_since(surplus.last_rise) < span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_suspected_until_the_log_shows_it_or_time_has_passed() {
        const SPAN: Duration = Duration::from_secs(3);
        let alters = |count| {
            StatementCounts::from_counters(|name| if name == "com_alter_table" { count } else { 0 })
        };
        let (mut tracker, start) = (StatementTracker::new(alters(7)), Instant::now());
        for (second, started, logged, has_new_unlogged, is_suspected) in [
            (0, 8, 1, false, false),
            // A statement runs for a while, and is then logged.
            (1, 9, 0, true, true),
            (2, 9, 0, false, true),
            (3, 9, 1, false, false),
            // If the log has more statements than were counted, the excess does not cancel out a
            // later unlogged one.
            (4, 9, 2, false, false),
            (5, 10, 0, true, true),
            (8, 10, 0, false, false),
            (9, 0, 0, true, true),
        ] {
            let now = start + Duration::from_secs(second);
            tracker.update(alters(started), alters(logged), now);
            assert_eq!(tracker.has_new_unlogged(Verb::Alter), has_new_unlogged, "{second}");
            assert_eq!(
                tracker.is_unlogged_within(SPAN, &[Verb::Alter], now),
                is_suspected,
                "{second}"
            );
            assert!(!tracker.is_unlogged_within(SPAN, &[Verb::Drop], now));
        }
    }
}
