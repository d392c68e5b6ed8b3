//! Lookups that accept the previous value: that of a stale entry whose grace has not ended.
//!
//! The answer is a miss that never waits. A value may be large, so it is copied in slices afterwards.

use epg_cache_arena::{CasId, Clock, KeyRef, Ticket};

use crate::{Engine, Get, Lease};

/// A miss that comes with a previous value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Previous {
    pub ticket: Ticket,
    pub lease: Lease,
    /// The length of the value.
    pub bytes: usize,
    cas_id: CasId,
}

/// The state of a copy of a previous value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CopyProgress {
    Done,
    Unfinished,
    /// The entry was replaced or removed meanwhile.
    Gone,
}

impl<C: Clock> Engine<C> {
    /// Counts a miss if the key has a previous value. Otherwise it returns `None`, and the caller
    /// goes on with a plain lookup.
    pub fn get_previous(&mut self, get: &Get<'_>) -> Option<Previous> {
        let (cas_id, bytes) = self.store.find_previous(get.key)?;
        let (ticket, mut lease) = self.ticket_and_lease(get.key, get.lease_request);
        // Hit-for-miss only says that waiting is useless, and this caller does not wait.
        let digest = self.scopes.digest(get.key);
        if lease == Lease::Unavailable && self.leases.holder(digest, get.key).is_some() {
            lease = Lease::HeldByOther;
        }
        Some(Previous { ticket, lease, bytes, cas_id })
    }

    /// Appends the next slice of a previous value to `value`, which must start empty.
    pub fn copy_previous(
        &mut self,
        key: KeyRef<'_>,
        previous: &Previous,
        value: &mut Vec<u8>,
    ) -> CopyProgress {
        if !self.store.copy_slice_of(key, previous.cas_id, value) {
            CopyProgress::Gone
        } else if value.len() < previous.bytes {
            CopyProgress::Unfinished
        } else {
            let is_loader = previous.lease == Lease::Granted;
            self.store.count(key.function, |usage| usage.previous_values += u64::from(!is_loader));
            CopyProgress::Done
        }
    }
}
