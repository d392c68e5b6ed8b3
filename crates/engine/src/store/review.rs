//! Decides what becomes of an entry that has a grace, or that names a compared table.
//!
//! **An entry gets its checksum** once it is certain which rows its value was read from. That takes
//! a heartbeat after the put. Without it, the table could have changed and changed back with no
//! report yet, and the entry would hold rows that no scan has seen.
//!
//! **It is revalidated** after a database change if its rows have that checksum again. An explicit
//! invalidation, its expiry, and a change to a table that is not compared are never undone.
//!
//! **It stays while it is stale** as long as it awaits that verdict, or its grace lasts.

use std::time::Duration;

use epg_cache_arena::{CasId, Clock, Entry, KeyRef, Moment, Offset, Stamp, Tick, Validity};

use super::Store;
use crate::{
    SLICE_BYTES,
    comparison::Checksum,
    eviction::RemovalReason,
    imports::ImportId,
    retention::Retention,
    scopes::{EntryScopes, unlisted_stamps},
};

/// How long after its import's last change an entry stays although its rows differ. An importer may
/// delete rows in one transaction, and insert them again in a later one.
const MAX_WAIT_FOR_ROWS: Duration = Duration::from_secs(65);
/// How long after that change it waits for a scan, which may have to wait for its share of time.
const MAX_WAIT_FOR_SCAN: Duration = Duration::from_secs(180);

enum Verdict {
    Same,
    /// The rows differ, or are not known. That may change until this moment.
    Pending {
        until: Moment,
        differs: bool,
    },
    Dropped,
}

impl<C: Clock> Store<C> {
    /// Brings an entry that has a retention up to date, or removes it. If it stays, this returns the
    /// moment at which it needs another review.
    pub(super) fn review(&mut self, at: Offset, old: Retention) -> Option<Moment> {
        let entry = self.writer().entry(at);
        let (validity, scopes, now) = (entry.validity(), EntryScopes::of(&entry), self.now());
        let expires =
            validity.expiry.map_or(Moment::NEVER, |expiry| expiry.moment(now, &self.clock));
        let mut new = old;
        let mut waits_until = None;
        if !self.staleness().is_invalidated(&validity, &scopes) {
            if self.staleness().has_later_stamp(&entry) {
                self.writer_mut().revalidate(at);
            }
            if now < expires {
                self.give_checksum(at, old, &scopes);
                return Some(expires);
            }
        } else if self.is_explicitly_invalidated(&validity, &scopes) {
            self.remove(at, RemovalReason::Invalidated);
            return None;
        } else {
            new.import = old.import.or_else(|| self.import_of(&validity, &scopes));
            if old.grace_until == Moment::NEVER && old.has_grace() {
                let changed_at = self.time_of_change(&validity, &scopes);
                new.grace_until = changed_at.map_or(Moment::PAST, |time| time.after(old.grace));
            }
            let verdict = match now < expires {
                true => self.verdict(&new, &validity, &scopes),
                false => Verdict::Dropped,
            };
            match verdict {
                Verdict::Same => {
                    self.restore_validity(at, old, new.import);
                    return Some(expires);
                }
                Verdict::Pending { until, differs } => {
                    new.differs |= differs;
                    waits_until = Some(until.min(expires)).filter(|&until| now < until);
                }
                Verdict::Dropped => {}
            }
        }
        let grace_until = Some(self.end_of_grace(&new, &validity)).filter(|&until| now < until);
        let Some(next_review) = waits_until.into_iter().chain(grace_until).min() else {
            self.remove(at, RemovalReason::Invalidated);
            return None;
        };
        new.checksum = new.checksum.filter(|_| waits_until.is_some());
        new.is_evicted_first = grace_until.is_none();
        self.replace_retention(at, old, new);
        Some(next_review)
    }

    /// Returns the CAS id and the length of a key's previous value, if it has one.
    pub fn find_previous(&mut self, key: KeyRef<'_>) -> Option<(CasId, usize)> {
        let entry = self.find(key)?;
        let (at, retention) = (entry.offset(), Retention::of(&entry).filter(Retention::has_grace)?);
        let (validity, now) = (entry.validity(), self.now());
        let is_readable = |store: &Self| {
            store.stale_reason(&store.writer().entry(at)).is_none()
                && store.segment().deadlines_valid(validity.ignores_database, now)
        };
        // Without the fleet's log, an explicit invalidation may have been missed.
        if is_readable(self) || !self.segment().deadlines_valid(true, now) {
            return None;
        }
        self.review_between_sweeps(at, retention)?;
        let entry = self.writer().entry(at);
        let mut until = self.end_of_grace(&Retention::of(&entry)?, &validity);
        if !validity.ignores_database {
            // A change may have gone unreported since this deadline passed.
            until = until.min(self.database_deadline.after(retention.grace));
        }
        let found = (entry.item_meta().cas_id, entry.value_bytes());
        (now < until && !is_readable(self)).then(|| {
            self.order.defer_eviction(&mut self.heap, at);
            found
        })
    }

    /// Appends the next slice of a key's value to the part in `value`. Returns false if the key no
    /// longer has the value with this CAS id.
    pub fn copy_slice_of(&self, key: KeyRef<'_>, cas_id: CasId, value: &mut Vec<u8>) -> bool {
        let entry = self.find(key).filter(|entry| entry.item_meta().cas_id == cas_id);
        let copy = |entry: Entry<'_>| {
            self.writer().read_value(entry.offset(), value.len(), SLICE_BYTES, value);
        };
        entry.map(copy).is_some()
    }

    /// Reviews an entry, and tells the sweep when to do so again. Returns `None` if it was removed.
    pub(super) fn review_between_sweeps(&mut self, at: Offset, old: Retention) -> Option<()> {
        let next_review = self.review(at, old)?;
        self.sweep.note_due(self.heap.writer().bucket_of(at), next_review);
        Some(())
    }

    /// Whether a caller or the fleet has invalidated an entry since its tick.
    pub(super) fn is_explicitly_invalidated(
        &self,
        validity: &Validity,
        scopes: &EntryScopes,
    ) -> bool {
        let unlisted = unlisted_stamps(validity.ignores_database);
        self.explicit_log.covers(scopes, unlisted, validity.tick)
    }

    /// The latest import into the compared table whose change has invalidated an entry.
    pub(super) fn import_of(&self, validity: &Validity, scopes: &EntryScopes) -> Option<ImportId> {
        let compared = scopes.of_tables(|table| self.comparison.compares(table));
        let table = match self.log.covering(&compared, validity.tick).next() {
            Some(covering) => covering.write.table(),
            None if self.segment().is_flushed(validity) => None,
            None => return None,
        };
        self.comparison.latest_import(table.or_else(|| self.comparison.first_table_of(scopes))?)
    }

    /// The checksum that an entry's rows have now.
    fn current_checksum(&self, scopes: &EntryScopes) -> Checksum {
        match self.comparison.checksum(scopes) {
            Checksum::Known(_)
                if self.log.holds_on(scopes, &[Stamp::DATABASE]).next().is_some() =>
            {
                Checksum::AwaitsScan
            }
            checksum => checksum,
        }
    }

    /// Gives a valid entry its checksum, if that has become certain.
    fn give_checksum(&mut self, at: Offset, old: Retention, scopes: &EntryScopes) {
        let is_confirmed = self.writer().entry(at).item_meta().cas_id.0 <= self.confirmed.0;
        if old.checksum.is_none()
            && is_confirmed
            && let Checksum::Known(checksum) = self.current_checksum(scopes)
        {
            self.replace_retention(at, old, Retention::new(old.grace, Some(checksum)));
        }
    }

    fn verdict(&self, retention: &Retention, validity: &Validity, scopes: &EntryScopes) -> Verdict {
        let Some(own) = retention.checksum else { return Verdict::Dropped };
        let is_uncompared = |table| !self.comparison.compares(table);
        if scopes.tables().any(|(table, _)| is_uncompared(table))
            && self.staleness().is_invalidated(validity, &scopes.of_tables(is_uncompared))
        {
            return Verdict::Dropped;
        }
        let import = retention.import.and_then(|import| self.comparison.imports.get(import));
        let pending = |wait, differs| {
            let until = import.map_or(Moment::PAST, |import| import.last_change.after(wait));
            Verdict::Pending { until, differs }
        };
        match self.current_checksum(scopes) {
            Checksum::Known(current) if current == own => Verdict::Same,
            Checksum::Known(_) => pending(MAX_WAIT_FOR_ROWS, true),
            Checksum::AwaitsScan => pending(MAX_WAIT_FOR_SCAN, false),
            Checksum::Unavailable => Verdict::Dropped,
        }
    }

    fn restore_validity(&mut self, at: Offset, old: Retention, import: Option<ImportId>) {
        self.replace_retention(at, old, Retention::new(old.grace, old.checksum));
        self.writer_mut().revalidate(at);
        self.count(self.writer().entry(at).function(), |usage| usage.revalidated += 1);
        if let Some(import) = import {
            self.comparison.imports.count_kept(import);
            let table = self.comparison.imports.get(import).map(|import| import.table);
            table.inspect(|&table| self.table_stats.count_kept_entry(table));
        }
    }

    /// When the first database change came that has invalidated an entry, if that is still known.
    fn time_of_change(&self, validity: &Validity, scopes: &EntryScopes) -> Option<Moment> {
        let stale_from = self.log.stale_from(scopes, &[Stamp::DATABASE], validity.tick)?;
        self.change_times.of(stale_from.max(Tick(validity.tick.0 + 1)))
    }

    /// The moment from which an entry is no previous value, by its expiry and the changes so far.
    fn end_of_grace(&self, retention: &Retention, validity: &Validity) -> Moment {
        if !retention.has_grace() {
            return Moment::PAST;
        }
        let after_expiry = validity.expiry.map(|expiry| expiry.after(retention.grace));
        let after_expiry = after_expiry.map(|end| end.moment(self.now(), &self.clock));
        retention.grace_until.min(after_expiry.unwrap_or(Moment::NEVER))
    }
}
