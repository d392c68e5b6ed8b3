//! Lookups, and the leases and waits that follow a miss.

use std::collections::VecDeque;

use bytes::Bytes;
use epg_cache_arena::{
    Clock, Function, Hint, KeyRef, LeaseId, MalformedTicket, Read, Tick, Ticket,
};

use super::{
    Claim, Engine, Owner, WaiterId,
    leases::{Grant, Succession, Waiter},
    scopes::Digest,
};

/// The largest value that waiters can be handed. They must read a larger one from the arena.
pub const MAX_HANDED_BYTES: usize = 3 << 20;

/// The variants mean what `Lease` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lease {
    NotAsked,
    Granted,
    HeldByOther,
    Unavailable,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Hit(Bytes),
    Miss(Ticket, Lease),
}

type Miss = (Ticket, Lease);

impl From<Miss> for Answer {
    fn from((ticket, lease): Miss) -> Self {
        Self::Miss(ticket, lease)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Get<'a> {
    pub key: KeyRef<'a>,
    pub claim: Option<Claim>,
    /// Whether to queue behind another caller's lease.
    pub waits: bool,
    /// The largest value to copy.
    pub max_bytes: usize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    Answered(Answer),
    /// The answer will be among [`Engine::take_wakeups`].
    Waiting(WaiterId),
    /// There is a value of this many bytes. Nothing was counted.
    TooLarge(usize),
}

impl<C: Clock> Engine<C> {
    pub fn get(&mut self, get: &Get<'_>) -> Lookup {
        let mut value = Vec::new();
        match self.store.segment().read(get.key, &self.store.clock, get.max_bytes, &mut value) {
            Read::Hit(hint) => {
                self.note_hit(get.key.function, hint);
                Lookup::Answered(Answer::Hit(value.into()))
            }
            Read::TooLarge(bytes) => Lookup::TooLarge(bytes),
            Read::Miss | Read::Contended if get.waits => self.wait(get),
            Read::Miss | Read::Contended => Lookup::Answered(self.miss(get.key, get.claim).into()),
        }
    }

    /// Counts a hit that the daemon served, after the direct hits that came before it.
    pub fn note_hit(&mut self, function: Function, hint: Hint) {
        self.follow_hints();
        self.store.count_hit(function, hint);
    }

    fn wait(&mut self, get: &Get<'_>) -> Lookup {
        self.end_overdue_leases();
        let digest = self.scopes.digest(get.key);
        let Some(holder) = self.leases.holder(digest, get.key) else {
            return Lookup::Answered(self.miss(get.key, get.claim).into());
        };
        let segment = self.segment();
        let asked = segment.deadlines_valid(false, self.store.clock.now()).then(|| segment.tick());
        let waiter = (!holder.is_hit_for_miss).then(|| self.leases.wait(digest, get.claim, asked));
        match waiter.flatten() {
            Some(waiter) => Lookup::Waiting(waiter),
            None => {
                Lookup::Answered(self.count_miss(get.key.function, Lease::Unavailable, None).into())
            }
        }
    }

    pub(super) fn miss(&mut self, key: KeyRef<'_>, claim: Option<Claim>) -> Miss {
        let Some(claim) = claim else {
            return self.count_miss(key.function, Lease::NotAsked, None);
        };
        self.end_overdue_leases();
        let digest = self.scopes.digest(key);
        if let Some(holder) = self.leases.holder(digest, key) {
            let lease =
                if holder.is_hit_for_miss { Lease::Unavailable } else { Lease::HeldByOther };
            return self.count_miss(key.function, lease, None);
        }
        self.grant(digest, key, claim)
    }

    /// Answers a claim on a key that nobody is loading.
    fn grant(&mut self, digest: Digest, key: KeyRef<'_>, claim: Claim) -> Miss {
        let now = self.store.clock.now();
        let id = if self.is_stopped { None } else { self.leases.grant(digest, key, claim, now) };
        let lease = if id.is_some() { Lease::Granted } else { Lease::Unavailable };
        self.count_miss(key.function, lease, id)
    }

    fn count_miss(&mut self, function: Function, lease: Lease, id: Option<LeaseId>) -> Miss {
        self.store.ledger.count(function, |usage| usage.misses += 1);
        (Ticket { lease: id, ..self.new_ticket() }, lease)
    }

    /// Ends a wait whose time is up, or whose caller has gone. `None` if it was already answered.
    pub fn stop_waiting(&mut self, id: WaiterId) -> Option<Answer> {
        let waiter = self.leases.stop_waiting(id)?;
        Some(self.count_miss(waiter.function, Lease::HeldByOther, None).into())
    }

    /// The answers for waiters that the calls since the last one have brought.
    pub fn take_wakeups(&mut self) -> impl Iterator<Item = (WaiterId, Answer)> {
        self.wakeups.drain(..)
    }

    /// Gives up the lease that a ticket names, if it is still held. If the value is `uncacheable`,
    /// nobody takes over.
    pub fn release(
        &mut self,
        key: KeyRef<'_>,
        ticket: Ticket,
        uncacheable: bool,
    ) -> Result<(), MalformedTicket> {
        self.check_ticket(ticket)?;
        let digest = self.scopes.digest(key);
        if self.lease_of(digest, key, ticket).is_some() {
            if uncacheable { self.dismiss_waiters(digest, false) } else { self.pass_on(digest) }
        }
        Ok(())
    }

    /// Gives up all the leases of a stream that has ended.
    pub fn release_all(&mut self, owner: Owner) {
        while let Some(digest) = self.leases.one_of(owner) {
            self.take_back(digest);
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
        let now = self.store.clock.now();
        while let Some(digest) = self.leases.overdue(now) {
            self.take_back(digest);
        }
    }

    /// Ends a lease whose holder may still put. The next load gets a later tick than the holder's.
    fn take_back(&mut self, digest: Digest) {
        self.store.heap.writer.invalidate([]);
        self.pass_on(digest);
    }

    pub(super) fn pass_on(&mut self, digest: Digest) {
        let Succession { heir, dismissed } = self.leases.pass_on(digest, self.store.clock.now());
        let lease = if heir.is_some() { Lease::Unavailable } else { Lease::NotAsked };
        if let Some((heir, id)) = heir {
            let answer = self.count_miss(heir.function, Lease::Granted, Some(id));
            self.wakeups.push((heir.id, answer.into()));
        }
        self.wake_with_miss(dismissed, lease);
    }

    /// Ends a lease, and tells all its waiters to load for themselves.
    pub(super) fn dismiss_waiters(&mut self, digest: Digest, was_suspended: bool) {
        self.leases.mark_hit_for_miss(digest, self.store.clock.now(), was_suspended);
        let waiters = self.leases.end(digest);
        self.wake_with_miss(waiters, Lease::Unavailable);
    }

    /// Ends a lease, and hands all its waiters a value that is good at this moment.
    pub(super) fn serve_waiters(&mut self, digest: Digest, value: &Bytes) {
        let waiters = self.leases.end(digest);
        self.wake_with_hit(waiters, value);
    }

    /// Hands a value that was not stored to the waiters who asked before it went out of date.
    pub(super) fn serve_in_time(
        &mut self,
        digest: Digest,
        value: &Bytes,
        stale_from: Option<Tick>,
    ) {
        let waiters = self.leases.take_in_time(digest, stale_from);
        self.wake_with_hit(waiters, value);
    }

    fn wake_with_hit(&mut self, waiters: VecDeque<Waiter>, value: &Bytes) {
        for waiter in waiters {
            self.store.ledger.count(waiter.function, |usage| usage.hits += 1);
            self.wakeups.push((waiter.id, Answer::Hit(value.clone())));
        }
    }

    fn wake_with_miss(&mut self, waiters: VecDeque<Waiter>, lease: Lease) {
        for waiter in waiters {
            let answer = self.count_miss(waiter.function, lease, None);
            self.wakeups.push((waiter.id, answer.into()));
        }
    }
}
