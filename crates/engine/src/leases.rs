//! Who is loading which key, and who waits for them.
//!
//! This is only the bookkeeping. The table hands back the waiters whose wait is over, and the
//! engine gives them their answers. Nobody stays in a queue for more than two loads.
//!
//! Queueing behind a load that cannot be shared only adds delay. So a key whose load came to nothing
//! is marked for a moment, as by Varnish's hit-for-miss, and nobody queues behind its next load.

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
/// From the end of a load that came to nothing, until the start of the next.
const HIT_FOR_MISS: Duration = Duration::from_secs(2);

/// A stream of requests or a connection. Its leases end with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(pub u64);

impl Owner {
    /// One that no other caller in this process has, and never zero.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A caller's wish to be the one who loads a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    pub length: Duration,
    pub owner: Option<Owner>,
}

/// Names one caller's wait for one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct WaiterId {
    digest: Digest,
    serial: NonZeroU64,
}

pub(super) struct Waiter {
    pub id: WaiterId,
    pub function: Function,
    pub claim: Option<Claim>,
    /// The tick when it asked. `None` if a feed was behind, so that changes may have gone unstamped.
    asked: Option<Tick>,
}

#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub id: LeaseId,
    until: Moment,
    owner: Option<Owner>,
    /// When the key was first deleted or overwritten during this load.
    pub key_changed: Option<Tick>,
    pub is_hit_for_miss: bool,
}

impl Waiter {
    /// Then the load is as new as one of its own would be, and the second that it waits for.
    fn asked_before(&self, grant: &Grant) -> bool {
        self.id.serial < grant.id.0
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
    /// Then the mark ends with the suspension.
    was_suspended: bool,
}

/// What became of the waiters of a lease that ended with no value for them. Any others wait on.
pub(super) struct Succession {
    /// It holds the lease now.
    pub heir: Option<(Waiter, LeaseId)>,
    /// They must load for themselves.
    pub dismissed: VecDeque<Waiter>,
}

#[derive(Default)]
pub(super) struct Leases {
    loads: HashMap<Digest, Load, foldhash::fast::RandomState>,
    by_deadline: BTreeSet<(Moment, Digest)>,
    by_owner: BTreeSet<(Owner, Digest)>,
    /// The oldest first.
    hit_for_miss: LinkedHashMap<Digest, HitForMiss>,
    params_bytes: usize,
    waiters: usize,
    serial: u64,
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
            .insert(digest, HitForMiss { until: now.after(HIT_FOR_MISS), was_suspended });
        if self.hit_for_miss.len() > MAX_HIT_FOR_MISS_KEYS {
            self.hit_for_miss.pop_front();
        }
    }

    /// The key has had a value that could be shared.
    pub fn unmark_hit_for_miss(&mut self, digest: Digest) {
        self.hit_for_miss.remove(&digest);
        if let Some(load) = self.loads.get_mut(&digest) {
            load.grant.is_hit_for_miss = false;
        }
    }

    pub fn unmark_suspended(&mut self) {
        self.hit_for_miss.retain(|_, mark| !mark.was_suspended);
    }

    /// `None` if the table is full, or the digest taken.
    pub fn grant(
        &mut self,
        digest: Digest,
        key: KeyRef<'_>,
        claim: Claim,
        now: Moment,
    ) -> Option<LeaseId> {
        if self.loads.len() == MAX_LEASES
            || self.params_bytes + key.params.len() > MAX_PARAMS_BYTES
            || self.loads.contains_key(&digest)
        {
            return None;
        }
        self.params_bytes += key.params.len();
        let grant = self.start_grant(digest, claim, now);
        let (function, params) = (key.function, key.params.into());
        self.loads.insert(digest, Load { function, params, grant, waiters: VecDeque::new() });
        Some(grant.id)
    }

    /// Joins the queue behind a lease. `None` if too many wait already.
    pub fn wait(
        &mut self,
        digest: Digest,
        claim: Option<Claim>,
        asked: Option<Tick>,
    ) -> Option<WaiterId> {
        let id = WaiterId { digest, serial: self.next_serial() };
        let load = self.loads.get_mut(&digest).filter(|_| self.waiters < MAX_WAITERS)?;
        load.waiters.push_back(Waiter { id, function: load.function, claim, asked });
        self.waiters += 1;
        Some(id)
    }

    /// `None` if the wait is already over.
    pub fn stop_waiting(&mut self, id: WaiterId) -> Option<Waiter> {
        let waiters = &mut self.loads.get_mut(&id.digest)?.waiters;
        let waiter =
            waiters.remove(waiters.binary_search_by_key(&id.serial, |it| it.id.serial).ok()?);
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

    /// Removes the waiters for whom the holder's value is right, if it is out of date from this tick.
    pub fn take_in_time(&mut self, digest: Digest, stale_from: Option<Tick>) -> VecDeque<Waiter> {
        let is_in_time = |asked: Tick| stale_from.is_none_or(|tick| asked < tick);
        self.take(digest, |waiter, grant| {
            waiter.asked_before(grant) || waiter.asked.is_some_and(is_in_time)
        })
    }

    fn take(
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

    /// Ends a lease, and gives a new one to the first waiter who wants it. Waiters on the holder's
    /// own stream come last, since that may be frozen.
    pub fn pass_on(&mut self, digest: Digest, now: Moment) -> Succession {
        let next = self.loads.get(&digest).and_then(|load| {
            let mut willing =
                load.waiters.iter().filter_map(|it| Some((it.id, it.claim?, load.grant)));
            let is_other = |claim: Claim| claim.owner.is_none() || claim.owner != load.grant.owner;
            willing.clone().find(|(_, claim, _)| is_other(*claim)).or_else(|| willing.next())
        });
        let Some((id, claim, old)) = next else {
            if self.loads.get(&digest).is_some_and(|load| load.grant.is_hit_for_miss) {
                self.mark_hit_for_miss(digest, now, false);
            }
            return Succession { heir: None, dismissed: self.end(digest) };
        };
        let heir = self.stop_waiting(id).expect("a waiter just found");
        let mut dismissed = self.take(digest, Waiter::asked_before);
        if !dismissed.is_empty() {
            // Two loads in a row have come to nothing, so nobody should wait for a third.
            self.mark_hit_for_miss(digest, now, false);
            dismissed.extend(self.take(digest, |_, _| true));
        }
        self.end_grant(digest, old);
        let grant = self.start_grant(digest, claim, now);
        self.loads.entry(digest).and_modify(|load| load.grant = grant);
        Succession { heir: Some((heir, grant.id)), dismissed }
    }

    /// A lease whose time is up at `now`.
    pub fn overdue(&self, now: Moment) -> Option<Digest> {
        self.by_deadline.first().filter(|(until, _)| *until <= now).map(|(_, digest)| *digest)
    }

    /// One of the leases that an owner holds.
    pub fn one_of(&self, owner: Owner) -> Option<Digest> {
        let all = (owner, Digest(0))..=(owner, Digest(u64::MAX));
        self.by_owner.range(all).next().map(|(_, digest)| *digest)
    }

    fn start_grant(&mut self, digest: Digest, claim: Claim, now: Moment) -> Grant {
        let until = now.after(claim.length);
        self.by_deadline.insert((until, digest));
        self.by_owner.extend(claim.owner.map(|owner| (owner, digest)));
        Grant {
            id: LeaseId(self.next_serial()),
            until,
            owner: claim.owner,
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

    fn next_serial(&mut self) -> NonZeroU64 {
        self.serial += 1;
        NonZeroU64::MIN.saturating_add(self.serial)
    }

    #[cfg(test)]
    pub fn validate(&self) {
        let loads = || self.loads.iter();
        assert_eq!(self.by_deadline, loads().map(|(id, it)| (it.grant.until, *id)).collect());
        let owned = loads().filter_map(|(id, it)| Some((it.grant.owner?, *id)));
        assert_eq!(self.by_owner, owned.collect());
        assert_eq!(self.params_bytes, loads().map(|(_, it)| it.params.len()).sum::<usize>());
        assert_eq!(self.waiters, loads().map(|(_, it)| it.waiters.len()).sum::<usize>());
    }
}
