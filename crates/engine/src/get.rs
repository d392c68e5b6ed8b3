//! Lookups, and the leases and waits that follow a miss.

use std::collections::VecDeque;

use bytes::Bytes;
use epg_cache_arena::{
    Clock, Function, Hint, KeyRef, LeaseId, MalformedTicket, Read, Sink, Tick, Ticket,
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

/// The answer to a lookup. `V` is the value, or `()` if that was copied into the caller's sink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer<V = Bytes> {
    Hit(V),
    Miss(Ticket, Lease),
    /// There is a value of this many bytes, which is more than the caller takes. This counts as
    /// neither a hit nor a miss.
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
    pub claim: Option<Claim>,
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
                self.note_hit(get.key.function, hint);
                Answer::Hit(())
            }
            Read::TooLarge(bytes) => Answer::TooLarge(bytes),
            Read::Miss | Read::Contended if get.waits => return self.wait(get),
            Read::Miss | Read::Contended => self.miss(get.key, get.claim),
        })
    }

    /// Counts a hit that the daemon served, after the direct hits that came before it.
    pub fn note_hit(&mut self, function: Function, hint: Hint) {
        self.apply_hints();
        self.store.count_hit(function, hint);
    }

    fn wait(&mut self, get: &Get<'_>) -> Lookup<()> {
        self.end_overdue_leases();
        let digest = self.scopes.digest(get.key);
        let Some(holder) = self.leases.holder(digest, get.key) else {
            return Lookup::Answered(self.miss(get.key, get.claim));
        };
        let segment = self.segment();
        let asked = segment.deadlines_valid(false, self.store.now()).then(|| segment.tick());
        let waiter = (!holder.is_hit_for_miss).then(|| self.leases.wait(digest, get.claim, asked));
        match waiter.flatten() {
            Some(waiter) => Lookup::Waiting(waiter),
            None => Lookup::Answered(self.count_miss(get.key.function, Lease::Unavailable, None)),
        }
    }

    pub(super) fn miss<V>(&mut self, key: KeyRef<'_>, claim: Option<Claim>) -> Answer<V> {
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
    fn grant<V>(&mut self, digest: Digest, key: KeyRef<'_>, claim: Claim) -> Answer<V> {
        let now = self.store.now();
        let id = if self.is_stopped { None } else { self.leases.grant(digest, key, claim, now) };
        let lease = if id.is_some() { Lease::Granted } else { Lease::Unavailable };
        self.count_miss(key.function, lease, id)
    }

    fn count_miss<V>(
        &mut self,
        function: Function,
        lease: Lease,
        id: Option<LeaseId>,
    ) -> Answer<V> {
        self.store.count(function, |usage| usage.misses += 1);
        Answer::Miss(Ticket { lease: id, ..self.new_ticket() }, lease)
    }

    /// Ends a wait whose time is up, or whose caller has gone. `None` if it was already answered.
    pub fn stop_waiting(&mut self, id: WaiterId) -> Option<Answer> {
        let waiter = self.leases.stop_waiting(id)?;
        Some(self.count_miss(waiter.function, Lease::HeldByOther, None))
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
        let now = self.store.now();
        while let Some(digest) = self.leases.overdue(now) {
            self.take_back(digest);
        }
    }

    /// Ends a lease whose holder may still put. The next load gets a later tick than the holder's.
    fn take_back(&mut self, digest: Digest) {
        self.store.advance_tick();
        self.pass_on(digest);
    }

    pub(super) fn pass_on(&mut self, digest: Digest) {
        let Succession { heir, dismissed } = self.leases.pass_on(digest, self.store.now());
        let lease = if heir.is_some() { Lease::Unavailable } else { Lease::NotAsked };
        if let Some((heir, id)) = heir {
            let answer = self.count_miss(heir.function, Lease::Granted, Some(id));
            self.wakeups.push((heir.id, answer));
        }
        self.wake_with_miss(dismissed, lease);
    }

    /// Ends a lease, and tells all its waiters to load for themselves.
    pub(super) fn dismiss_waiters(&mut self, digest: Digest, was_suspended: bool) {
        self.leases.mark_hit_for_miss(digest, self.store.now(), was_suspended);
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
