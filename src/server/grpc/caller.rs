//! The client of one connection: its authorisation, its limit on open calls, and when to disconnect
//! it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use epg_cache_cache::Cause;
use epg_cache_net::{Admission, Certificates, Denied, Role, STALL_TIMEOUT, TokenDigest};
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit, watch},
    time::{self, Instant},
};

use super::error::CallError;
use crate::server::SharedState;

pub const MAX_OPEN_CALLS: usize = 256;

pub struct Caller {
    shared: Arc<SharedState>,
    pub cause: Cause,
    admission: Admission,
    certificates: Certificates,
    /// The tokens that this client has used, each with the role that it was used for. The list is
    /// bounded because a token file may hold only a limited number of tokens.
    grants: Mutex<Vec<(TokenDigest, Role)>>,
    call_permits: Semaphore,
    calls_made: AtomicU64,
}

impl Caller {
    pub fn new(
        shared: Arc<SharedState>,
        cause: Cause,
        admission: Admission,
        certificates: Certificates,
    ) -> Self {
        let call_permits = Semaphore::new(MAX_OPEN_CALLS);
        let calls_made = AtomicU64::new(0);
        Self {
            shared,
            cause,
            admission,
            certificates,
            grants: Mutex::default(),
            call_permits,
            calls_made,
        }
    }

    /// Takes one of the connection's call permits. Every call needs one, whether or not it has a
    /// token.
    pub fn begin_call(&self) -> Result<SemaphorePermit<'_>, CallError> {
        match self.admission {
            Admission::Accepted => {
                self.call_permits.try_acquire().map_err(|_| CallError::TooManyCalls)
            }
            Admission::Rejected => Err(CallError::TooManyConnections),
        }
    }

    /// Checks that a call's token allows this method of the `Cache` service.
    pub fn authorize(&self, headers: &HeaderMap, method: &str) -> Result<(), CallError> {
        let role = match method {
            "Get" | "BatchGet" | "Put" | "Release" | "Renew" | "Pipeline" | "NewTicket"
            | "Attach" => Role::Backend,
            "Invalidate" | "InvalidateAll" | "Sync" => Role::Sync,
            _ => Role::Admin,
        };
        if let Some(token) = self.shared.access.check(headers, role)? {
            let mut grants = self.grants.lock();
            if !grants.contains(&(token, role)) {
                grants.push((token, role));
            }
        }
        self.calls_made.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Counts a health or reflection call as activity for the idle timeout, unless tokens are
    /// required and the call has no valid one.
    pub fn note_standard_call(&self, headers: &HeaderMap) {
        if let Ok(_) | Err(Denied::WrongRole(_)) = self.shared.access.check(headers, Role::Admin) {
            self.calls_made.fetch_add(1, Relaxed);
        }
    }

    /// Resolves when a reload has revoked a token or a certificate that this client has used.
    pub async fn revoked(&self, mut reloads: watch::Receiver<()>) {
        let access = &self.shared.access;
        while reloads.changed().await.is_ok()
            && access.still_trusts(&self.certificates)
            && self.grants.lock().iter().all(|&(token, role)| access.still_allows(token, role))
        {
        }
    }

    /// Resolves when the client has had no open call for the idle timeout. If tokens are required,
    /// a client that has not yet presented one gets a short timeout, so that unauthenticated
    /// clients cannot use up the connection limit.
    pub async fn idle(&self) {
        let idle_timeout = self.shared.idle_timeout;
        let (mut idle_since, mut calls_seen) = (Instant::now(), 0);
        loop {
            time::sleep(STALL_TIMEOUT.min(idle_timeout / 4)).await;
            let calls = self.calls_made.load(Relaxed);
            if calls == 0
                && self.shared.access.requires_tokens()
                && idle_since.elapsed() >= 3 * STALL_TIMEOUT
            {
                return;
            } else if calls != calls_seen
                || (calls > 0 && self.call_permits.available_permits() < MAX_OPEN_CALLS)
            {
                (idle_since, calls_seen) = (Instant::now(), calls);
            } else if idle_since.elapsed() >= idle_timeout {
                return;
            }
        }
    }
}
