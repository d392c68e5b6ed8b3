//! Decides whether a put may be stored.
//!
//! A caller reads a value from the database, and puts it some time later. If the data changed in
//! between, storing the value would bring stale data back. So each put has a tick that says when
//! its value was read: the ticket's tick, or the current one if there is no ticket. The put is
//! *overtaken*, and refused, if its key or one of its scopes has changed after that tick.
//!
//! `prepare_put` runs once for each put, and works out its tick, stamps, expiry and CAS id. `check_put`
//! changes nothing, and runs before each slice of work, including the one that publishes the value.
//! It also checks the put's [`Mode`], the deadlines, the holds and the expiry.

use std::{mem, time::Duration};

use epg_cache_arena::{
    CasId, Clock, ItemMeta, MalformedTicket, Moment, NewEntry, Stamp, Tick, Ticket, Validity,
};

use super::{
    Engine, Lifetime, Mode, Outcome, Owner, Presence, Put,
    key_history::Change,
    leases::Grant,
    retention::Retention,
    scopes::{Digest, EntryScopes, unlisted_stamps},
    sizing::LoadInfo,
    store::NewValue,
    table_stats::ChargedTable,
};

/// The size of the table of recently used tickets. Timestamps index this table and are often
/// multiples of 1,000, so its size is prime.
pub const RECENT_TICKET_SLOTS: usize = 61;

/// A put whose tick, stamps, expiry and CAS id have been worked out.
pub struct PreparedPut<'a> {
    pub put: Put<'a>,
    pub digest: Digest,
    load_info: LoadInfo,
    /// A change of the key after this tick overtakes the put. The entry's own tick may be earlier,
    /// if it is inherited from the old entry.
    read_tick: Tick,
    validity: Validity,
    item_meta: ItemMeta,
    scopes: EntryScopes,
    retention: Option<Retention>,
}

impl PreparedPut<'_> {
    pub fn new_value(&self) -> NewValue<'_> {
        let Self { put, validity, item_meta, load_info, ref scopes, retention, .. } = *self;
        let (EntryScopes { stamps, fingerprints }, value_bytes) = (scopes, put.value.len());
        let (key, trailer) = (put.key, retention.map(Retention::to_trailer));
        let entry =
            NewEntry { key, validity, item_meta, stamps, fingerprints, trailer, value_bytes };
        NewValue { entry, bytes: put.value, load_info, saved_rank: None }
    }

    pub fn cas_id(&self) -> CasId {
        self.item_meta.cas_id
    }

    fn unlisted_stamps(&self) -> &'static [Stamp] {
        unlisted_stamps(self.validity.ignores_database)
    }
}

impl<C: Clock> Engine<C> {
    pub(super) fn prepare_put<'a>(
        &mut self,
        put: Put<'a>,
    ) -> Result<PreparedPut<'a>, MalformedTicket> {
        let tick = match put.ticket {
            Some(ticket) => self.check_ticket(ticket)?,
            None => self.segment().tick(),
        };
        let mode = put.options.mode;
        let expiry = put.lifetime.map(|lifetime| lifetime.expiry(self.store.now()));
        let ttl = if let Some(Lifetime::For(ttl)) = put.lifetime { Some(ttl) } else { None };
        self.last_cas_id.0 += 1;
        let (scopes, grace) = (self.scopes.covering(&put), put.options.grace);
        let may_stay =
            !grace.is_zero() || self.store.comparison().first_table_of(&scopes).is_some();
        let mut prepared = PreparedPut {
            put,
            digest: self.scopes.digest(put.key),
            load_info: LoadInfo {
                load_time: put.ticket.and_then(|ticket| self.load_time(ticket, self.store.now())),
                ttl,
            },
            read_tick: tick,
            validity: Validity { tick, expiry, ignores_database: put.ignores_database },
            item_meta: ItemMeta { cas_id: self.last_cas_id, flags: put.options.flags },
            scopes,
            retention: may_stay.then(|| Retention::new(grace, None)),
        };
        match mode {
            Mode::UpdateValue(_) | Mode::Touch(_) => self.inherit_from_old_entry(&mut prepared),
            _ if put.options.author.is_some() => self.ignore_own_invalidations(&mut prepared),
            _ => {}
        }
        Ok(prepared)
    }

    /// Returns the time since the ticket was issued, which is how long the value took to load.
    /// Returns `None` if the ticket was used recently: when a batch or an import shares one ticket,
    /// that time is meaningful only for the first value.
    fn load_time(&mut self, Ticket { issued, .. }: Ticket, now: Moment) -> Option<Duration> {
        let slot = &mut self.recent_ticket_times[issued.0 as usize % RECENT_TICKET_SLOTS];
        (mem::replace(slot, issued) != issued).then(|| now.since(issued))
    }

    /// Copies from the old entry what an `UpdateValue` or a `Touch` leaves unchanged. If that entry has
    /// the wrong CAS id, [`Self::check_put`] refuses the put later.
    fn inherit_from_old_entry(&self, prepared: &mut PreparedPut<'_>) {
        let Some(old) = self.store.find(prepared.put.key) else { return };
        let (validity, item_meta) = (old.validity(), old.item_meta());
        prepared.scopes = EntryScopes::of(&old);
        let is_same_value = matches!(prepared.put.options.mode, Mode::Touch(_));
        prepared.retention = Retention::of(&old)
            .map(|old| Retention::new(old.grace, old.checksum.filter(|_| is_same_value)));
        (prepared.validity, prepared.item_meta) = match prepared.put.options.mode {
            Mode::Touch(_) => {
                (Validity { expiry: prepared.validity.expiry, ..validity }, item_meta)
            }
            _ => (validity, ItemMeta { cas_id: prepared.item_meta.cas_id, ..item_meta }),
        };
    }

    /// Keeps an author's own deletes and flushes from overtaking its put. If nothing else has
    /// overtaken the put, it gets the current tick, as if its value had just been read.
    fn ignore_own_invalidations(&self, prepared: &mut PreparedPut<'_>) {
        let (segment, read_tick) = (self.segment(), prepared.read_tick);
        // Flushes are checked in the key history, which knows their authors.
        let database_changed = !prepared.validity.ignores_database
            && segment.was_stamped_after(Stamp::DATABASE, read_tick);
        if !self.is_overtaken_by_key_change(prepared, prepared.put.options.author)
            && !database_changed
            && self.store.log().covering(&prepared.scopes, read_tick).next().is_none()
        {
            prepared.read_tick = segment.tick();
            prepared.validity.tick = prepared.read_tick;
        }
    }

    /// The lease that the put's ticket names, if it is still held.
    pub(super) fn lease_of_put(
        &self,
        PreparedPut { put, digest, .. }: &PreparedPut<'_>,
    ) -> Option<Grant> {
        self.lease_of(*digest, put.key, put.ticket?)
    }

    /// Whether a change of the put's own key overtakes it.
    ///
    /// - With a lease: any delete, or put with no ticket, during the lease.
    /// - With only a ticket: a delete or flush by anybody but `excepted`, a put with no ticket from
    ///   outside its group, or a later load's value if this load has lost its lease.
    /// - With no ticket: only such a delete or flush during a sliced put, unless its options say
    ///   to ignore those.
    fn is_overtaken_by_key_change(
        &self,
        prepared: &PreparedPut<'_>,
        excepted: Option<Owner>,
    ) -> bool {
        let PreparedPut { put, digest, read_tick, .. } = *prepared;
        if matches!(
            put.options.mode,
            Mode::CompareAndSwap(_) | Mode::UpdateValue(_) | Mode::Touch(_)
        ) {
            // Comparing the CAS id already detects any change of the key.
            return false;
        }
        if let Some(lease) = self.lease_of_put(prepared) {
            return lease.key_changed.is_some();
        }
        let Some(ticket) = put.ticket else {
            return !put.options.ignores_concurrent_deletes
                && self.key_history.deleted_after(digest, read_tick, excepted);
        };
        let live_tick = || self.store.find_live(put.key).map(|entry| entry.validity().tick);
        let was_written = match self.key_history.written_after(digest, read_tick, put.options.group)
        {
            Change::Certain => true,
            // The history has overflowed, so the entry must tell. A put with no ticket takes the
            // current tick and then advances it, so an equal tick may belong to a later write.
            Change::Possible => live_tick() >= Some(read_tick),
            // A load that has lost its lease must not replace the value of a later load.
            Change::None => ticket.lease.is_some() && live_tick() > Some(read_tick),
        };
        was_written || self.key_history.deleted_after(digest, read_tick, excepted)
    }

    /// Returns the tick from which a lease holder's value is stale, or `None` if it is current.
    pub(super) fn stale_from(&self, prepared: &PreparedPut<'_>, lease: Grant) -> Option<Tick> {
        let clock = self.store.clock();
        if prepared.validity.expiry.is_some_and(|expiry| expiry.has_passed(clock.now(), clock)) {
            // An expired value counts as stale from the beginning.
            return Some(Tick::default());
        }
        let log = self.store.log();
        let stale_from =
            log.stale_from(&prepared.scopes, prepared.unlisted_stamps(), prepared.read_tick);
        stale_from.into_iter().chain(lease.key_changed).min()
    }

    /// Returns the ticket's tick. A ticket with this daemon's instance id and a tick that has not
    /// been reached yet cannot be genuine, and is an error. Another daemon's ticket passes here, and
    /// [`Self::check_put`] refuses its put as overtaken.
    pub(super) fn check_ticket(&self, ticket: Ticket) -> Result<Tick, MalformedTicket> {
        let segment = self.store.segment();
        let is_from_future = ticket.instance == segment.instance() && ticket.tick > segment.tick();
        if is_from_future { Err(MalformedTicket) } else { Ok(ticket.tick) }
    }

    /// Returns the reason why the value may not be published at this moment, or `None` if it may.
    pub(super) fn check_put(&self, prepared: &PreparedPut<'_>) -> Option<Outcome> {
        let PreparedPut { put, validity, scopes, .. } = prepared;
        if let Some(refusal) = self.unmet_condition(put) {
            return Some(refusal);
        }
        // A touch may have changed the expiry between a sliced put's slices. It keeps the CAS id, so
        // the check above does not detect it.
        if matches!(put.options.mode, Mode::UpdateValue(_))
            && self.store.find(put.key).is_some_and(|old| old.validity().expiry != validity.expiry)
        {
            return Some(Outcome::Conflict);
        }
        let (segment, clock) = (self.store.segment(), self.store.clock());
        let now = clock.now();
        if !segment.deadlines_valid(validity.ignores_database, now) {
            Some(Outcome::Suspended)
        } else if put.ticket.is_some_and(|ticket| ticket.instance != segment.instance())
            || self.store.staleness().is_invalidated(validity, scopes)
            || self.is_overtaken_by_key_change(prepared, None)
        {
            Some(Outcome::Overtaken)
        } else if self.store.log().holds_on(scopes, prepared.unlisted_stamps()).next().is_some() {
            Some(Outcome::Suspended)
        } else {
            validity.expiry?.has_passed(now, clock).then_some(Outcome::AlreadyExpired)
        }
    }

    /// Finds the table that has overtaken or suspended a put.
    pub(super) fn table_to_charge(
        &self,
        prepared: &PreparedPut<'_>,
        outcome: Outcome,
    ) -> Option<ChargedTable> {
        let PreparedPut { validity, scopes, .. } = prepared;
        let segment = self.segment();
        match outcome {
            Outcome::Overtaken => {
                self.store.table_stats().changed_table(validity, scopes, &self.store.staleness())
            }
            Outcome::Suspended
                if segment.deadlines_valid(validity.ignores_database, self.store.now()) =>
            {
                self.store.log().holding_table(scopes)
            }
            _ => None,
        }
    }

    /// Returns the outcome of a put whose [`Mode`] rules it out, or `None` if the mode allows it.
    pub(super) fn unmet_condition(&self, put: &Put<'_>) -> Option<Outcome> {
        if put.options.mode == Mode::Set {
            return None;
        }
        match (self.presence(put.key), put.options.mode) {
            (Presence::Unverified, _) => Some(Outcome::Suspended),
            (Presence::Absent, Mode::Add) | (Presence::Live(_), Mode::Set | Mode::Replace) => None,
            (Presence::Absent, _) => Some(Outcome::Absent),
            (Presence::Live(_), Mode::Add) => Some(Outcome::Conflict),
            (
                Presence::Live(found),
                Mode::CompareAndSwap(expected)
                | Mode::UpdateValue(expected)
                | Mode::Touch(expected),
            ) => (found != expected).then_some(Outcome::Conflict),
        }
    }
}
