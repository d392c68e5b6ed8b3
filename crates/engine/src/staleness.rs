//! Decides whether an entry is stale, for the engine's own use.
//!
//! A reader sees only the stamps, so it cannot tell an invalidated entry from a bystander, which
//! merely shares a stamp with an invalidated tag or row. The engine can, because it has the log.

use epg_cache_arena::{Clock, Entry, Segment, Validity};

use crate::{eviction::RemovalReason, invalidation_log::InvalidationLog, scopes::EntryScopes};

pub struct Staleness<'a, C> {
    pub segment: &'a Segment,
    pub log: &'a InvalidationLog,
    pub clock: &'a C,
}

impl<C: Clock> Staleness<'_, C> {
    /// Whether an invalidation after the entry's tick has covered it.
    pub fn is_invalidated(&self, validity: &Validity, scopes: &EntryScopes) -> bool {
        self.segment.is_flushed(validity)
            || self.log.covering(scopes, validity.tick).next().is_some()
    }

    /// Returns `Invalidated` or `Expired` if an entry is stale, and `None` if it is still valid.
    pub fn reason(&self, validity: &Validity, scopes: &EntryScopes) -> Option<RemovalReason> {
        self.reason_given(validity, self.is_invalidated(validity, scopes))
    }

    /// Like [`Self::reason`], for an entry in the arena. The stamps alone decide most cases.
    pub fn reason_of(&self, entry: &Entry<'_>) -> Option<RemovalReason> {
        let validity = entry.validity();
        let is_invalidated = self.segment.is_flushed(&validity)
            || self.has_later_stamp(entry)
                && (entry.fingerprints().len() == 0
                    || self.is_invalidated(&validity, &EntryScopes::of(entry)));
        self.reason_given(&validity, is_invalidated)
    }

    /// Whether one of the entry's stamps is later than its tick, so that readers do not serve it.
    pub fn has_later_stamp(&self, entry: &Entry<'_>) -> bool {
        let tick = entry.validity().tick;
        entry.stamps().any(|stamp| self.segment.was_stamped_after(stamp, tick))
    }

    fn reason_given(&self, validity: &Validity, is_invalidated: bool) -> Option<RemovalReason> {
        if is_invalidated {
            return Some(RemovalReason::Invalidated);
        }
        validity.expiry?.has_passed(self.clock.now(), self.clock).then_some(RemovalReason::Expired)
    }
}
