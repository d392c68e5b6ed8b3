//! What a put's outcome means for the counts, for an older value, and for the key's lease.

use epg_cache_arena::{Clock, Entry};

use super::{Engine, MAX_HANDED_BYTES, Mode, Outcome, admission::Admitted, leases::Grant};

impl<C: Clock> Engine<C> {
    /// Every put ends here.
    pub(super) fn finish_put(&mut self, admitted: &Admitted<'_>, outcome: Outcome) -> Outcome {
        let Admitted { put, digest, .. } = *admitted;
        let mode = put.options.mode;
        self.store.count(put.key.function, |usage| {
            usage.puts += u64::from(!matches!(mode, Mode::Touch(_)));
            usage.overtaken_puts += u64::from(outcome == Outcome::Overtaken);
            usage.unconditional_puts += u64::from(
                put.ticket.is_none() && matches!(mode, Mode::Set | Mode::Add | Mode::Replace),
            );
        });
        let drops_old_value =
            drops_old_value(admitted, outcome) && !self.has_successor(admitted, outcome);
        if drops_old_value {
            self.discard(put.key);
        }
        let is_write = outcome == Outcome::Stored || drops_old_value;
        if is_write && put.ticket.is_none() && !matches!(mode, Mode::Touch(_)) {
            // A load that began earlier may have read what this put replaces.
            let tick = self.store.advance_tick();
            self.drops.note_write(digest, tick, put.options.group);
            self.leases.note_key_change(digest, tick);
        }
        if outcome == Outcome::Stored {
            self.leases.unmark_hit_for_miss(digest);
            if self.leases.holder(digest, put.key).is_some() {
                self.serve_waiters(digest, put.value);
            }
        } else if let Some(lease) = self.lease_of_put(admitted) {
            self.end_unstored_load(admitted, lease, outcome);
        }
        outcome
    }

    /// Whether the key's value came after the invalidation that overtook an upload with no ticket.
    fn has_successor(&self, admitted: &Admitted<'_>, outcome: Outcome) -> bool {
        let Admitted { put, .. } = admitted;
        let is_later = |entry: Entry<'_>| entry.item_meta().cas_id.0 > admitted.cas_id().0;
        outcome == Outcome::Overtaken
            && put.ticket.is_none()
            && self.store.find_live(put.key).is_some_and(is_later)
    }

    /// A value that is too old for the cache is still right for those who asked in time.
    fn end_unstored_load(&mut self, admitted: &Admitted<'_>, lease: Grant, outcome: Outcome) {
        let Admitted { put, digest, .. } = *admitted;
        if put.value.len() <= MAX_HANDED_BYTES {
            self.serve_in_time(digest, put.value, self.stale_from(admitted, lease));
            self.leases.unmark_hit_for_miss(digest);
        }
        if outcome == Outcome::Overtaken {
            self.pass_on(digest)
        } else {
            self.dismiss_waiters(digest, outcome == Outcome::Suspended)
        }
    }
}

/// Whether a put that was not stored takes the key's older value with it.
fn drops_old_value(Admitted { put, .. }: &Admitted<'_>, outcome: Outcome) -> bool {
    let mode = put.options.mode;
    match outcome {
        Outcome::Stored | Outcome::Absent | Outcome::Conflict => false,
        Outcome::Overtaken => put.options.drops_old_value_if_overtaken,
        // Rows can be read again, but a lock or a session cannot.
        Outcome::Suspended => mode == Mode::Set && !put.ignores_database,
        Outcome::NoRoom => mode == Mode::Set,
        Outcome::Declined => true,
    }
}
