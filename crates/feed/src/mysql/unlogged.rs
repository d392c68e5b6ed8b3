//! Finds the changes that are kept out of the log, as by the restore of a dump.
//!
//! It keeps a stamp of each table, and renews those of the tables that the log names. While a
//! statement may have gone unlogged it compares stamps. A table that has changed so, or is new at the
//! start, may still be waiting for its rows, so it is compared after unlogged writes too.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    counters::Activity,
    pending::{Heard, Pending},
    server::Server,
    statement::Verb::{self, Alter, Commit, Create, Drop, Rename, Truncate, Write},
    table_status::{self, Scope, Stamp, Stamps},
};
use crate::FeedError;

const DDL: [Verb; 5] = [Create, Drop, Truncate, Rename, Alter];
/// A statement is counted when it starts. For this long, each heartbeat looks for its effect.
const SHORT_WAIT: Duration = Duration::from_secs(3);
/// The same where a look is cheap. Later, all tables are compared once in this time.
const LONG_WAIT: Duration = Duration::from_secs(60);
const MAX_TABLES_FOR_LONG_WAIT: usize = 200;
/// The most tables that are taken for a restore which was under way at the start.
const MAX_NEW_TABLES: usize = 100;
/// How long a statement may run, and how long a restore may pause.
const MEMORY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Findings {
    pub changed: BTreeSet<String>,
    /// Tables, their foreign keys or the user's view of them may differ.
    pub alters_schema: bool,
}

/// What has happened to a table without the log.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Unchanged,
    Unsure,
    Written,
    /// It has come, gone, or been made anew or altered.
    Redefined,
}

pub struct Unlogged {
    pub activity: Activity,
    stamps: Stamps,
    /// When all tables were last compared.
    compared: Instant,
    /// The tables that a restore may be filling, and when each was last seen to be at it.
    restored: HashMap<String, Option<Instant>>,
    /// When any of them last changed without the log.
    restoring: Instant,
    /// Until then, those tables are only new.
    has_seen_restore: bool,
    is_mariadb: bool,
}

impl Unlogged {
    /// All that has changed before this call must be dropped after it.
    pub async fn begin(server: &mut Server) -> Result<Self, FeedError> {
        let activity = Activity::new(server.statements_started().await?);
        let stamps = table_status::read(server, &Scope::All).await?;
        let is_new = |stamp: &Stamp| {
            stamp
                .created
                .is_some_and(|created| stamp.read_at - created < MEMORY.as_secs().cast_signed())
        };
        let mut new = Vec::from_iter(stamps.iter().filter(|(_, stamp)| is_new(stamp)));
        new.sort_by_key(|(_, stamp)| Reverse(stamp.created));
        let newest = new.into_iter().take(MAX_NEW_TABLES);
        let restored = newest.map(|(name, _)| (name.clone(), None)).collect();
        let (now, is_mariadb) = (Instant::now(), server.is_mariadb);
        Ok(Self {
            activity,
            stamps,
            compared: now,
            restored,
            restoring: now,
            has_seen_restore: false,
            is_mariadb,
        })
    }

    pub fn tables(&self) -> impl Iterator<Item = &String> {
        self.stamps.keys()
    }

    /// Finds what was changed before the call. The log must have been read up to then.
    pub async fn look(
        &mut self,
        server: &mut Server,
        pending: &Mutex<Pending>,
    ) -> Result<Findings, FeedError> {
        let heard = &mut pending.lock().take_heard();
        // The counters come after the stamps, so that no unlogged change passes for a logged one.
        let mut scope = self.scope(heard, Instant::now());
        let mut stamps = table_status::read(server, &scope).await?;
        let (started, now) = (server.statements_started().await?, Instant::now());
        self.activity.update(started, heard.statements, now);
        let needed = self.scope(heard, now);
        if !scope.includes(&needed) {
            (stamps, scope) = (table_status::read(server, &needed).await?, needed);
        }
        let swappable = self.swappable(server).await?;
        // The stamps may show a commit that the log has brought meanwhile.
        pending.lock().add_tables_to(heard);
        Ok(self.compare(&scope, stamps, swappable, heard, now))
    }

    fn scope(&self, heard: &Heard, now: Instant) -> Scope {
        let is_due = now - self.compared > LONG_WAIT
            && (self.activity.is_unlogged_within(MEMORY, &DDL, now)
                || self.activity.is_unlogged_within(MEMORY, &[Write], now));
        if is_due || heard.alters_schema || self.may_be_running(&DDL, now) {
            return Scope::All;
        }
        let may_be_filling = self.may_be_running(&[Write], now);
        // A write that is logged as text names every table. An old stamp only costs one drop more.
        let renews_named = self.is_cheap() || !heard.names_all();
        let is_needed = |(name, stamp): &(&String, &Stamp)| {
            renews_named && heard.names(name)
                || stamp.is_fresh()
                || may_be_filling && self.restored.contains_key(*name)
        };
        Scope::of(self.stamps.iter().filter(is_needed).map(|(name, _)| name.clone()).collect())
    }

    fn is_cheap(&self) -> bool {
        self.stamps.len() <= MAX_TABLES_FOR_LONG_WAIT
    }

    fn may_be_running(&self, verbs: &[Verb], now: Instant) -> bool {
        self.activity.is_unlogged_within(
            if self.is_cheap() { LONG_WAIT } else { SHORT_WAIT },
            verbs,
            now,
        )
    }

    fn compare(
        &mut self,
        scope: &Scope,
        stamps: Stamps,
        swappable: BTreeSet<String>,
        heard: &Heard,
        now: Instant,
    ) -> Findings {
        let changed = &swappable | &self.in_doubt(&stamps, now);
        let mut findings = Findings { changed, alters_schema: false };
        let is_restoring = self.has_seen_restore && now - self.restoring < LONG_WAIT;
        let known = self.stamps.keys().filter(|name| scope.covers(name));
        for name in BTreeSet::from_iter(known.chain(stamps.keys()).cloned()) {
            let (old, new) = (self.stamps.get(&name), stamps.get(&name));
            let is_logged = heard.names(&name) || old.is_none() && heard.alters_schema;
            let verdict = self.judge(&name, old, new, is_logged, now);
            findings.alters_schema |= verdict == Verdict::Redefined;
            if verdict != Verdict::Unchanged {
                findings.changed.insert(name.clone());
            }
            let is_after_ddl = findings.changed.contains(&name)
                && DDL.iter().any(|verb| self.activity.has_risen(*verb));
            if matches!(verdict, Verdict::Redefined | Verdict::Written) || is_after_ddl {
                let is_filling = new.is_some_and(Stamp::is_fresh) || verdict == Verdict::Written;
                let earlier = self.restored.insert(name, is_filling.then_some(now)).flatten();
                // A single write may be one that the log is about to show.
                if verdict != Verdict::Written || is_after_ddl || earlier.is_some() {
                    (self.restoring, self.has_seen_restore) = (now, true);
                }
            } else if is_logged && !heard.names_all() && !is_restoring {
                // The last look may have seen this write a moment before the log showed it.
                self.restored.entry(name).and_modify(|changed| *changed = None);
            }
        }
        findings.alters_schema |= !findings.changed.is_empty() && self.may_be_running(&DDL, now);
        self.stamps.retain(|name, _| !scope.covers(name));
        self.stamps.extend(stamps);
        self.restored.retain(|name, changed| {
            let latest = changed.map_or(self.restoring, |changed| changed.max(self.restoring));
            now - latest < MEMORY && self.stamps.contains_key(name)
        });
        if *scope == Scope::All {
            self.compared = now;
        }
        findings
    }

    /// `is_logged` says whether the log has named the table between the two stamps.
    fn judge(
        &self,
        name: &str,
        old: Option<&Stamp>,
        new: Option<&Stamp>,
        is_logged: bool,
        now: Instant,
    ) -> Verdict {
        // The log explains a difference, unless a statement that it lacks could explain it too.
        let is_unexplained = |verbs: &[Verb]| {
            self.may_be_running(verbs, now)
                || !is_logged && self.activity.is_unlogged_within(MEMORY, verbs, now)
        };
        let Some((old, new)) = old.zip(new).filter(|(old, new)| old.created == new.created) else {
            return if !is_logged || is_unexplained(&DDL) {
                Verdict::Redefined
            } else {
                Verdict::Unchanged
            };
        };
        // InnoDB forgets the time of a table that leaves its cache.
        let is_written = old.updated != new.updated && new.updated.is_some();
        let has_other_rows = (old.updated, old.rows) != (new.updated, new.rows);
        let is_restored = self.has_seen_restore && self.restored.contains_key(name);
        // Aria moves its time only when it flushes.
        let has_grown = is_restored && new.rows > old.rows && self.may_be_running(&[Write], now);
        if (is_written || has_grown) && !is_logged {
            Verdict::Written
        } else if has_other_rows && is_unexplained(&[Truncate, Rename, Alter])
            || is_written && self.activity.has_risen(Write) && is_restored
        {
            Verdict::Unsure
        } else {
            Verdict::Unchanged
        }
    }

    /// The tables that an unlogged statement may have swapped unseen with another of the same columns:
    /// by exchanging a partition, or on MySQL, by swapping names with one that has the same stamp.
    async fn swappable(&self, server: &mut Server) -> Result<BTreeSet<String>, FeedError> {
        let may_be_exchanged = self.activity.has_risen(Alter);
        let may_be_renamed =
            !self.is_mariadb && (may_be_exchanged || self.activity.has_risen(Rename));
        let suspects = |group: Vec<&String>| {
            let stamps = Vec::from_iter(
                group.into_iter().filter_map(|name| self.stamps.get_key_value(name)),
            );
            let has_partitions =
                stamps.len() > 1 && stamps.iter().any(|(_, stamp)| stamp.is_partitioned);
            let looks = |stamp: &Stamp| (stamp.created, stamp.updated, stamp.rows);
            let mut alike = HashMap::new();
            stamps.iter().for_each(|(_, stamp)| *alike.entry(looks(stamp)).or_insert(0) += 1);
            let is_suspect = |stamp| {
                may_be_exchanged && has_partitions || may_be_renamed && alike[&looks(stamp)] > 1
            };
            Vec::from_iter(
                stamps
                    .iter()
                    .filter(|(_, stamp)| is_suspect(stamp))
                    .map(|(name, _)| (*name).clone()),
            )
        };
        // The columns are dear to read, so first see whether they could matter.
        if !may_be_exchanged && !may_be_renamed || suspects(self.stamps.keys().collect()).is_empty()
        {
            return Ok(BTreeSet::new());
        }
        let groups = table_status::group_by_columns(server).await?;
        Ok(groups.iter().flat_map(|group| suspects(group.iter().collect())).collect())
    }

    /// The tables that an unlogged statement may have changed without changing their stamps.
    fn in_doubt(&self, stamps: &Stamps, now: Instant) -> BTreeSet<String> {
        let has_risen = |verb| self.activity.has_risen(verb);
        let is_recent = |verbs: &[Verb]| self.activity.is_unlogged_within(SHORT_WAIT, verbs, now);
        // MariaDB dates a commit by the start of its transaction, which an earlier one may share.
        let may_have_committed = self.is_mariadb
            && is_recent(&[Commit])
            && self.activity.is_unlogged_within(MEMORY, &[Write], now);
        let is_in_doubt = |(name, old): &(&String, &Stamp)| {
            let changed = self.restored.get(*name).copied().flatten();
            let is_filling = changed.is_some_and(|changed| now - changed < LONG_WAIT);
            old.was_just_created() && is_recent(&[Create, Rename, Alter])
                || old.was_just_updated()
                    && (is_recent(&[Truncate]) || is_filling && is_recent(&[Write]))
                || has_risen(Truncate)
                    && (old.rows, old.updated) != (Some(0), None)
                    && stamps.get(*name).is_some_and(|new| new.rows == Some(0))
                || is_filling && may_have_committed
        };
        self.stamps.iter().filter(is_in_doubt).map(|(name, _)| name.clone()).collect()
    }
}
