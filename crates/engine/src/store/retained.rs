//! The bookkeeping for entries that have a retention: which of them still need a checksum, which
//! are evicted first, and how each import counts them.

use std::collections::{BTreeMap, VecDeque};

use epg_cache_arena::{Bucket, CasId, Clock, Entry, KeyHash, Offset, Stamp};

use super::{Store, sweep::REGION_BUCKETS};
use crate::{comparison::Comparison, retention::Retention, scopes::EntryScopes};

/// With more new entries than this between two heartbeats, a sweep looks for the rest.
const MAX_UNCONFIRMED: usize = 1 << 16;
const CONFIRMED_PER_SLICE: usize = 256;

/// The entries that were put since the latest heartbeat began, and that will want a checksum.
#[derive(Default)]
pub struct Unconfirmed {
    entries: VecDeque<(KeyHash, CasId)>,
    /// The latest entry that did not fit.
    overflowed: Option<CasId>,
}

/// Finds the entries that are evicted first. They keep their places in the eviction order, for the
/// case that they are revalidated.
#[derive(Default)]
pub struct EvictedFirst {
    /// How many there are in each region of the index that has any.
    counts: BTreeMap<u32, u32>,
    /// The bucket in which the latest one was found.
    cursor: u32,
}

impl<C: Clock> Store<C> {
    pub fn comparison(&self) -> &Comparison {
        &self.comparison
    }

    pub fn comparison_mut(&mut self) -> &mut Comparison {
        &mut self.comparison
    }

    pub fn configure_compared(&mut self, tables: &[(Stamp, &str)]) {
        if self.comparison.configure(tables, self.segment().tick(), &self.clock) {
            self.sweep.note_invalidation(Stamp::DATABASE);
        }
    }

    /// Calls [`Comparison::add_saved`].
    pub fn add_saved_table(&mut self, table: Stamp, name: &str) -> bool {
        self.comparison.add_saved((table, name), self.segment().tick(), &self.clock)
    }

    /// Notes that a heartbeat has followed the puts up to this one, and reviews a slice of their
    /// entries. Returns whether more are waiting.
    pub fn confirm_puts(&mut self, last: CasId) -> bool {
        self.confirmed = last;
        if self.unconfirmed.overflowed.is_some() {
            self.sweep.note_invalidation(Stamp::DATABASE);
            self.unconfirmed.overflowed.take_if(|overflowed| overflowed.0 <= last.0);
        }
        for _ in 0..CONFIRMED_PER_SLICE {
            let next = self.unconfirmed.entries.pop_front_if(|(_, cas_id)| cas_id.0 <= last.0);
            let Some((hash, cas_id)) = next else { return false };
            let mut chain = self.writer().chain(self.segment().geometry().bucket_of(hash));
            let entry = chain.find(|entry| entry.item_meta().cas_id == cas_id);
            let found = entry.and_then(|entry| Some((entry.offset(), Retention::of(&entry)?)));
            drop(chain);
            if let Some((at, retention)) = found {
                self.review_between_sweeps(at, retention);
            }
        }
        true
    }

    /// Takes note of an entry that has just been linked.
    pub(super) fn add_retained(&mut self, at: Offset, retention: Retention) {
        self.count_retained(at, retention, true);
        let entry = self.heap.writer().entry(at);
        let scopes = || EntryScopes::of(&entry);
        if retention.checksum.is_none() && self.comparison.first_table_of(&scopes()).is_some() {
            let (cas_id, unconfirmed) = (entry.item_meta().cas_id, &mut self.unconfirmed);
            match unconfirmed.entries.len() < MAX_UNCONFIRMED {
                true => unconfirmed.entries.push_back((entry.hash(), cas_id)),
                false => unconfirmed.overflowed = Some(cas_id),
            }
        }
    }

    /// Takes note of an entry that is about to be removed.
    pub(super) fn remove_retained(&mut self, at: Offset, retention: Retention) {
        self.count_retained(at, retention, false);
        let import = retention.import.or_else(|| {
            let entry = self.writer().entry(at);
            let (validity, scopes) = (entry.validity(), EntryScopes::of(&entry));
            let import = self.import_of(&validity, &scopes);
            import.filter(|_| !self.is_explicitly_invalidated(&validity, &scopes))
        });
        import.inspect(|&import| self.comparison.imports.count_dropped(import));
    }

    pub(super) fn replace_retention(&mut self, at: Offset, old: Retention, new: Retention) {
        if new != old {
            self.count_retained(at, old, false);
            self.count_retained(at, new, true);
            self.writer_mut().set_trailer(at, new.to_trailer());
        }
    }

    /// The entry to evict next: one that awaits a verdict, or else the policy's choice.
    pub(super) fn next_victim(&mut self) -> Option<Offset> {
        let (writer, victim) = (self.heap.writer(), self.order.victim()?);
        let goes_first =
            |entry: &Entry<'_>| Retention::of(entry).is_some_and(|kept| kept.is_evicted_first);
        let Some((&region, _)) = self.evicted_first.counts.first_key_value() else {
            return Some(victim);
        };
        if goes_first(&writer.entry(victim)) {
            return Some(victim);
        }
        let cursor = self.evicted_first.cursor;
        let found = (cursor..cursor + REGION_BUCKETS)
            .map(|number| region * REGION_BUCKETS + number % REGION_BUCKETS)
            .filter(|&bucket| bucket < writer.segment().geometry().buckets())
            .find_map(|bucket| Some((bucket, writer.chain(Bucket(bucket)).find(goes_first)?)));
        let (bucket, entry) = found.expect("a region has the entries that its count says");
        self.evicted_first.cursor = bucket;
        Some(entry.offset())
    }

    fn count_retained(&mut self, at: Offset, retention: Retention, is_added: bool) {
        let imports = &mut self.comparison.imports;
        if is_added {
            imports.add(&retention)
        } else {
            imports.subtract(&retention)
        }
        if retention.is_evicted_first {
            let region = self.heap.writer().bucket_of(at).0 / REGION_BUCKETS;
            let count = self.evicted_first.counts.entry(region).or_default();
            *count = if is_added { *count + 1 } else { *count - 1 };
            if *count == 0 {
                self.evicted_first.counts.remove(&region);
            }
        }
    }

    /// Checks the counts of the entries that are evicted first, and of those that await a verdict.
    #[cfg(test)]
    pub(super) fn validate_retained(&self, entries: &[Entry<'_>]) {
        let (mut counts, mut waiting) = (BTreeMap::new(), 0);
        for entry in entries {
            let Some(retention) = Retention::of(entry) else { continue };
            if retention.is_evicted_first {
                assert!(self.stale_reason(entry).is_some());
                let region = self.writer().bucket_of(entry.offset()).0 / REGION_BUCKETS;
                *counts.entry(region).or_default() += 1;
            }
            waiting += u64::from(
                retention.import.is_some() && retention.checksum.is_some() && !retention.differs,
            );
        }
        assert_eq!(counts, self.evicted_first.counts);
        let imports = self.comparison.imports.latest();
        assert_eq!(waiting, imports.map(|import| import.waiting_entries).sum::<u64>());
    }
}
