//! Lookups, and the leases and waits that follow a miss.
//!
//! A miss returns a ticket, and also a lease if the caller asked for one and nobody else holds it.
//! The engine never blocks: a caller who waits gets a [`WaiterId`], and its answer comes later from
//! [`Engine::take_wakeups`]. Each waiter is answered once. The `leases` module explains the rules.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{
    Clock, Function, KeyRef, LeaseId, MalformedTicket, Read, Sink, Tick, Ticket,
};

use super::{
    Engine, LeaseRequest, Owner, WaiterId,
    leases::{Grant, Handover, Waiter},
    scopes::Digest,
};

/// The largest value that is passed directly to waiters. They must read a larger one from the
/// arena.
pub const MAX_WAITER_VALUE_BYTES: usize = 3 << 20;

/// What a miss says about the key's lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lease {
    NotAsked,
    /// The caller holds the lease. It should load the value, and then put it or release the lease.
    Granted,
    /// Another caller holds the lease, and is loading the value.
    HeldByOther,
    /// Waiting would not help, so the caller should load the value without a lease.
    Unavailable,
}

/// The answer to a lookup. `V` is the value, or `()` if that was copied into the caller's sink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer<V = Bytes> {
    Hit(V),
    Miss(Ticket, Lease),
    /// The value has this many bytes, which is more than the caller accepts. This counts as neither
    /// a hit nor a miss.
    TooLarge(usize),
}

impl<V> Answer<V> {
    pub fn map<U>(self, convert: impl FnOnce(V) -> U) -> Answer<U> {
        match self {
            Self::Hit(value) => Answer::Hit(convert(value)),
            Self::Miss(ticket, lease) => Answer::Miss(ticket, lease),
            Self::TooLarge(bytes) => Answer::TooLarge(bytes),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Get<'a> {
    pub key: KeyRef<'a>,
    pub lease_request: Option<LeaseRequest>,
    /// Whether to queue behind another caller's lease.
    pub waits: bool,
    /// The largest value to copy.
    pub max_bytes: usize,
}

/// The result of a lookup that may have to wait for another caller's load.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup<V = Bytes, W = WaiterId> {
    Answered(Answer<V>),
    /// The caller is queued behind a lease. Its answer will come from [`Engine::take_wakeups`].
    Waiting(W),
}

impl<C: Clock> Engine<C> {
    /// Calls [`Self::get_into`] with a new buffer.
    pub fn get(&mut self, get: &Get<'_>) -> Lookup {
        let mut value = Vec::new();
        match self.get_into(get, &mut value) {
            Lookup::Answered(answer) => Lookup::Answered(answer.map(|()| value.into())),
            Lookup::Waiting(id) => Lookup::Waiting(id),
        }
    }

    /// Looks a key up. On a hit, the sink holds the value.
    pub fn get_into(&mut self, get: &Get<'_>, sink: &mut impl Sink) -> Lookup<()> {
        Lookup::Answered(match self.store.read(get.key, get.max_bytes, sink) {
            Read::Hit(hint) => {
                // The hits of lock-free readers came before this one.
                self.apply_hints();
                self.store.count_hit(get.key.function, hint);
                Answer::Hit(())
            }
            Read::TooLarge(bytes) => Answer::TooLarge(bytes),
            _ if get.waits => return self.wait(get),
            _ => self.miss(get.key, get.lease_request),
        })
    }

    fn wait(&mut self, get: &Get<'_>) -> Lookup<()> {
        self.end_overdue_leases();
        let digest = self.scopes.digest(get.key);
        let Some(holder) = self.leases.holder(digest, get.key) else {
            return Lookup::Answered(self.miss(get.key, get.lease_request));
        };
        let segment = self.segment();
        let asked_at = segment.deadlines_valid(false, self.store.now()).then(|| segment.tick());
        let waiter = (!holder.is_hit_for_miss)
            .then(|| self.leases.wait(digest, get.lease_request, asked_at));
        match waiter.flatten() {
            Some(waiter) => Lookup::Waiting(waiter),
            None => Lookup::Answered(self.count_miss(get.key.function, Lease::Unavailable, None)),
        }
    }

    pub(super) fn miss<V>(
        &mut self,
        key: KeyRef<'_>,
        lease_request: Option<LeaseRequest>,
    ) -> Answer<V> {
        let (ticket, lease) = self.ticket_and_lease(key, lease_request);
        Answer::Miss(ticket, lease)
    }

    /// Counts a miss, and grants the lease if that is asked for and nobody holds it.
    pub(super) fn ticket_and_lease(
        &mut self,
        key: KeyRef<'_>,
        lease_request: Option<LeaseRequest>,
    ) -> (Ticket, Lease) {
        let (lease, id) = match lease_request {
            Some(lease_request) => self.ask_for_lease(key, lease_request),
            None => (Lease::NotAsked, None),
        };
        (self.ticket_for_miss(key.function, id), lease)
    }

    fn ask_for_lease(
        &mut self,
        key: KeyRef<'_>,
        lease_request: LeaseRequest,
    ) -> (Lease, Option<LeaseId>) {
        self.end_overdue_leases();
        let (digest, now) = (self.scopes.digest(key), self.store.now());
        match self.leases.holder(digest, key) {
            Some(holder) if !holder.is_hit_for_miss => (Lease::HeldByOther, None),
            None if !self.is_stopped => match self.leases.grant(digest, key, lease_request, now) {
                Some(id) => (Lease::Granted, Some(id)),
                None => (Lease::Unavailable, None),
            },
            _ => (Lease::Unavailable, None),
        }
    }

    fn ticket_for_miss(&mut self, function: Function, lease: Option<LeaseId>) -> Ticket {
        self.store.count(function, |usage| usage.misses += 1);
        Ticket { lease, ..self.new_ticket() }
    }

    fn count_miss<V>(
        &mut self,
        function: Function,
        lease: Lease,
        id: Option<LeaseId>,
    ) -> Answer<V> {
        Answer::Miss(self.ticket_for_miss(function, id), lease)
    }

    /// Ends a wait that has timed out, or whose caller has gone. Returns `None` if the waiter was
    /// already answered.
    pub fn stop_waiting(&mut self, id: WaiterId) -> Option<Answer> {
        let waiter = self.leases.stop_waiting(id)?;
        Some(self.count_miss(waiter.function, Lease::HeldByOther, None))
    }

    /// Takes the answers for all waiters whose wait has ended since the last call.
    pub fn take_wakeups(&mut self) -> impl Iterator<Item = (WaiterId, Answer)> {
        self.wakeups.drain(..)
    }

    /// Releases the lease that a ticket names, if it is still held. A waiter takes the lease over,
    /// unless the value is `uncacheable`: then all waiters are told to load for themselves.
    pub fn release(
        &mut self,
        key: KeyRef<'_>,
        ticket: Ticket,
        uncacheable: bool,
    ) -> Result<(), MalformedTicket> {
        self.check_ticket(ticket)?;
        let digest = self.scopes.digest(key);
        if self.lease_of(digest, key, ticket).is_some() {
            if uncacheable {
                self.dismiss_waiters(digest, false)
            } else {
                self.hand_over_lease(digest)
            }
        }
        Ok(())
    }

    /// Makes the lease that a ticket names last for `length` from now, but for no longer than
    /// `max_load` in all. Returns whether it is still held.
    pub fn renew(
        &mut self,
        key: KeyRef<'_>,
        ticket: Ticket,
        length: Duration,
        max_load: Duration,
    ) -> Result<bool, MalformedTicket> {
        self.check_ticket(ticket)?;
        self.end_overdue_leases();
        let digest = self.scopes.digest(key);
        let is_held = self.lease_of(digest, key, ticket).is_some();
        if is_held {
            self.leases.renew(digest, self.store.now(), length, max_load);
        }
        Ok(is_held)
    }

    /// How long ago the lease that a waiter is queued behind was renewed, if it ever was.
    pub fn time_since_renewal(&self, id: WaiterId) -> Option<Duration> {
        self.leases.renewed_at(id).map(|renewed| self.store.now().since(renewed))
    }

    /// Releases all the leases of an owner that has gone.
    pub fn release_all(&mut self, owner: Owner) {
        while let Some(digest) = self.leases.any_held_by(owner) {
            self.revoke_lease(digest);
        }
    }

    /// The lease that a ticket names, if it is still held.
    pub(super) fn lease_of(
        &self,
        digest: Digest,
        key: KeyRef<'_>,
        ticket: Ticket,
    ) -> Option<Grant> {
        let id = ticket.lease.filter(|_| ticket.instance == self.segment().instance())?;
        self.leases.holder(digest, key).filter(|grant| grant.id == id)
    }

    pub(super) fn end_overdue_leases(&mut self) {
        let now = self.store.now();
        while let Some(digest) = self.leases.overdue(now) {
            self.revoke_lease(digest);
        }
    }

    /// Takes a lease away from a holder who may still put. The tick advances, so that the next
    /// load's value can be recognised as newer than that holder's.
    fn revoke_lease(&mut self, digest: Digest) {
        self.store.advance_tick();
        self.hand_over_lease(digest);
    }

    /// Ends a lease that produced no value for its waiters, and lets one of them take it over.
    pub(super) fn hand_over_lease(&mut self, digest: Digest) {
        let Handover { next_holder, dismissed } = self.leases.hand_over(digest, self.store.now());
        let lease = if next_holder.is_some() { Lease::Unavailable } else { Lease::NotAsked };
        if let Some((next_holder, id)) = next_holder {
            let answer = self.count_miss(next_holder.function, Lease::Granted, Some(id));
            self.wakeups.push((next_holder.id, answer));
        }
        self.wake_with_miss(dismissed, lease);
    }

    /// Ends a lease, marks its key hit-for-miss, and tells all its waiters to load for themselves.
    pub(super) fn dismiss_waiters(&mut self, digest: Digest, was_suspended: bool) {
        self.leases.mark_hit_for_miss(digest, self.store.now(), was_suspended);
        let waiters = self.leases.end(digest);
        self.wake_with_miss(waiters, Lease::Unavailable);
    }

    /// Ends a lease, and gives all its waiters a value that is current.
    pub(super) fn serve_waiters(&mut self, digest: Digest, value: &Bytes) {
        let waiters = self.leases.end(digest);
        self.wake_with_hit(waiters, value);
    }

    /// Gives a value that was not stored to the waiters who asked before it became stale.
    pub(super) fn serve_early_waiters(
        &mut self,
        digest: Digest,
        value: &Bytes,
        stale_from: Option<Tick>,
    ) {
        let waiters = self.leases.take_early_waiters(digest, stale_from);
        self.wake_with_hit(waiters, value);
    }

    fn wake_with_hit(&mut self, waiters: VecDeque<Waiter>, value: &Bytes) {
        for waiter in waiters {
            self.store.count(waiter.function, |usage| usage.hits += 1);
            self.wakeups.push((waiter.id, Answer::Hit(value.clone())));
        }
    }

    fn wake_with_miss(&mut self, waiters: VecDeque<Waiter>, lease: Lease) {
        for waiter in waiters {
            let answer = self.count_miss(waiter.function, lease, None);
            self.wakeups.push((waiter.id, answer));
        }
    }
}
