//! The leases that a session holds, and their renewal.
//!
//! The supervisor renews a lease for as long as its [`Lease`] exists, so a loader may block its own
//! thread. A frozen process renews nothing, and loses its leases.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use epg_cache_proto::{
    Key, PipelineRequest, ReleaseRequest, RenewRequest, pipeline_request::Request,
};
use tokio::{
    sync::Notify,
    time::{self, Instant},
};

use super::{lock, session::IGNORED_RESPONSE_ID, transport::Transport};
use crate::Options;

/// A lease is renewed once a third of it has passed, which leaves time for a slow network.
const RENEWALS_PER_LEASE: u32 = 3;
/// The leases are checked periodically, so that a short load needs no timer of its own.
const CHECKS_PER_RENEWAL: u32 = 4;
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(1);

struct Grant {
    key: Option<Key>,
    ticket: Bytes,
    granted: Instant,
    /// The lease's age at its latest renewal, or zero.
    renewed_at_age: Duration,
}

#[derive(Default)]
struct Grants {
    by_id: HashMap<u64, Grant>,
    last_id: u64,
    /// Whether the periodic checks have stopped, because the last one found no lease.
    is_idle: bool,
}

pub(super) struct Leases {
    length: Duration,
    max_load: Duration,
    transport: Arc<Transport>,
    grants: Mutex<Grants>,
    idle_ended: Notify,
}

impl Leases {
    pub fn new(options: &Options, transport: Arc<Transport>) -> Self {
        Self {
            length: Duration::from_millis(options.lease_ms.into()),
            max_load: options.max_load,
            transport,
            grants: Mutex::default(),
            idle_ended: Notify::new(),
        }
    }

    /// Records a lease that the daemon has just granted.
    pub fn add(self: &Arc<Self>, key: Option<Key>, ticket: Bytes) -> Lease {
        let grant = Grant { key, ticket, granted: Instant::now(), renewed_at_age: Duration::ZERO };
        let mut grants = lock(&self.grants);
        grants.last_id += 1;
        let id = grants.last_id;
        grants.by_id.insert(id, grant);
        if mem::take(&mut grants.is_idle) {
            self.idle_ended.notify_one();
        }
        Lease { leases: self.clone(), id, ending: Ending::Release }
    }

    /// Renews each lease until it is dropped or reaches the longest load. Never returns.
    pub async fn keep_renewing(&self) {
        let interval = self.length / (RENEWALS_PER_LEASE * CHECKS_PER_RENEWAL);
        loop {
            if !self.renew_due(Instant::now()) {
                self.idle_ended.notified().await;
            }
            time::sleep(interval.max(MIN_CHECK_INTERVAL)).await;
        }
    }

    /// Sends the renewals that are due, and returns whether any lease is held.
    fn renew_due(&self, now: Instant) -> bool {
        let mut grants = lock(&self.grants);
        for grant in grants.by_id.values_mut() {
            let age = now - grant.granted;
            let is_due = age >= grant.renewed_at_age + self.length / RENEWALS_PER_LEASE;
            let ends_at_age = grant.renewed_at_age + self.length;
            if is_due && ends_at_age.max(age) < self.max_load {
                grant.renewed_at_age = age;
                let length = self.length.min(self.max_load - age);
                self.send(Request::Renew(RenewRequest {
                    key: grant.key.clone(),
                    ticket: grant.ticket.clone(),
                    lease_ms: length.as_nanos().div_ceil(1_000_000) as u32,
                }));
            }
        }
        grants.is_idle = grants.by_id.is_empty();
        !grants.is_idle
    }

    /// Nobody awaits the response, so a daemon that is too old to know `Renew` fails it unnoticed.
    fn send(&self, request: Request) {
        // If the stream has ended, the lease has ended with it.
        self.transport.queue(PipelineRequest { id: IGNORED_RESPONSE_ID, request: Some(request) });
        self.transport.flush();
    }
}

/// A granted lease: other callers are waiting for its holder to load the key.
///
/// Dropping it sends a `Release`, so a waiter takes over at once. That covers a loader's error,
/// panic or cancellation, and a response whose caller has gone.
pub struct Lease {
    leases: Arc<Leases>,
    id: u64,
    ending: Ending,
}

#[derive(PartialEq)]
enum Ending {
    Release,
    ReleaseAsUncacheable,
    EndedByPut,
}

impl Lease {
    /// Consumes the lease without a `Release`, because a put has already ended it in the daemon.
    pub fn mark_ended(mut self) {
        self.ending = Ending::EndedByPut;
    }

    /// Releases the lease, and tells all waiters to load for themselves because the value cannot be
    /// cached.
    pub fn release_as_uncacheable(mut self) {
        self.ending = Ending::ReleaseAsUncacheable;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let grant = lock(&self.leases.grants).by_id.remove(&self.id);
        if let Some(Grant { key, ticket, .. }) = grant
            && self.ending != Ending::EndedByPut
        {
            let uncacheable = self.ending == Ending::ReleaseAsUncacheable;
            self.leases.send(Request::Release(ReleaseRequest { key, ticket, uncacheable }));
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    /// The second and the length in seconds of each renewal of a 9 s lease, during a load.
    fn renewals(load_seconds: u64, max_load_seconds: u64) -> Vec<(u64, u32)> {
        let options = Options::default()
            .lease(Duration::from_secs(9))
            .max_load(Duration::from_secs(max_load_seconds));
        let (requests, mut sent) = mpsc::unbounded_channel();
        let leases = Arc::new(Leases::new(&options, Arc::new(Transport::grpc(requests, None))));
        let lease = leases.add(None, Bytes::new());
        let granted = lock(&leases.grants).by_id[&lease.id].granted;
        let mut renewals = Vec::new();
        for second in 0..=load_seconds {
            assert!(leases.renew_due(granted + Duration::from_secs(second)));
            if let Ok(PipelineRequest { request: Some(Request::Renew(renew)), .. }) =
                sent.try_recv()
            {
                renewals.push((second, renew.lease_ms / 1000));
            }
        }
        lease.mark_ended();
        assert!(!leases.renew_due(granted + Duration::from_secs(load_seconds + 3)));
        assert!(sent.is_empty());
        renewals
    }

    #[test]
    fn a_short_load_sends_no_renewal() {
        assert_eq!(renewals(2, 300), []);
    }

    #[test]
    fn a_lease_is_renewed_after_each_third_and_ends_with_the_longest_load() {
        assert_eq!(renewals(60, 17), [(3, 9), (6, 9), (9, 8)]);
        assert_eq!(renewals(60, 9), []);
        assert_eq!(renewals(60, 0), []);
    }
}
