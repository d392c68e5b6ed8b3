//! A put's place in time, and whether it may be published.

use std::{mem, time::Duration};

use epg_cache_arena::{
    CasId, Clock, Expiry, ItemMeta, MalformedTicket, Moment, NewEntry, Stamp, Tick, Ticket,
    Validity,
};

use super::{
    Engine, Lifetime, Mode, Outcome, Owner, Presence, Put,
    key_history::Change,
    leases::Grant,
    scopes::{Digest, Stamps},
    sizing::Origin,
    store::NewValue,
};

/// A prime, since a coarse clock gives round times.
pub const SPENT_TICKETS: usize = 61;

/// A put that has been counted and given its place in time.
pub struct Admitted<'a> {
    pub put: Put<'a>,
    pub digest: Digest,
    origin: Origin,
    /// The key must not have been dropped after this. The entry's own tick may be earlier.
    since: Tick,
    validity: Validity,
    item_meta: ItemMeta,
    stamps: Stamps,
}

impl Admitted<'_> {
    pub fn new_value(&self) -> NewValue<'_> {
        let Self { put, validity, item_meta, origin, ref stamps, .. } = *self;
        let entry =
            NewEntry { key: put.key, validity, item_meta, stamps, value_bytes: put.value.len() };
        NewValue { entry, bytes: put.value, origin }
    }

    pub fn cas_id(&self) -> CasId {
        self.item_meta.cas_id
    }

    /// Its stamps, but for the one for everything.
    fn scopes(&self) -> impl Iterator<Item = Stamp> {
        self.stamps
            .iter()
            .copied()
            .chain((!self.validity.ignores_database).then_some(Stamp::DATABASE))
    }
}

impl<C: Clock> Engine<C> {
    pub(super) fn admit<'a>(&mut self, put: Put<'a>) -> Result<Admitted<'a>, MalformedTicket> {
        let tick = match put.ticket {
            Some(ticket) => self.check_ticket(ticket)?,
            None => self.segment().tick(),
        };
        let mode = put.options.mode;
        let now = self.store.now();
        let (expiry, span) = match put.lifetime {
            None => (None, None),
            Some(Lifetime::For(span)) => (Some(Expiry::At(now.after(span))), Some(span)),
            Some(Lifetime::UntilUnixMs(ms)) => (Some(Expiry::AtUnixMs(ms)), None),
        };
        let tables = (!put.ignores_database).then_some(put.tables);
        self.last_cas_id.0 += 1;
        let mut admitted = Admitted {
            put,
            digest: self.scopes.digest(put.key),
            origin: Origin { load: put.ticket.and_then(|it| self.load_time(it, now)), span },
            since: tick,
            validity: Validity { tick, expiry, ignores_database: put.ignores_database },
            item_meta: ItemMeta { cas_id: self.last_cas_id, flags: put.options.flags },
            stamps: self.scopes.covering(put.key.function, tables, put.tags),
        };
        match mode {
            Mode::Amend(_) | Mode::Touch(_) => self.inherit(&mut admitted),
            _ if put.options.author.is_some() => self.excuse_own_drops(&mut admitted),
            _ => {}
        }
        Ok(admitted)
    }

    /// A ticket that serves a batch or a whole import tells only how long its first value took.
    fn load_time(&mut self, Ticket { issued, .. }: Ticket, now: Moment) -> Option<Duration> {
        let slot = &mut self.spent_tickets[issued.0 as usize % SPENT_TICKETS];
        (mem::replace(slot, issued) != issued).then(|| now.since(issued))
    }

    /// If the old entry is not the one that the put means, the put is refused later.
    fn inherit(&self, admitted: &mut Admitted<'_>) {
        let Some(old) = self.store.find(admitted.put.key) else { return };
        let (validity, item_meta) = (old.validity(), old.item_meta());
        admitted.stamps = old.stamps().collect();
        (admitted.validity, admitted.item_meta) = match admitted.put.options.mode {
            Mode::Touch(_) => {
                (Validity { expiry: admitted.validity.expiry, ..validity }, item_meta)
            }
            _ => (validity, ItemMeta { cas_id: admitted.item_meta.cas_id, ..item_meta }),
        };
    }

    /// A load that nobody else has overtaken is as good as one that begins now.
    fn excuse_own_drops(&self, admitted: &mut Admitted<'_>) {
        let (segment, since) = (self.segment(), admitted.since);
        if !self.has_key_changed(admitted, admitted.put.options.author)
            && !admitted.scopes().any(|stamp| segment.was_stamped_after(stamp, since))
        {
            admitted.since = segment.tick();
            admitted.validity.tick = admitted.since;
        }
    }

    /// The lease that the put's ticket names, if it is still held.
    pub(super) fn lease_of_put(
        &self,
        Admitted { put, digest, .. }: &Admitted<'_>,
    ) -> Option<Grant> {
        self.lease_of(*digest, put.key, put.ticket?)
    }

    /// Whether the key has been deleted, by anybody but `excepted`, or has had a newer value since
    /// the put's value was read.
    fn has_key_changed(&self, admitted: &Admitted<'_>, excepted: Option<Owner>) -> bool {
        let Admitted { put, digest, since, .. } = *admitted;
        if matches!(put.options.mode, Mode::Swap(_) | Mode::Amend(_) | Mode::Touch(_)) {
            // The serial tells that exactly.
            return false;
        }
        if let Some(lease) = self.lease_of_put(admitted) {
            return lease.key_changed.is_some();
        }
        let Some(ticket) = put.ticket else {
            return !put.options.ignores_concurrent_deletes
                && self.drops.deleted_after(digest, since, excepted);
        };
        let live_tick = || self.store.find_live(put.key).map(|entry| entry.validity().tick);
        let was_written = match self.drops.written_after(digest, since, put.options.group) {
            Change::Certain => true,
            Change::Possible => live_tick() >= Some(since),
            // A load that has lost its lease must not replace its successor's value.
            Change::None => ticket.lease.is_some() && live_tick() > Some(since),
        };
        was_written || self.drops.deleted_after(digest, since, excepted)
    }

    /// The tick from which a lease holder's value is out of date, if it is.
    pub(super) fn stale_from(&self, admitted: &Admitted<'_>, lease: Grant) -> Option<Tick> {
        let clock = self.store.clock();
        if admitted.validity.expiry.is_some_and(|expiry| expiry.has_passed(clock.now(), clock)) {
            return Some(Tick::default());
        }
        let stamps: Stamps = admitted.scopes().chain([Stamp::EVERYTHING]).collect();
        self.log.stale_from(&stamps, admitted.since).into_iter().chain(lease.key_changed).min()
    }

    /// Returns the ticket's tick. One from this daemon's future was made up.
    pub(super) fn check_ticket(&self, ticket: Ticket) -> Result<Tick, MalformedTicket> {
        let segment = self.store.segment();
        let is_made_up = ticket.instance == segment.instance() && ticket.tick > segment.tick();
        if is_made_up { Err(MalformedTicket) } else { Ok(ticket.tick) }
    }

    /// Why the value may not be published at this moment.
    pub(super) fn check_put(&self, admitted: &Admitted<'_>) -> Option<Outcome> {
        let Admitted { put, validity, stamps, .. } = admitted;
        if let Some(refusal) = self.unmet_condition(put) {
            return Some(refusal);
        }
        // A touch keeps the serial, and may have come between an upload's slices.
        if matches!(put.options.mode, Mode::Amend(_))
            && self.store.find(put.key).is_some_and(|it| it.validity().expiry != validity.expiry)
        {
            return Some(Outcome::Conflict);
        }
        let (segment, clock) = (self.store.segment(), self.store.clock());
        let now = clock.now();
        if !segment.deadlines_valid(validity.ignores_database, now) {
            Some(Outcome::Suspended)
        } else if put.ticket.is_some_and(|ticket| ticket.instance != segment.instance())
            || segment.is_invalidated(validity, stamps.iter().copied())
            || self.has_key_changed(admitted, None)
        {
            Some(Outcome::Overtaken)
        } else if self.log.holds_any(admitted.scopes()) {
            Some(Outcome::Suspended)
        } else {
            validity.expiry?.has_passed(now, clock).then_some(Outcome::Declined)
        }
    }

    pub(super) fn unmet_condition(&self, put: &Put<'_>) -> Option<Outcome> {
        if put.options.mode == Mode::Set {
            return None;
        }
        match (self.presence(put.key), put.options.mode) {
            (Presence::Hidden, _) => Some(Outcome::Suspended),
            (Presence::Absent, Mode::Add) | (Presence::Live(_), Mode::Set | Mode::Replace) => None,
            (Presence::Absent, _) => Some(Outcome::Absent),
            (Presence::Live(_), Mode::Add) => Some(Outcome::Conflict),
            (
                Presence::Live(found),
                Mode::Swap(meant) | Mode::Amend(meant) | Mode::Touch(meant),
            ) => (found != meant).then_some(Outcome::Conflict),
        }
    }
}
