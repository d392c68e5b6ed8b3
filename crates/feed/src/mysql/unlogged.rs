//! Detects changes that bypass the binary log, such as the restore of a dump.
//!
//! The detector keeps the last known [`TableStatus`] of each table, and refreshes it for the tables
//! that the log names. When the server's counters suggest that a statement was not logged, it reads
//! the statuses again and looks for differences that the log does not explain.
//!
//! A restore creates a table first and fills it later. So a table that had an unlogged change, or
//! that was new when the session started, is a *restore candidate*: its status is also compared
//! after unlogged writes.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    counters::StatementTracker,
    pending::{LoggedChanges, Pending},
    server::Server,
    statement::Verb::{self, Alter, Commit, Create, Drop, Rename, Truncate, Write},
    table_status::{self, Selection, TableStatus, TableStatuses},
};
use crate::FeedError;

const DDL: [Verb; 5] = [Create, Drop, Truncate, Rename, Alter];
/// A statement is counted when it starts, but takes effect later. For this long after an unlogged
/// statement was counted, each heartbeat looks for its effect.
const SHORT_WINDOW: Duration = Duration::from_secs(3);
/// Replaces [`SHORT_WINDOW`] if there are few tables, so that reading them all is cheap. Once the
/// window has passed, all tables are still compared at this interval.
const LONG_WINDOW: Duration = Duration::from_secs(60);
const MAX_TABLES_FOR_LONG_WINDOW: usize = 200;
/// At most this many new tables become restore candidates when a session starts, in case a restore
/// is already under way.
const MAX_NEW_TABLES: usize = 100;
/// How long an unlogged statement may run, and how long a restore may pause, before the detector
/// forgets it.
const MAX_TRACKING_TIME: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Findings {
    pub changed: BTreeSet<String>,
    /// Whether the tables, their foreign keys or the user's access to them may have changed.
    pub alters_schema: bool,
}

/// What has happened to a table without appearing in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TableChange {
    Unchanged,
    PossiblyChanged,
    Written,
    /// The table was created, dropped, recreated or altered.
    Redefined,
}

pub struct UnloggedDetector {
    pub tracker: StatementTracker,
    statuses: TableStatuses,
    /// When all tables were last compared.
    last_full_comparison: Instant,
    /// The tables that a restore may be filling. The value is when the table was last seen being
    /// filled, or `None` if it has not been.
    restore_candidates: HashMap<String, Option<Instant>>,
    /// When any restore candidate last had an unlogged change.
    last_restore_activity: Instant,
    /// Whether any such change has been seen. Until one has, the candidates are merely new tables.
    has_seen_restore: bool,
    is_mariadb: bool,
}

impl UnloggedDetector {
    /// Reads the baseline. Changes from before this call are not detected, so the caller must
    /// invalidate everything after it.
    pub async fn begin(server: &mut Server) -> Result<Self, FeedError> {
        let tracker = StatementTracker::new(server.statements_started().await?);
        let statuses = table_status::read(server, &Selection::All).await?;
        let is_new = |status: &TableStatus| {
            status.created.is_some_and(|created| {
                status.read_at - created < MAX_TRACKING_TIME.as_secs().cast_signed()
            })
        };
        let mut new = Vec::from_iter(statuses.iter().filter(|(_, status)| is_new(status)));
        new.sort_by_key(|(_, status)| Reverse(status.created));
        let newest = new.into_iter().take(MAX_NEW_TABLES);
        let restore_candidates = newest.map(|(name, _)| (name.clone(), None)).collect();
        let (now, is_mariadb) = (Instant::now(), server.is_mariadb);
        Ok(Self {
            tracker,
            statuses,
            last_full_comparison: now,
            restore_candidates,
            last_restore_activity: now,
            has_seen_restore: false,
            is_mariadb,
        })
    }

    pub fn tables(&self) -> impl Iterator<Item = &String> {
        self.statuses.keys()
    }

    /// Finds the unlogged changes that were made before the call. The log must have been read up to
    /// that time.
    pub async fn detect(
        &mut self,
        server: &mut Server,
        pending: &Mutex<Pending>,
    ) -> Result<Findings, FeedError> {
        let logged = &mut pending.lock().take_logged();
        // Read the counters after the statuses, so that any unlogged change in the statuses has
        // been counted, and is not mistaken for a logged one.
        let mut selection = self.tables_to_read(logged, Instant::now());
        let mut statuses = table_status::read(server, &selection).await?;
        let (started, now) = (server.statements_started().await?, Instant::now());
        self.tracker.update(started, logged.statements, now);
        let needed = self.tables_to_read(logged, now);
        if !selection.includes(&needed) {
            (statuses, selection) = (table_status::read(server, &needed).await?, needed);
        }
        let swapped = self.possibly_swapped(server).await?;
        // The statuses may reflect a commit that was read from the log during these queries.
        pending.lock().add_tables_to(logged);
        Ok(self.compare(&selection, statuses, swapped, logged, now))
    }

    fn tables_to_read(&self, logged: &LoggedChanges, now: Instant) -> Selection {
        let is_due = now - self.last_full_comparison > LONG_WINDOW
            && (self.tracker.is_unlogged_within(MAX_TRACKING_TIME, &DDL, now)
                || self.tracker.is_unlogged_within(MAX_TRACKING_TIME, &[Write], now));
        if is_due || logged.alters_schema || self.may_be_running(&DDL, now) {
            return Selection::All;
        }
        let may_be_filling = self.may_be_running(&[Write], now);
        // A write that is logged as text counts as naming every table. With many tables they are
        // not all refreshed, since an outdated status costs only one extra invalidation.
        let refreshes_logged_tables = self.has_few_tables() || !logged.includes_all_tables();
        let is_needed = |(name, status): &(&String, &TableStatus)| {
            refreshes_logged_tables && logged.includes_table(name)
                || status.was_just_changed()
                || may_be_filling && self.restore_candidates.contains_key(*name)
        };
        Selection::of(
            self.statuses.iter().filter(is_needed).map(|(name, _)| name.clone()).collect(),
        )
    }

    fn has_few_tables(&self) -> bool {
        self.statuses.len() <= MAX_TABLES_FOR_LONG_WINDOW
    }

    /// Whether an unlogged statement of one of these verbs is recent enough to be still running.
    fn may_be_running(&self, verbs: &[Verb], now: Instant) -> bool {
        self.tracker.is_unlogged_within(
            if self.has_few_tables() { LONG_WINDOW } else { SHORT_WINDOW },
            verbs,
            now,
        )
    }

    /// Compares the new statuses with the stored ones, and then stores them. Also updates the
    /// restore candidates.
    fn compare(
        &mut self,
        selection: &Selection,
        statuses: TableStatuses,
        swapped: BTreeSet<String>,
        logged: &LoggedChanges,
        now: Instant,
    ) -> Findings {
        let changed = &swapped | &self.possibly_changed_silently(&statuses, now);
        let mut findings = Findings { changed, alters_schema: false };
        let is_restoring = self.has_seen_restore && now - self.last_restore_activity < LONG_WINDOW;
        let known = self.statuses.keys().filter(|name| selection.covers(name));
        for name in BTreeSet::from_iter(known.chain(statuses.keys()).cloned()) {
            let (old, new) = (self.statuses.get(&name), statuses.get(&name));
            let is_logged = logged.includes_table(&name) || old.is_none() && logged.alters_schema;
            let change = self.classify(&name, old, new, is_logged, now);
            findings.alters_schema |= change == TableChange::Redefined;
            if change != TableChange::Unchanged {
                findings.changed.insert(name.clone());
            }
            let is_after_ddl = findings.changed.contains(&name)
                && DDL.iter().any(|verb| self.tracker.has_new_unlogged(*verb));
            if matches!(change, TableChange::Redefined | TableChange::Written) || is_after_ddl {
                let is_filling = new.is_some_and(TableStatus::was_just_changed)
                    || change == TableChange::Written;
                let earlier =
                    self.restore_candidates.insert(name, is_filling.then_some(now)).flatten();
                // A single write is no evidence of a restore, since it may be about to appear in
                // the log.
                if change != TableChange::Written || is_after_ddl || earlier.is_some() {
                    (self.last_restore_activity, self.has_seen_restore) = (now, true);
                }
            } else if is_logged && !logged.includes_all_tables() && !is_restoring {
                // The previous check may have seen this write just before it appeared in the log,
                // and mistaken it for part of a restore.
                self.restore_candidates.entry(name).and_modify(|filled_at| *filled_at = None);
            }
        }
        findings.alters_schema |= !findings.changed.is_empty() && self.may_be_running(&DDL, now);
        self.statuses.retain(|name, _| !selection.covers(name));
        self.statuses.extend(statuses);
        self.restore_candidates.retain(|name, filled_at| {
            let latest = filled_at.map_or(self.last_restore_activity, |filled_at| {
                filled_at.max(self.last_restore_activity)
            });
            now - latest < MAX_TRACKING_TIME && self.statuses.contains_key(name)
        });
        if *selection == Selection::All {
            self.last_full_comparison = now;
        }
        findings
    }

    /// Decides what the difference between two statuses of a table means. `is_logged` says whether
    /// the log named the table between the two readings.
    fn classify(
        &self,
        name: &str,
        old: Option<&TableStatus>,
        new: Option<&TableStatus>,
        is_logged: bool,
        now: Instant,
    ) -> TableChange {
        // The log explains a difference, unless an unlogged statement could also have caused it.
        let is_unexplained = |verbs: &[Verb]| {
            self.may_be_running(verbs, now)
                || !is_logged && self.tracker.is_unlogged_within(MAX_TRACKING_TIME, verbs, now)
        };
        let Some((old, new)) = old.zip(new).filter(|(old, new)| old.created == new.created) else {
            return if !is_logged || is_unexplained(&DDL) {
                TableChange::Redefined
            } else {
                TableChange::Unchanged
            };
        };
        // A cleared `update_time` is not a write: InnoDB forgets it when the table leaves its
        // cache.
        let is_written = old.updated != new.updated && new.updated.is_some();
        let rows_may_differ = (old.updated, old.rows) != (new.updated, new.rows);
        let is_being_restored = self.has_seen_restore && self.restore_candidates.contains_key(name);
        // Aria updates `update_time` only when it flushes, so the row count is checked too.
        let has_grown =
            is_being_restored && new.rows > old.rows && self.may_be_running(&[Write], now);
        if (is_written || has_grown) && !is_logged {
            TableChange::Written
        } else if rows_may_differ && is_unexplained(&[Truncate, Rename, Alter])
            || is_written && self.tracker.has_new_unlogged(Write) && is_being_restored
        {
            TableChange::PossiblyChanged
        } else {
            TableChange::Unchanged
        }
    }

    /// The tables that an unlogged statement may have swapped, undetectably, with another table
    /// that has the same columns. It could have exchanged a partition or, on MySQL, swapped the
    /// names of two tables that have the same status.
    async fn possibly_swapped(&self, server: &mut Server) -> Result<BTreeSet<String>, FeedError> {
        let may_be_exchanged = self.tracker.has_new_unlogged(Alter);
        let may_be_renamed =
            !self.is_mariadb && (may_be_exchanged || self.tracker.has_new_unlogged(Rename));
        let suspects = |group: Vec<&String>| {
            let statuses = Vec::from_iter(
                group.into_iter().filter_map(|name| self.statuses.get_key_value(name)),
            );
            let has_partitions =
                statuses.len() > 1 && statuses.iter().any(|(_, status)| status.is_partitioned);
            let signature = |status: &TableStatus| (status.created, status.updated, status.rows);
            let mut signature_counts = HashMap::new();
            statuses.iter().for_each(|(_, status)| {
                *signature_counts.entry(signature(status)).or_insert(0) += 1
            });
            let is_suspect = |status| {
                may_be_exchanged && has_partitions
                    || may_be_renamed && signature_counts[&signature(status)] > 1
            };
            Vec::from_iter(
                statuses
                    .iter()
                    .filter(|(_, status)| is_suspect(status))
                    .map(|(name, _)| (*name).clone()),
            )
        };
        // Reading the columns is expensive, so first check whether they could matter.
        if !may_be_exchanged && !may_be_renamed
            || suspects(self.statuses.keys().collect()).is_empty()
        {
            return Ok(BTreeSet::new());
        }
        let groups = table_status::group_by_columns(server).await?;
        Ok(groups.iter().flat_map(|group| suspects(group.iter().collect())).collect())
    }

    /// The tables that an unlogged statement may have changed without changing their timestamps.
    fn possibly_changed_silently(
        &self,
        statuses: &TableStatuses,
        now: Instant,
    ) -> BTreeSet<String> {
        let has_new_unlogged = |verb| self.tracker.has_new_unlogged(verb);
        let is_recent = |verbs: &[Verb]| self.tracker.is_unlogged_within(SHORT_WINDOW, verbs, now);
        // MariaDB sets `update_time` to the start of the transaction, so a commit can leave it the
        // same as an earlier commit did.
        let may_have_committed = self.is_mariadb
            && is_recent(&[Commit])
            && self.tracker.is_unlogged_within(MAX_TRACKING_TIME, &[Write], now);
        let may_have_changed = |(name, old): &(&String, &TableStatus)| {
            let filled_at = self.restore_candidates.get(*name).copied().flatten();
            let is_filling = filled_at.is_some_and(|filled_at| now - filled_at < LONG_WINDOW);
            old.was_just_created() && is_recent(&[Create, Rename, Alter])
                || old.was_just_updated()
                    && (is_recent(&[Truncate]) || is_filling && is_recent(&[Write]))
                || has_new_unlogged(Truncate)
                    && (old.rows, old.updated) != (Some(0), None)
                    && statuses.get(*name).is_some_and(|new| new.rows == Some(0))
                || is_filling && may_have_committed
        };
        self.statuses.iter().filter(may_have_changed).map(|(name, _)| name.clone()).collect()
    }
}
