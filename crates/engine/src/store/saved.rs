//! The store's part in saving entries and in restoring them.

use epg_cache_arena::{Clock, Entry, Offset};

use super::{NewValue, SlicedWrite, Store, WriteProgress};
use crate::{eviction::Rank, retention::Retention, scopes::EntryScopes};

impl<C: Clock> Store<C> {
    /// Lists the entries in reverse eviction order.
    pub fn ranked(&self) -> Vec<(Offset, Rank)> {
        self.order.ranked(&self.heap)
    }

    /// Returns an entry, with its value in `value`, if another daemon could prove that it is
    /// current. This may remove the entry, but moves none.
    pub fn entry_to_save(&mut self, at: Offset, value: &mut Vec<u8>) -> Option<Entry<'_>> {
        if let Some(retention) = Retention::of(&self.writer().entry(at)) {
            self.review_between_sweeps(at, retention)?;
        }
        let entry = self.writer().entry(at);
        let is_provable = if entry.validity().ignores_database {
            self.stale_reason(&entry).is_none()
        } else {
            Retention::of(&entry)?.checksum.is_some()
                && EntryScopes::of(&entry)
                    .tables()
                    .all(|(table, _)| self.comparison.compares(table))
        };
        is_provable.then(|| {
            value.clear();
            self.writer().read_value(at, 0, usize::MAX, value);
            entry
        })
    }

    /// Whether an entry of this size fits without evicting or moving another.
    pub fn has_hole_for(&self, words: u32) -> bool {
        self.heap.largest_hole().is_some_and(|hole| hole.words >= words)
    }

    /// Whether a restored entry has expired, or an explicit invalidation has covered it.
    pub fn is_stale_for_good(&self, value: &NewValue<'_>, scopes: &EntryScopes) -> bool {
        let validity = &value.entry.validity;
        self.is_explicitly_invalidated(validity, scopes)
            || validity.expiry.is_some_and(|expiry| expiry.has_passed(self.now(), &self.clock))
    }

    /// Does one slice of restoring an entry. If its verdict is known, it gets that at once.
    pub fn advance_restore(
        &mut self,
        write: &mut SlicedWrite,
        value: &NewValue<'_>,
    ) -> WriteProgress {
        let progress = self.advance_write(write, value);
        if progress == WriteProgress::Published && value.entry.trailer.is_some() {
            self.revalidate(value.entry.key);
        }
        progress
    }
}
