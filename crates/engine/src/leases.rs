//! The table of leases: who is loading which key, and who is waiting for that load.
//!
//! Leases prevent a cache stampede. When many callers miss the same key, the first gets a lease and
//! loads the value, while the others wait in a queue and then share that value. If the lease ends
//! without a value for them, one waiter takes it over. Nobody waits for more than two loads.
//!
//! This module only does the bookkeeping. It returns the waiters whose wait is over, and the `get`
//! module answers them.
//!
//! Waiting for a load whose value cannot be shared only adds delay. So when waiting has not helped,
//! the key is marked *hit-for-miss* for a short time, as in Varnish, and nobody queues behind its
//! next load.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use epg_cache_arena::{Function, KeyRef, LeaseId, Moment, Tick};
use hashlink::LinkedHashMap;

use super::scopes::Digest;

/// Past any of these limits, a caller is told to load for itself.
pub const MAX_LEASES: usize = 16_384;
pub const MAX_WAITERS: usize = 8192;
const MAX_PARAMS_BYTES: usize = 8 << 20;
const MAX_HIT_FOR_MISS_KEYS: usize = 4096;
/// How long a hit-for-miss mark lasts. Nobody queues behind a load that starts within this time.
const HIT_FOR_MISS_DURATION: Duration = Duration::from_secs(2);

/// Identifies a caller across its requests, so that all its leases can be released when it goes.
/// It also names the author of a put or an invalidation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(pub u64);

impl Owner {
    /// Returns an owner that is unique in this process, and never zero.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A request for a lease, which is granted if the key misses and nobody else is loading it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseRequest {
    pub length: Duration,
    pub owner: Option<Owner>,
}

/// Names one caller's wait for one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct WaiterId {
    digest: Digest,
    sequence: NonZeroU64,
}

pub(super) struct Waiter {
    pub id: WaiterId,
    pub function: Function,
    pub lease_request: Option<LeaseRequest>,
    /// The tick when the waiter asked for the key. `None` if a feed was behind at the time, because
    /// the database may then have had changes that were not stamped yet.
    asked_at: Option<Tick>,
}

/// A lease that is currently held.
#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub id: LeaseId,
    granted: Moment,
    /// When the holder last renewed the lease, or took over one that had been renewed.
    renewed: Option<Moment>,
    until: Moment,
    owner: Option<Owner>,
    /// When the key was first deleted or overwritten during this load.
    pub key_changed: Option<Tick>,
    pub is_hit_for_miss: bool,
}

impl Waiter {
    /// Whether the waiter asked before this lease was granted. If so, the load is at least as
    /// recent as the waiter's own would have been, and it is the second load that the waiter waits
    /// for.
    fn asked_before(&self, grant: &Grant) -> bool {
        self.id.sequence < grant.id.0
    }
}

struct Load {
    function: Function,
    params: Box<[u8]>,
    grant: Grant,
    waiters: VecDeque<Waiter>,
}

struct HitForMiss {
    until: Moment,
    /// Whether a suspended put caused the mark. If so, the mark is removed when the suspension
    /// ends.
    was_suspended: bool,
}

/// The result of handing over a lease that produced no value. Waiters that are not listed here stay
/// in the queue.
pub(super) struct Handover {
    /// The waiter who has taken over, and its new lease.
    pub next_holder: Option<(Waiter, LeaseId)>,
    /// The waiters who must load for themselves.
    pub dismissed: VecDeque<Waiter>,
}

#[derive(Default)]
pub(super) struct Leases {
    loads: HashMap<Digest, Load, foldhash::fast::RandomState>,
    by_deadline: BTreeSet<(Moment, Digest)>,
    by_owner: BTreeSet<(Owner, Digest)>,
    /// The marked keys, with the oldest mark first.
    hit_for_miss: LinkedHashMap<Digest, HitForMiss>,
    params_bytes: usize,
    waiters: usize,
    /// Numbers both leases and waiters, so that their ids show which came first.
    sequence: u64,
}

impl Leases {
    /// How many leases there are, and how many waiters.
    pub fn counts(&self) -> (u64, u64) {
        (self.loads.len() as u64, self.waiters as u64)
    }

    /// The lease that is held on a key.
    pub fn holder(&self, digest: Digest, key: KeyRef<'_>) -> Option<Grant> {
        let load = self.loads.get(&digest)?;
        (load.function == key.function && *load.params == *key.params).then_some(load.grant)
    }

    pub fn note_key_change(&mut self, digest: Digest, tick: Tick) {
        if let Some(load) = self.loads.get_mut(&digest) {
            load.grant.key_changed.get_or_insert(tick);
        }
    }

    pub fn mark_hit_for_miss(&mut self, digest: Digest, now: Moment, was_suspended: bool) {
        self.hit_for_miss
            .insert(digest, HitForMiss { until: now.after(HIT_FOR_MISS_DURATION), was_suspended });
        if self.hit_for_miss.len() > MAX_HIT_FOR_MISS_KEYS {
            self.hit_for_miss.pop_front();
        }
    }

    /// Removes the mark, because a load of the key has produced a value that could be shared.
    pub fn unmark_hit_for_miss(&mut self, digest: Digest) {
        self.hit_for_miss.remove(&digest);
        if let Some(load) = self.loads.get_mut(&digest) {
            load.grant.is_hit_for_miss = false;
        }
    }

    pub fn clear_hit_for_miss_of_suspended_keys(&mut self) {
        self.hit_for_miss.retain(|_, mark| !mark.was_suspended);
    }

    /// Grants a lease. Returns `None` if the table is full, or if a key with this digest already
    /// has a lease.
    pub fn grant(
        &mut self,
        digest: Digest,
        key: KeyRef<'_>,
        lease_request: LeaseRequest,
        now: Moment,
    ) -> Option<LeaseId> {
        if self.loads.len() == MAX_LEASES
            || self.params_bytes + key.params.len() > MAX_PARAMS_BYTES
            || self.loads.contains_key(&digest)
        {
            return None;
        }
        self.params_bytes += key.params.len();
        let grant = self.start_grant(digest, lease_request, now);
        let (function, params) = (key.function, key.params.into());
        self.loads.insert(digest, Load { function, params, grant, waiters: VecDeque::new() });
        Some(grant.id)
    }

    /// Moves the end of a lease to `length` from now, but no further than `max_load` from its start.
    pub fn renew(&mut self, digest: Digest, now: Moment, length: Duration, max_load: Duration) {
        let Some(Load { grant, .. }) = self.loads.get_mut(&digest) else { return };
        self.by_deadline.remove(&(grant.until, digest));
        grant.until = now.after(length).min(grant.granted.after(max_load));
        grant.renewed = Some(now);
        self.by_deadline.insert((grant.until, digest));
    }

    /// When the lease that a waiter is queued behind was last renewed.
    pub fn renewed_at(&self, id: WaiterId) -> Option<Moment> {
        self.loads.get(&id.digest)?.grant.renewed
    }

    /// Adds a waiter to the queue behind a lease. Returns `None` if there are too many waiters.
    pub fn wait(
        &mut self,
        digest: Digest,
        lease_request: Option<LeaseRequest>,
        asked_at: Option<Tick>,
    ) -> Option<WaiterId> {
        let id = WaiterId { digest, sequence: self.next_sequence() };
        let load = self.loads.get_mut(&digest).filter(|_| self.waiters < MAX_WAITERS)?;
        load.waiters.push_back(Waiter { id, function: load.function, lease_request, asked_at });
        self.waiters += 1;
        Some(id)
    }

    /// Removes a waiter from its queue. Returns `None` if its wait is already over.
    pub fn stop_waiting(&mut self, id: WaiterId) -> Option<Waiter> {
        let waiters = &mut self.loads.get_mut(&id.digest)?.waiters;
        let waiter = waiters
            .remove(waiters.binary_search_by_key(&id.sequence, |waiter| waiter.id.sequence).ok()?);
        if waiters.len() < waiters.capacity() / 4 {
            waiters.shrink_to_fit();
        }
        self.waiters -= 1;
        waiter
    }

    /// Ends a lease, and returns all who waited behind it.
    pub fn end(&mut self, digest: Digest) -> VecDeque<Waiter> {
        let Some(load) = self.loads.remove(&digest) else { return VecDeque::new() };
        self.end_grant(digest, load.grant);
        self.params_bytes -= load.params.len();
        self.waiters -= load.waiters.len();
        load.waiters
    }

    /// Removes and returns the waiters who may be given the holder's value, which is stale from the
    /// tick `stale_from`. They are those who asked before that tick, or before the load began.
    pub fn take_early_waiters(
        &mut self,
        digest: Digest,
        stale_from: Option<Tick>,
    ) -> VecDeque<Waiter> {
        let is_in_time = |asked_at: Tick| stale_from.is_none_or(|tick| asked_at < tick);
        self.take_waiters(digest, |waiter, grant| {
            waiter.asked_before(grant) || waiter.asked_at.is_some_and(is_in_time)
        })
    }

    fn take_waiters(
        &mut self,
        digest: Digest,
        is_taken: impl Fn(&Waiter, &Grant) -> bool,
    ) -> VecDeque<Waiter> {
        let Some(Load { grant, waiters, .. }) = self.loads.get_mut(&digest) else {
            return VecDeque::new();
        };
        let taken: VecDeque<_>;
        (taken, *waiters) = waiters.drain(..).partition(|waiter| is_taken(waiter, grant));
        self.waiters -= taken.len();
        taken
    }

    /// Ends a lease, and gives a new one to the first waiter who asked for a lease. Waiters with
    /// the same owner as the old holder are chosen last, since that owner may be frozen.
    pub fn hand_over(&mut self, digest: Digest, now: Moment) -> Handover {
        let next = self.loads.get(&digest).and_then(|load| {
            let mut candidates = load
                .waiters
                .iter()
                .filter_map(|waiter| Some((waiter.id, waiter.lease_request?, load.grant)));
            let has_other_owner = |lease_request: LeaseRequest| {
                lease_request.owner.is_none() || lease_request.owner != load.grant.owner
            };
            candidates
                .clone()
                .find(|(_, lease_request, _)| has_other_owner(*lease_request))
                .or_else(|| candidates.next())
        });
        let Some((id, lease_request, old)) = next else {
            if self.loads.get(&digest).is_some_and(|load| load.grant.is_hit_for_miss) {
                self.mark_hit_for_miss(digest, now, false);
            }
            return Handover { next_holder: None, dismissed: self.end(digest) };
        };
        let next_holder = self.stop_waiting(id).expect("a waiter just found");
        let mut dismissed = self.take_waiters(digest, Waiter::asked_before);
        if !dismissed.is_empty() {
            // Two loads in a row have failed, so nobody should wait for a third.
            self.mark_hit_for_miss(digest, now, false);
            dismissed.extend(self.take_waiters(digest, |_, _| true));
        }
        self.end_grant(digest, old);
        // The load is known to be long, so the waiters must not give up before its first renewal.
        let renewed = old.renewed.map(|_| now);
        let grant = Grant { renewed, ..self.start_grant(digest, lease_request, now) };
        self.loads.entry(digest).and_modify(|load| load.grant = grant);
        Handover { next_holder: Some((next_holder, grant.id)), dismissed }
    }

    /// Returns the digest of a key whose lease has expired by `now`, if there is one.
    pub fn overdue(&self, now: Moment) -> Option<Digest> {
        self.by_deadline.first().filter(|(until, _)| *until <= now).map(|(_, digest)| *digest)
    }

    /// Returns the digest of any one key on which this owner holds a lease.
    pub fn any_held_by(&self, owner: Owner) -> Option<Digest> {
        let all = (owner, Digest(0))..=(owner, Digest(u64::MAX));
        self.by_owner.range(all).next().map(|(_, digest)| *digest)
    }

    fn start_grant(&mut self, digest: Digest, lease_request: LeaseRequest, now: Moment) -> Grant {
        let until = now.after(lease_request.length);
        self.by_deadline.insert((until, digest));
        self.by_owner.extend(lease_request.owner.map(|owner| (owner, digest)));
        Grant {
            id: LeaseId(self.next_sequence()),
            granted: now,
            renewed: None,
            until,
            owner: lease_request.owner,
            key_changed: None,
            is_hit_for_miss: self.hit_for_miss.get(&digest).is_some_and(|mark| now < mark.until),
        }
    }

    fn end_grant(&mut self, digest: Digest, grant: Grant) {
        self.by_deadline.remove(&(grant.until, digest));
        if let Some(owner) = grant.owner {
            self.by_owner.remove(&(owner, digest));
        }
    }

    fn next_sequence(&mut self) -> NonZeroU64 {
        self.sequence += 1;
        NonZeroU64::MIN.saturating_add(self.sequence)
    }

    #[cfg(test)]
    pub fn validate(&self) {
        let loads = || self.loads.iter();
        assert_eq!(
            self.by_deadline,
            loads().map(|(digest, load)| (load.grant.until, *digest)).collect()
        );
        let owned = loads().filter_map(|(digest, load)| Some((load.grant.owner?, *digest)));
        assert_eq!(self.by_owner, owned.collect());
        assert_eq!(self.params_bytes, loads().map(|(_, load)| load.params.len()).sum::<usize>());
        assert_eq!(self.waiters, loads().map(|(_, load)| load.waiters.len()).sum::<usize>());
    }
}
