//! Writes the stamps and the invalidation log, always together, and decides by both whether an
//! entry is valid.

use epg_cache_arena::{Clock, Entry, KeyRef, Read, Sink, Tick};

use super::Store;
use crate::{
    eviction::RemovalReason, invalidation_log::InvalidationLog, retention::Retention,
    scopes::StampWrite, staleness::Staleness,
};

impl<C: Clock> Store<C> {
    /// Looks a key up as a direct reader does, but never returns [`Read::PerhapsInvalidated`]. It
    /// counts no hit or miss.
    #[inline]
    pub fn read(&mut self, key: KeyRef<'_>, max_bytes: usize, sink: &mut impl Sink) -> Read {
        match self.segment().read(key, &self.clock, max_bytes, sink) {
            Read::PerhapsInvalidated => self.revalidate_and_read(key, max_bytes, sink),
            // An entry that awaits a verdict need not wait for the sweep.
            Read::Miss if !self.comparison.is_empty() => {
                self.revalidate_and_read(key, max_bytes, sink)
            }
            read => read,
        }
    }

    #[cold]
    #[inline(never)]
    fn revalidate_and_read(
        &mut self,
        key: KeyRef<'_>,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Read {
        self.revalidate(key);
        match self.segment().read(key, &self.clock, max_bytes, sink) {
            Read::PerhapsInvalidated => Read::Miss,
            read => read,
        }
    }

    /// If one of its stamps is later than the key's entry, gives the entry the current tick or
    /// removes it. Direct readers would keep asking about a stale entry that stayed. An entry that
    /// has a retention is reviewed instead.
    pub fn revalidate(&mut self, key: KeyRef<'_>) {
        let Some(entry) = self.find(key) else { return };
        let at = entry.offset();
        if let Some(retention) = Retention::of(&entry) {
            self.review_between_sweeps(at, retention);
            return;
        } else if !self.staleness().has_later_stamp(&entry) {
            return;
        }
        match self.stale_reason(&entry) {
            Some(reason) => _ = self.remove(at, reason),
            None => self.writer_mut().revalidate(at),
        }
    }

    /// Returns whether an entry was invalidated or has expired, or `None` if it is still valid.
    pub fn stale_reason(&self, entry: &Entry<'_>) -> Option<RemovalReason> {
        self.staleness().reason_of(entry)
    }

    pub fn staleness(&self) -> Staleness<'_, C> {
        Staleness { segment: self.segment(), log: &self.log, clock: &self.clock }
    }

    pub fn log(&self) -> &InvalidationLog {
        &self.log
    }

    /// Advances the tick and writes it to these stamps, which invalidates all that the writes
    /// cover, for good.
    pub fn invalidate(&mut self, writes: &[StampWrite]) -> Tick {
        let tick = self.write_stamps(writes, false);
        for log in [&mut self.log, &mut self.explicit_log] {
            writes.iter().for_each(|&write| log.note(write, tick));
        }
        tick
    }

    /// Like [`Self::invalidate`], for a change in the database, which entries may outlive.
    pub fn note_change(&mut self, writes: &[StampWrite]) {
        let tick = self.write_stamps(writes, true);
        writes.iter().for_each(|&write| self.log.note(write, tick));
    }

    /// Replaces the holds, and invalidates those that begin or end. Returns whether there are any.
    pub fn set_holds(&mut self, held: &[StampWrite]) -> bool {
        let changed = self.log.hold_changes(held);
        if !changed.is_empty() {
            let tick = self.write_stamps(&changed, true);
            changed.iter().for_each(|&write| self.log.toggle_hold(write, tick));
        }
        !changed.is_empty()
    }

    fn write_stamps(&mut self, writes: &[StampWrite], is_from_database: bool) -> Tick {
        let stamps = || writes.iter().map(|write| write.stamp);
        stamps().for_each(|stamp| self.sweep.note_invalidation(stamp));
        let tick = self.writer_mut().invalidate(stamps());
        self.table_stats.note_stamps(stamps(), tick);
        if is_from_database {
            // After an outage, the change may be as old as the deadline.
            self.change_times.note(tick, self.now().min(self.database_deadline));
        }
        if self.comparison.note(writes, tick, is_from_database, &self.clock) {
            // Only the entries that the sweep has found are evicted first.
            self.sweep.hurry();
        }
        tick
    }

    /// Advances the tick and invalidates nothing, so that later tickets differ from earlier ones.
    pub fn advance_tick(&mut self) -> Tick {
        self.invalidate(&[])
    }
}
