//! Saves the entries of a daemon that stops, and restores them in its successor.
//!
//! A restored entry gets the tick zero, so every invalidation since the start covers it, whether
//! that came before the entry or after. The feed's first connect is such a one. So an entry that
//! follows the database hits only once it has been revalidated.

use std::{collections::HashSet, time::Duration};

use epg_cache_arena::{
    CasId, Clock, Expiry, Function, ItemMeta, KeyRef, Moment, NewEntry, Stamp, Tick, Validity,
};
use smallvec::SmallVec;

use crate::{
    Engine, Lifetime, Rank, Scope,
    fingerprint::{self, FingerprintList, Fingerprinter},
    retention::Retention,
    scopes::{Digest, EntryScopes},
    sizing::LoadInfo,
    store::{NewValue, SlicedWrite, WriteProgress},
};

/// If more keys than this are written during a restore, the restore ends.
const MAX_WRITTEN_KEYS: usize = 1 << 20;
/// An entry has room for this many stamps, and as many words of fingerprints.
const MAX_LISTED: usize = 255;

/// An entry in a form that does not depend on one daemon's segment, stamps or monotonic clock.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SavedEntry {
    pub page_id: u32,
    pub func_id: u32,
    pub params: Vec<u8>,
    pub value: Vec<u8>,
    pub item_meta: ItemMeta,
    /// `For` is the time that is left.
    pub lifetime: Option<Lifetime>,
    pub grace: Duration,
    /// `None` for an entry that ignores the database.
    pub checksum: Option<u64>,
    /// Each comes with whether the entry names only some of its rows.
    pub tables: Vec<(String, bool)>,
    /// The words of its tags and rows. A table's place in `tables`, from 1, stands for its stamp.
    pub fingerprints: Vec<u64>,
    pub rank: Rank,
}

/// The keys that were stored or removed since a restore began. Their saved values are older.
#[derive(Default)]
pub struct WrittenKeys(HashSet<Digest, foldhash::fast::RandomState>);

/// An entry that is being restored, in slices if it is large. The caller must run it to its end.
pub struct Restore<'a> {
    saved: &'a SavedEntry,
    write: Option<SlicedWrite>,
}

impl<'a> Restore<'a> {
    pub fn new(saved: &'a SavedEntry) -> Self {
        Self { saved, write: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RestoreOutcome {
    Restored,
    /// It cannot be proved to be current.
    Stale,
    NoRoom,
}

impl<C: Clock> Engine<C> {
    /// The key of the hash on which saved fingerprints and checksums depend.
    pub fn hash_key(&self) -> [u8; 16] {
        self.scopes.fingerprinter.key()
    }

    /// Passes each entry that a successor may be able to prove current to `save`, the most valuable
    /// first. The engine must have stopped, since this is not done in slices.
    pub fn save<E>(&mut self, mut save: impl FnMut(&SavedEntry) -> Result<(), E>) -> Result<(), E> {
        self.apply_hints();
        let mut saved = SavedEntry::default();
        for (at, rank) in self.store.ranked() {
            let Some(entry) = self.store.entry_to_save(at, &mut saved.value) else { continue };
            let (validity, scopes) = (entry.validity(), EntryScopes::of(&entry));
            Function { page_id: saved.page_id, func_id: saved.func_id } = entry.function();
            (saved.params, saved.item_meta, saved.rank) = (entry.params(), entry.item_meta(), rank);
            let retention = Retention::of(&entry);
            saved.grace = retention.map_or(Duration::ZERO, |retention| retention.grace);
            saved.checksum = retention.and_then(|retention| retention.checksum);
            saved.lifetime = validity.expiry.map(|expiry| match expiry {
                Expiry::At(moment) => Lifetime::For(moment.since(self.store.now())),
                Expiry::AtUnixMs(ms) => Lifetime::UntilUnixMs(ms),
            });
            self.save_scopes(&scopes, &mut saved);
            save(&saved)?;
        }
        Ok(())
    }

    fn save_scopes(&self, scopes: &EntryScopes, saved: &mut SavedEntry) {
        let named = |(table, is_narrowed)| {
            Some((self.store.comparison().name(table)?.to_owned(), is_narrowed))
        };
        saved.tables = scopes.tables().filter_map(named).collect();
        let mut list = FingerprintList::new();
        for (fingerprint, window) in scopes.listed() {
            let place = scopes.tables().position(|(table, _)| Some(table) == fingerprint.table());
            let place = Stamp(place.map_or(0, |index| index as u16 + 1));
            list.push(fingerprint.in_table(place), window);
        }
        saved.fingerprints = list.words.into_vec();
    }

    /// Prepares a new engine, to which nothing has been reported yet, for the entries of the one
    /// that had this [`Self::hash_key`].
    pub fn begin_restore(&mut self, hash_key: &[u8; 16]) {
        assert_eq!(self.segment().tick(), Tick::default(), "a restore begins before all else");
        self.scopes.fingerprinter = Fingerprinter::new(hash_key);
        self.written_keys = Some(WrittenKeys::default());
        self.note_change(&[Scope::Database]);
    }

    pub fn end_restore(&mut self) {
        self.written_keys = None;
    }

    pub(crate) fn note_write_during_restore(&mut self, key: KeyRef<'_>) {
        if let Some(WrittenKeys(keys)) = &mut self.written_keys {
            keys.insert(self.scopes.digest(key));
            if keys.len() > MAX_WRITTEN_KEYS {
                self.end_restore();
            }
        }
    }

    /// Does one slice of restoring an entry, and returns its outcome once it has one. Entries must
    /// come in the order in which they were saved.
    pub fn advance_restore(&mut self, restore: &mut Restore<'_>) -> Option<RestoreOutcome> {
        let outcome = self.restore_slice(restore.saved, &mut restore.write);
        if outcome.is_some_and(|outcome| outcome != RestoreOutcome::Restored) {
            restore.write.iter_mut().for_each(|write| self.store.abandon_write(write));
        }
        outcome
    }

    fn restore_slice(
        &mut self,
        saved: &SavedEntry,
        write: &mut Option<SlicedWrite>,
    ) -> Option<RestoreOutcome> {
        let function = Function { page_id: saved.page_id, func_id: saved.func_id };
        let key = KeyRef { function, params: &saved.params };
        let digest = self.scopes.digest(key);
        let is_newest = self.written_keys.as_ref().is_some_and(|keys| !keys.0.contains(&digest));
        let Some(scopes) = self.restore_scopes(function, saved).filter(|_| is_newest) else {
            return Some(RestoreOutcome::Stale);
        };
        let value = self.restored_value(key, saved, &scopes);
        if self.store.is_stale_for_good(&value, &scopes) {
            return Some(RestoreOutcome::Stale);
        }
        let write = match write {
            Some(write) => write,
            None if self.store.has_hole_for(value.entry.words()) => {
                self.last_cas_id = CasId(self.last_cas_id.0.max(saved.item_meta.cas_id.0));
                self.apply_hints();
                let write = write.insert(SlicedWrite::new(&value, true));
                // The first slice only takes the hole.
                self.store.advance_restore(write, &value);
                write
            }
            None => return Some(RestoreOutcome::NoRoom),
        };
        match self.store.advance_restore(write, &value) {
            WriteProgress::Published => Some(RestoreOutcome::Restored),
            WriteProgress::NoRoom => Some(RestoreOutcome::NoRoom),
            WriteProgress::Unfinished => None,
        }
    }

    /// Returns `None` if a table is no longer compared, or if the lists make no sense.
    fn restore_scopes(&mut self, function: Function, saved: &SavedEntry) -> Option<EntryScopes> {
        if saved.tables.is_empty() != saved.checksum.is_none() {
            return None;
        }
        let mut tables = SmallVec::<[_; 4]>::new();
        for (name, is_narrowed) in &saved.tables {
            let stamp = self.scopes.dedicated_table_stamp(name)?;
            self.store.add_saved_table(stamp, name).then(|| tables.push((stamp, *is_narrowed)))?;
        }
        let mut listed = SmallVec::<[_; 4]>::new();
        for (fingerprint, window) in fingerprint::listed_in(&saved.fingerprints) {
            let table = match fingerprint.table() {
                Some(place) => tables.get(usize::from(place.0) - 1)?.0,
                None => Stamp(0),
            };
            listed.push((fingerprint.in_table(table), window));
        }
        let scopes = self.scopes.assemble(function, tables.into_iter(), listed.into_iter());
        (scopes.stamps.len().max(scopes.fingerprints.len()) <= MAX_LISTED).then_some(scopes)
    }

    fn restored_value<'a>(
        &self,
        key: KeyRef<'a>,
        saved: &'a SavedEntry,
        scopes: &'a EntryScopes,
    ) -> NewValue<'a> {
        let expiry = saved.lifetime.map(|lifetime| lifetime.expiry(self.store.now()));
        let ignores_database = saved.checksum.is_none();
        let mut retention = Retention::new(saved.grace, saved.checksum);
        if let Some(table) = self.store.comparison().first_table_of(scopes) {
            retention.import = self.store.comparison().latest_import(table);
            // Nobody knows since when it has been stale, so it is no previous value.
            retention.grace_until = Moment::PAST;
        }
        let entry = NewEntry {
            key,
            validity: Validity { tick: Tick::default(), expiry, ignores_database },
            item_meta: saved.item_meta,
            stamps: &scopes.stamps,
            fingerprints: &scopes.fingerprints,
            trailer: (!ignores_database || retention.has_grace()).then(|| retention.to_trailer()),
            value_bytes: saved.value.len(),
        };
        let (load_info, saved_rank) = (LoadInfo::default(), Some(saved.rank));
        NewValue { entry, bytes: &saved.value, load_info, saved_rank }
    }
}
