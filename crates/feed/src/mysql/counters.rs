//! Tells from the server's status counters when a statement may have gone unlogged.
//!
//! The server counts each statement as it starts. One that the log has not shown is still running,
//! has failed, changed nothing or a temporary table, or ran with `sql_log_bin = 0`. So a surplus is
//! only a reason to look at the catalog. The counters cost the same however many tables there are.

use std::time::{Duration, Instant};

use super::statement::Verb;

/// The counters of each verb, without their `Com_`. MySQL and MariaDB each lack some.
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
pub struct Tally([i64; COUNTERS.len()]);

impl Tally {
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

/// Statements of one verb that the log has not shown.
#[derive(Clone, Copy)]
struct Surplus {
    count: i64,
    /// When the count last rose.
    since: Instant,
}

pub struct Activity {
    started: Tally,
    surpluses: [Option<Surplus>; COUNTERS.len()],
    has_risen: [bool; COUNTERS.len()],
    has_moved: [bool; COUNTERS.len()],
}

impl Activity {
    pub fn new(started: Tally) -> Self {
        Self { started, surpluses: [None; _], has_risen: [false; _], has_moved: [false; _] }
    }

    /// Takes the counters, and what the log had shown since the last call before they were read.
    pub fn update(&mut self, started: Tally, logged: Tally, now: Instant) {
        for (place, surplus) in self.surpluses.iter_mut().enumerate() {
            let new = started.0[place] - self.started.0[place];
            // A counter that was reset may have counted anything.
            let rise = if new < 0 { 1 } else { new - logged.0[place] };
            self.has_risen[place] = rise > 0;
            self.has_moved[place] = new != 0 || logged.0[place] != 0;
            let count = surplus.map_or(0, |surplus| surplus.count) + rise;
            *surplus = match *surplus {
                _ if rise > 0 => Some(Surplus { count, since: now }),
                Some(Surplus { since, .. }) if count > 0 => Some(Surplus { count, since }),
                _ => None,
            };
        }
        self.started = started;
    }

    /// Whether the last update had any statement of this verb.
    pub fn has_moved(&self, verb: Verb) -> bool {
        self.has_moved[verb as usize]
    }

    /// Whether the last update had one that the log has not shown.
    pub fn has_risen(&self, verb: Verb) -> bool {
        self.has_risen[verb as usize]
    }

    /// Whether one that the log has not shown may have been running for less than this.
    pub fn is_unlogged_within(&self, span: Duration, verbs: &[Verb], now: Instant) -> bool {
        let mut surpluses = verbs.iter().filter_map(|verb| self.surpluses[*verb as usize]);
        surpluses.any(|surplus| now.saturating_duration_since(surplus.since) < span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_suspected_until_the_log_shows_it_or_time_has_passed() {
        const SPAN: Duration = Duration::from_secs(3);
        let alters =
            |count| Tally::from_counters(|name| if name == "com_alter_table" { count } else { 0 });
        let (mut activity, start) = (Activity::new(alters(7)), Instant::now());
        for (second, started, logged, has_risen, is_suspected) in [
            (0, 8, 1, false, false),
            // It runs for a while, and is logged.
            (1, 9, 0, true, true),
            (2, 9, 0, false, true),
            (3, 9, 1, false, false),
            // More in the log than was counted does not excuse a later one.
            (4, 9, 2, false, false),
            (5, 10, 0, true, true),
            (8, 10, 0, false, false),
            (9, 0, 0, true, true),
        ] {
            let now = start + Duration::from_secs(second);
            activity.update(alters(started), alters(logged), now);
            assert_eq!(activity.has_risen(Verb::Alter), has_risen, "{second}");
            assert_eq!(
                activity.is_unlogged_within(SPAN, &[Verb::Alter], now),
                is_suspected,
                "{second}"
            );
            assert!(!activity.is_unlogged_within(SPAN, &[Verb::Drop], now));
        }
    }
}
