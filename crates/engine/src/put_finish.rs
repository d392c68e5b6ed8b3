//! The last step of a put, whether or not its value was stored: updates the statistics, removes the
//! key's old value if that must not stay, and answers the callers who wait for the key.

use epg_cache_arena::{Clock, Entry};

use super::{
    Engine, MAX_WAITER_VALUE_BYTES, Mode, Outcome, Presence, leases::Grant, put_check::PreparedPut,
};

impl<C: Clock> Engine<C> {
    /// Applies the consequences of an outcome, and returns that outcome. Every put ends here.
    pub(super) fn finish_put(&mut self, prepared: &PreparedPut<'_>, outcome: Outcome) -> Outcome {
        let PreparedPut { put, digest, .. } = *prepared;
        let mode = put.options.mode;
        self.store.count(put.key.function, |usage| {
            usage.puts += u64::from(!matches!(mode, Mode::Touch(_)));
            usage.overtaken_puts += u64::from(outcome == Outcome::Overtaken);
            usage.unconditional_puts += u64::from(
                put.ticket.is_none() && matches!(mode, Mode::Set | Mode::Add | Mode::Replace),
            );
        });
        if let Some(charged) = self.table_to_charge(prepared, outcome) {
            self.store.table_stats_mut().count_refused_put(charged);
        }
        let drops_old_value = drops_old_value(prepared, outcome)
            && !self.has_newer_value(prepared, outcome)
            && !self.has_retained_value(prepared, outcome);
        // A caller who is told that the key has no value must not see an old one come back.
        if drops_old_value || outcome == Outcome::Absent && !matches!(mode, Mode::Touch(_)) {
            self.discard(put.key);
        }
        let is_write = outcome == Outcome::Stored || drops_old_value;
        if outcome == Outcome::Stored {
            self.note_write_during_restore(put.key);
        }
        if is_write && put.ticket.is_none() && !matches!(mode, Mode::Touch(_)) {
            // A load that began earlier may have read the data that this put replaces, so record
            // the write in order to overtake that load's put.
            let tick = self.store.advance_tick();
            self.key_history.note_write(digest, tick, put.options.group);
            self.leases.note_key_change(digest, tick);
        }
        if outcome == Outcome::Stored {
            self.leases.unmark_hit_for_miss(digest);
            if self.leases.holder(digest, put.key).is_some() {
                self.serve_waiters(digest, put.value);
            }
        } else if let Some(lease) = self.lease_of_put(prepared) {
            self.end_unstored_load(prepared, lease, outcome);
        }
        outcome
    }

    /// Whether a sliced put with no ticket was overtaken, and a put that began later has stored a
    /// value since. That value must not be removed.
    fn has_newer_value(&self, prepared: &PreparedPut<'_>, outcome: Outcome) -> bool {
        let PreparedPut { put, .. } = prepared;
        let is_later = |entry: Entry<'_>| entry.item_meta().cas_id.0 > prepared.cas_id().0;
        outcome == Outcome::Overtaken
            && put.ticket.is_none()
            && self.store.find_live(put.key).is_some_and(is_later)
    }

    /// Whether a loader's put was refused, and the key's entry misses but may still serve as the
    /// previous value, or be revalidated. Unlike a stock client, a loader does not count on the old
    /// value being gone.
    fn has_retained_value(
        &self,
        PreparedPut { put, .. }: &PreparedPut<'_>,
        outcome: Outcome,
    ) -> bool {
        matches!(outcome, Outcome::Suspended | Outcome::Overtaken)
            && put.ticket.is_some()
            && !put.options.drops_old_value_if_overtaken
            && self.store.find(put.key).is_some_and(|entry| entry.trailer().is_some())
            && !matches!(self.presence(put.key), Presence::Live(_))
    }

    /// Ends a lease whose holder's put was refused. A value that is too old to be cached is still
    /// correct for the waiters who asked before it became stale, so they get it.
    fn end_unstored_load(&mut self, prepared: &PreparedPut<'_>, lease: Grant, outcome: Outcome) {
        let PreparedPut { put, digest, .. } = *prepared;
        if put.value.len() <= MAX_WAITER_VALUE_BYTES {
            self.serve_early_waiters(digest, put.value, self.stale_from(prepared, lease));
            self.leases.unmark_hit_for_miss(digest);
        }
        if outcome == Outcome::Overtaken {
            self.hand_over_lease(digest)
        } else {
            self.dismiss_waiters(digest, outcome == Outcome::Suspended)
        }
    }
}

/// Whether the key's old value must be removed although the put was not stored.
fn drops_old_value(PreparedPut { put, .. }: &PreparedPut<'_>, outcome: Outcome) -> bool {
    let mode = put.options.mode;
    match outcome {
        Outcome::Stored | Outcome::Absent | Outcome::Conflict => false,
        Outcome::Overtaken => put.options.drops_old_value_if_overtaken,
        // A query's result can be loaded again, but a lock or a session cannot.
        Outcome::Suspended => mode == Mode::Set && !put.ignores_database,
        Outcome::NoRoom => mode == Mode::Set,
        Outcome::AlreadyExpired => true,
    }
}
