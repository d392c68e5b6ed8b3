//! One caller's wait for a value that another caller is loading.

use std::{ptr, sync::Arc, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{Function, KeyRef};
use epg_cache_engine::WaiterId;
use tokio::{sync::oneshot, time};

use crate::{Answer, Lease, LocalCache, MAX_WAITER_VALUE_BYTES};

/// Waiters share one copy of a value up to this size.
pub const SHARED_COPY_BYTES: usize = 64 << 10;

/// A put's value lies in its sender's receive buffer, which slow waiters must not keep alive. So the
/// waiters for a small value get one copy of it between them.
#[derive(Default)]
pub(crate) struct SharedCopy {
    /// The last value that was copied, and its copy.
    last: Option<(Bytes, Bytes)>,
}

impl SharedCopy {
    /// Turns the engine's answer into what [`Wait::finish`] returns.
    pub fn detach(&mut self, answer: Answer) -> Answer {
        match answer {
            Answer::Hit(value) if value.len() > MAX_WAITER_VALUE_BYTES => {
                Answer::TooLarge(value.len())
            }
            Answer::Hit(value) if value.len() <= SHARED_COPY_BYTES => {
                self.last.take_if(|(original, _)| !ptr::eq::<[u8]>(&**original, &*value));
                let (_, copy) =
                    self.last.get_or_insert_with(|| (value.clone(), value.to_vec().into()));
                Answer::Hit(copy.clone())
            }
            other => other,
        }
    }
}

/// A place in the queue behind a lease. Dropping it leaves the queue, and passes on a lease that
/// was granted too late to be used.
pub struct Wait {
    cache: Arc<LocalCache>,
    id: WaiterId,
    function: Function,
    params: Box<[u8]>,
    /// `None` once the wait is over.
    receiver: Option<oneshot::Receiver<Answer>>,
}

impl Wait {
    pub(crate) fn new(
        cache: Arc<LocalCache>,
        id: WaiterId,
        key: KeyRef<'_>,
        receiver: oneshot::Receiver<Answer>,
    ) -> Self {
        let (function, params) = (key.function, key.params.into());
        Self { cache, id, function, params, receiver: Some(receiver) }
    }

    /// Waits for the load to end. If the timeout comes first, the answer is a miss. With
    /// `follows_renewals`, the timeout counts from the latest renewal of the lease.
    ///
    /// A hit of over [`SHARED_COPY_BYTES`] still lies in its sender's buffer, so copy it or drop it
    /// soon. [`Answer::TooLarge`] means that the value is in the cache, and must be looked up again.
    pub async fn finish(mut self, timeout: Duration, follows_renewals: bool) -> Answer {
        let mut time_left = timeout;
        while let Some(receiver) = &mut self.receiver
            && !time_left.is_zero()
        {
            match time::timeout(time_left, receiver).await {
                Ok(Ok(answer)) => {
                    self.receiver = None;
                    return answer;
                }
                Err(_) if follows_renewals => {
                    let since = self.cache.with_engine(|engine| engine.time_since_renewal(self.id));
                    time_left = timeout.saturating_sub(since.unwrap_or(timeout));
                }
                _ => break,
            }
        }
        self.leave().expect("a waiter is either still queued or has been sent its answer")
    }

    /// Leaves the queue. Returns the answer that came at the last moment, or else a miss.
    fn leave(&mut self) -> Option<Answer> {
        let mut receiver = self.receiver.take()?;
        let miss = self.cache.with_lock(|locked| {
            locked.waiters.remove(&self.id);
            locked.engine.stop_waiting(self.id)
        });
        miss.or_else(|| receiver.try_recv().ok())
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(Answer::Miss(ticket, Lease::Granted)) = self.leave() {
            let key = KeyRef { function: self.function, params: &self.params };
            // The engine's own ticket is never malformed.
            let _ = self.cache.with_engine(|engine| engine.release(key, ticket, false));
        }
    }
}
