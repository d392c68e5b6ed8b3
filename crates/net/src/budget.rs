//! Limits the memory of messages in flight, and how long a client may hold it.
//!
//! A message is charged before it is buffered, and the charge ends when its last byte has been
//! used or sent. Small messages draw on their connection's own allowance, so no client can starve
//! another of those. The others draw on two shared pools, of which a connection may hold half: so
//! batches never queue behind whole guides. A connection that keeps a charge too long is closed.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{self, Instant},
};

use crate::STALL_TIMEOUT;

const SLOWEST_BYTES_PER_MICROSECOND: u64 = 4;

/// A connection's own allowance, in each direction.
const OWN_BYTES: usize = 512 << 10;
const LARGEST_OWN_BYTES: usize = 192 << 10;
const MEDIUM_POOL_BYTES: usize = 64 << 20;
const LARGEST_MEDIUM_BYTES: usize = 4 << 20;
/// What a message costs beyond its bytes.
const OVERHEAD_BYTES: usize = 256;
/// Enough for a burst to pass, yet a caller soon learns of an overload.
pub const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// Requests of one connection that may queue for a pool. Their unread bytes take up HTTP/2's
/// connection window, which must keep room for the requests that are being read.
const QUEUED_REQUESTS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("too many large messages are in flight; try again, with fewer at a time")]
pub struct Exhausted;

/// The shared pools.
pub struct MemoryBudget {
    pools: [(Arc<Semaphore>, usize); 2],
}

impl MemoryBudget {
    pub fn new(max_message_bytes: usize) -> Self {
        let sizes = [MEDIUM_POOL_BYTES, 2 * (max_message_bytes + OVERHEAD_BYTES)];
        Self { pools: sizes.map(|bytes| (semaphore(bytes), bytes)) }
    }

    /// The account of a new connection.
    pub fn open(&self) -> Arc<ConnectionBudget> {
        Arc::new(ConnectionBudget {
            incoming: semaphore(OWN_BYTES),
            outgoing: semaphore(OWN_BYTES),
            shares: self.pools.each_ref().map(|(pool, bytes)| [semaphore(bytes / 2), pool.clone()]),
            queue_places: Semaphore::new(QUEUED_REQUESTS),
            deadlines: Mutex::default(),
        })
    }
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits))
}

pub struct ConnectionBudget {
    incoming: Arc<Semaphore>,
    outgoing: Arc<Semaphore>,
    /// For each pool: this connection's half, and the whole.
    shares: [[Arc<Semaphore>; 2]; 2],
    queue_places: Semaphore,
    /// When each open charge falls due.
    deadlines: Mutex<Slab<Instant>>,
}

impl ConnectionBudget {
    pub async fn reserve_request(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Exhausted> {
        if bytes <= LARGEST_OWN_BYTES
            && let Ok(permit) = self.incoming.clone().try_acquire_many_owned(cost(bytes))
        {
            return Ok(self.charge([Some(permit), None], bytes));
        }
        if let Some(charge) = self.try_reserve_shared(bytes) {
            return Ok(charge);
        }
        let _place = self.queue_places.try_acquire().map_err(|_| Exhausted)?;
        self.borrow(bytes).await
    }

    /// Room for a response of at most this size.
    pub async fn reserve_response(
        self: &Arc<Self>,
        bytes: usize,
    ) -> Result<Reservation, Exhausted> {
        if bytes > LARGEST_OWN_BYTES {
            return self.borrow(bytes).await;
        }
        // Whatever holds the allowance has a deadline, so this wait has one too.
        let permit = self.outgoing.clone().acquire_many_owned(cost(bytes)).await;
        Ok(self.charge([Some(permit.map_err(|_| Exhausted)?), None], bytes))
    }

    /// As [`Self::reserve_response`], but it never waits for what other connections hold.
    pub async fn reserve_response_now(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        if bytes > LARGEST_OWN_BYTES {
            self.try_reserve_shared(bytes)
        } else {
            self.reserve_response(bytes).await.ok()
        }
    }

    /// Room in a shared pool, if there is some now.
    pub fn try_reserve_shared(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let permits = self.share_for(bytes).map(|it| it.try_acquire_many_owned(cost(bytes)).ok());
        permits.iter().all(Option::is_some).then(|| self.charge(permits, bytes))
    }

    /// Resolves when a charge has been held for too long.
    pub async fn overdue(&self) {
        loop {
            let (now, first) = (Instant::now(), self.deadlines.lock().iter().map(|it| *it.1).min());
            match first {
                Some(deadline) if deadline <= now => return,
                // No charge made meanwhile can fall due sooner than this.
                _ => {
                    time::sleep_until(
                        first.map_or(now + STALL_TIMEOUT, |it| it.min(now + STALL_TIMEOUT)),
                    )
                    .await
                }
            }
        }
    }

    fn share_for(&self, bytes: usize) -> [Arc<Semaphore>; 2] {
        self.shares[usize::from(bytes > LARGEST_MEDIUM_BYTES)].clone()
    }

    async fn borrow(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Exhausted> {
        let [half, whole] = self.share_for(bytes);
        let both = async {
            let half = half.acquire_many_owned(cost(bytes)).await.ok()?;
            Some([Some(half), Some(whole.acquire_many_owned(cost(bytes)).await.ok()?)])
        };
        let permits = time::timeout(QUEUE_TIMEOUT, both).await.ok().flatten();
        Ok(self.charge(permits.ok_or(Exhausted)?, bytes))
    }

    fn charge(
        self: &Arc<Self>,
        permits: [Option<OwnedSemaphorePermit>; 2],
        bytes: usize,
    ) -> Reservation {
        let time =
            STALL_TIMEOUT + Duration::from_micros(bytes as u64 / SLOWEST_BYTES_PER_MICROSECOND);
        let deadline = self.deadlines.lock().insert(Instant::now() + time);
        Reservation { permits, deadline, account: Arc::clone(self) }
    }
}

fn cost(bytes: usize) -> u32 {
    u32::try_from(bytes + OVERHEAD_BYTES).unwrap_or(u32::MAX)
}

pub struct Reservation {
    permits: [Option<OwnedSemaphorePermit>; 2],
    deadline: usize,
    account: Arc<ConnectionBudget>,
}

impl Reservation {
    /// Cuts the charge to the size of a buffer, and keeps it until all views of that are dropped.
    pub fn attach(mut self, buffer: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct Charged<B> {
            buffer: B,
            _charge: Reservation,
        }

        impl<B: AsRef<[u8]>> AsRef<[u8]> for Charged<B> {
            fn as_ref(&self) -> &[u8] {
                self.buffer.as_ref()
            }
        }

        for permit in self.permits.iter_mut().flatten() {
            let spare = permit.num_permits().saturating_sub(cost(buffer.as_ref().len()) as usize);
            drop(permit.split(spare));
        }
        Bytes::from_owner(Charged { buffer, _charge: self })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.account.deadlines.lock().remove(self.deadline);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LARGE: usize = 32 << 20;

    #[tokio::test(start_paused = true)]
    async fn one_connection_cannot_take_what_others_need() {
        let budget = MemoryBudget::new(LARGE);
        let (greedy, second, third) = (budget.open(), budget.open(), budget.open());
        let held = greedy.reserve_response(LARGE).await.unwrap();
        assert!(greedy.reserve_response(LARGE).await.is_err());
        let _also_held = second.reserve_request(LARGE).await.unwrap();

        let mut queued = Box::pin(third.reserve_response(LARGE));
        assert!((&mut queued).now_or_never().is_none());
        for bytes in [100, 3 << 20] {
            assert!(third.reserve_response(bytes).now_or_never().unwrap().is_ok());
        }
        drop(held);
        assert!(queued.await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_charge_falls_due_unless_its_last_byte_is_dropped() {
        let account = MemoryBudget::new(LARGE).open();
        let bytes = account.reserve_response(100).await.unwrap().attach(vec![0; 100]);
        let (start, part) = (Instant::now(), bytes.slice(99..));
        drop(bytes);
        account.overdue().await;
        assert_eq!(start.elapsed().as_secs(), STALL_TIMEOUT.as_secs());
        drop(part);
        assert!(time::timeout(10 * STALL_TIMEOUT, account.overdue()).await.is_err());
    }
}
