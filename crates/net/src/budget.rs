//! Limits the memory that messages in flight take, and how long a client may hold that memory.
//!
//! Memory is reserved for a message before it is buffered, and released when its last byte has been
//! used or sent. Small messages use their connection's own allowance, so no client can block
//! another client's small messages. Other messages use one of two shared pools, one for medium
//! messages and one for large ones, so batches never queue behind whole programme guides. One
//! connection may hold at most half of a pool. A connection that holds a reservation for too long
//! is closed.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{self, Instant},
};

use crate::STALL_TIMEOUT;

/// A reservation's deadline allows for a transfer at this rate, in addition to `STALL_TIMEOUT`.
const SLOWEST_BYTES_PER_MICROSECOND: u64 = 4;

/// A connection's own allowance, in each direction.
const ALLOWANCE_BYTES: usize = 512 << 10;
const MAX_SMALL_MESSAGE_BYTES: usize = 192 << 10;
const MEDIUM_POOL_BYTES: usize = 64 << 20;
const MAX_MEDIUM_MESSAGE_BYTES: usize = 4 << 20;
/// The memory that is reserved for a message in addition to its bytes.
const OVERHEAD_BYTES: usize = 256;
/// How long a message may wait for a shared pool. This is long enough for a burst to pass, and
/// short enough that a caller soon learns of an overload.
pub const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// The most requests of one connection that may queue for a pool. Their unread bytes take up
/// HTTP/2's connection window, which must keep space for the requests that are being read.
const MAX_QUEUED_REQUESTS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("too many large messages are in flight; try again, with fewer at a time")]
pub struct Exhausted;

/// The pools that all connections share: one for medium messages and one for large ones.
pub struct MemoryBudget {
    pools: [(Arc<Semaphore>, usize); 2],
}

impl MemoryBudget {
    pub fn new(max_message_bytes: usize) -> Self {
        let sizes = [MEDIUM_POOL_BYTES, 2 * (max_message_bytes + OVERHEAD_BYTES)];
        Self { pools: sizes.map(|bytes| (semaphore(bytes), bytes)) }
    }

    /// Creates the budget of a new connection.
    pub fn open(&self) -> Arc<ConnectionBudget> {
        Arc::new(ConnectionBudget {
            incoming: semaphore(ALLOWANCE_BYTES),
            outgoing: Some(semaphore(ALLOWANCE_BYTES)),
            shares: self.pools.each_ref().map(|(pool, bytes)| [semaphore(bytes / 2), pool.clone()]),
            queue_slots: semaphore(MAX_QUEUED_REQUESTS),
            deadlines: Arc::default(),
        })
    }
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits))
}

/// One connection's own allowances, and its limits in the shared pools.
#[derive(Clone)]
pub struct ConnectionBudget {
    incoming: Arc<Semaphore>,
    outgoing: Option<Arc<Semaphore>>,
    /// For each pool, the semaphore that limits this connection to half of it, and the pool's own
    /// semaphore.
    shares: [[Arc<Semaphore>; 2]; 2],
    queue_slots: Arc<Semaphore>,
    /// The deadline of each reservation that is held.
    deadlines: Arc<Mutex<Slab<Instant>>>,
}

impl ConnectionBudget {
    /// The same budget, for a caller that builds one response at a time and limits its own output
    /// buffer. Its small responses need no accounting.
    pub fn sequential(&self) -> Arc<Self> {
        Arc::new(Self { outgoing: None, ..self.clone() })
    }

    pub async fn reserve_request(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Exhausted> {
        if bytes <= MAX_SMALL_MESSAGE_BYTES
            && let Ok(permit) = self.incoming.clone().try_acquire_many_owned(cost(bytes))
        {
            return Ok(self.new_reservation([Some(permit), None], bytes));
        }
        if let Some(reservation) = self.try_reserve_shared(bytes) {
            return Ok(reservation);
        }
        let _slot = self.queue_slots.try_acquire().map_err(|_| Exhausted)?;
        self.reserve_shared(bytes).await
    }

    /// Reserves memory for a response of at most `bytes` bytes.
    pub async fn reserve_response(
        self: &Arc<Self>,
        bytes: usize,
    ) -> Result<Reservation, Exhausted> {
        if bytes > MAX_SMALL_MESSAGE_BYTES {
            return self.reserve_shared(bytes).await;
        }
        let Some(outgoing) = &self.outgoing else { return Ok(Reservation(None)) };
        // Every reservation that holds part of the allowance has a deadline, so this wait is
        // bounded too.
        let permit = outgoing.clone().acquire_many_owned(cost(bytes)).await;
        Ok(self.new_reservation([Some(permit.map_err(|_| Exhausted)?), None], bytes))
    }

    /// Like [`Self::reserve_response`], but never waits for memory that other connections hold.
    pub async fn reserve_response_unless_pool_full(
        self: &Arc<Self>,
        bytes: usize,
    ) -> Option<Reservation> {
        if bytes > MAX_SMALL_MESSAGE_BYTES {
            self.try_reserve_shared(bytes)
        } else {
            self.reserve_response(bytes).await.ok()
        }
    }

    /// Reserves memory in a shared pool, if that is possible without waiting.
    pub fn try_reserve_shared(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let permits = self
            .share_for(bytes)
            .map(|semaphore| semaphore.try_acquire_many_owned(cost(bytes)).ok());
        permits.iter().all(Option::is_some).then(|| self.new_reservation(permits, bytes))
    }

    /// Resolves when a reservation has been held past its deadline.
    pub async fn overdue(&self) {
        loop {
            let (now, first) =
                (Instant::now(), self.deadlines.lock().iter().map(|(_, deadline)| *deadline).min());
            match first {
                Some(deadline) if deadline <= now => return,
                // A reservation that is made during the sleep cannot be due sooner than
                // `STALL_TIMEOUT` from now.
                _ => {
                    time::sleep_until(
                        first.map_or(now + STALL_TIMEOUT, |deadline| {
                            deadline.min(now + STALL_TIMEOUT)
                        }),
                    )
                    .await
                }
            }
        }
    }

    fn share_for(&self, bytes: usize) -> [Arc<Semaphore>; 2] {
        self.shares[usize::from(bytes > MAX_MEDIUM_MESSAGE_BYTES)].clone()
    }

    async fn reserve_shared(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Exhausted> {
        let [half, whole] = self.share_for(bytes);
        let both = async {
            let half = half.acquire_many_owned(cost(bytes)).await.ok()?;
            Some([Some(half), Some(whole.acquire_many_owned(cost(bytes)).await.ok()?)])
        };
        let permits = time::timeout(QUEUE_TIMEOUT, both).await.ok().flatten();
        Ok(self.new_reservation(permits.ok_or(Exhausted)?, bytes))
    }

    fn new_reservation(
        self: &Arc<Self>,
        permits: [Option<OwnedSemaphorePermit>; 2],
        bytes: usize,
    ) -> Reservation {
        let time =
            STALL_TIMEOUT + Duration::from_micros(bytes as u64 / SLOWEST_BYTES_PER_MICROSECOND);
        let deadline_key = self.deadlines.lock().insert(Instant::now() + time);
        Reservation(Some(Held { permits, deadline_key, connection: Arc::clone(self) }))
    }
}

fn cost(bytes: usize) -> u32 {
    u32::try_from(bytes + OVERHEAD_BYTES).unwrap_or(u32::MAX)
}

/// Memory that is reserved for one message. Dropping the reservation releases it.
pub struct Reservation(Option<Held>);

struct Held {
    permits: [Option<OwnedSemaphorePermit>; 2],
    deadline_key: usize,
    connection: Arc<ConnectionBudget>,
}

impl Reservation {
    /// Shrinks the reservation to the size of `buffer`, and holds it until the returned `Bytes` and
    /// all its clones and slices are dropped.
    pub fn attach(mut self, buffer: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct ReservedBuffer<B> {
            buffer: B,
            _reservation: Reservation,
        }

        impl<B: AsRef<[u8]>> AsRef<[u8]> for ReservedBuffer<B> {
            fn as_ref(&self) -> &[u8] {
                self.buffer.as_ref()
            }
        }

        for permit in self.0.iter_mut().flat_map(|held| &mut held.permits).flatten() {
            let spare = permit.num_permits().saturating_sub(cost(buffer.as_ref().len()) as usize);
            drop(permit.split(spare));
        }
        Bytes::from_owner(ReservedBuffer { buffer, _reservation: self })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.connection.deadlines.lock().remove(self.deadline_key);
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
    async fn a_reservation_becomes_overdue_unless_its_last_byte_is_dropped() {
        let connection = MemoryBudget::new(LARGE).open();
        let bytes = connection.reserve_response(100).await.unwrap().attach(vec![0; 100]);
        let (start, part) = (Instant::now(), bytes.slice(99..));
        drop(bytes);
        connection.overdue().await;
        assert_eq!(start.elapsed().as_secs(), STALL_TIMEOUT.as_secs());
        drop(part);
        assert!(time::timeout(10 * STALL_TIMEOUT, connection.overdue()).await.is_err());
    }
}
