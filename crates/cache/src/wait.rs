//! One caller's wait for a value that another is loading.

use std::sync::Arc;

use bytes::Bytes;
use epg_cache_arena::{Function, KeyRef};
use epg_cache_engine::{Answer, Lease, MAX_HANDED_BYTES, WaiterId};
use tokio::{
    sync::oneshot,
    time::{self, Instant},
};

use super::Hub;

/// Waiters share one copy of a value up to this size.
pub const SHARED_COPY_BYTES: usize = 64 << 10;

pub enum Woken {
    Answered(Answer),
    /// A larger value, still in its sender's buffer. Copy it or drop it soon.
    Large(Bytes),
    /// A value of over [`MAX_HANDED_BYTES`] was stored.
    LookAgain,
}

impl Woken {
    /// A put's value lies in its sender's buffer, which slow waiters must not keep. They share one
    /// copy, which `last` remembers along with its original.
    pub(super) fn from_answer(answer: Answer, last: &mut Option<(Bytes, Bytes)>) -> Self {
        match answer {
            Answer::Hit(value) if value.len() > MAX_HANDED_BYTES => Self::LookAgain,
            Answer::Hit(value) if value.len() > SHARED_COPY_BYTES => Self::Large(value),
            Answer::Hit(value) => {
                last.take_if(|(original, _)| !std::ptr::eq::<[u8]>(&**original, &*value));
                let (_, copy) = last.get_or_insert_with(|| (value.clone(), value.to_vec().into()));
                Self::Answered(Answer::Hit(copy.clone()))
            }
            miss @ Answer::Miss(..) => Self::Answered(miss),
        }
    }
}

/// Dropping this leaves the queue, and passes on a lease that came too late to be used.
pub struct Wait {
    hub: Arc<Hub>,
    id: WaiterId,
    function: Function,
    params: Box<[u8]>,
    receiver: Option<oneshot::Receiver<Woken>>,
}

impl Wait {
    pub(super) fn new(
        hub: Arc<Hub>,
        id: WaiterId,
        key: KeyRef<'_>,
        receiver: oneshot::Receiver<Woken>,
    ) -> Self {
        Self {
            hub,
            id,
            function: key.function,
            params: key.params.into(),
            receiver: Some(receiver),
        }
    }

    pub async fn until(mut self, deadline: Instant) -> Woken {
        if let Some(receiver) = &mut self.receiver
            && let Ok(Ok(woken)) = time::timeout_at(deadline, receiver).await
        {
            self.receiver = None;
            return woken;
        }
        self.leave().unwrap_or(Woken::LookAgain)
    }

    /// The answer that came at the last moment, or else the one for a wait that ran out.
    fn leave(&mut self) -> Option<Woken> {
        let mut receiver = self.receiver.take()?;
        let unanswered = self.hub.guarded.lock().run(|guarded| {
            guarded.waiters.remove(&self.id);
            guarded.engine.stop_waiting(self.id)
        });
        unanswered.map(Woken::Answered).or_else(|| receiver.try_recv().ok())
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(Woken::Answered(Answer::Miss(ticket, Lease::Granted))) = self.leave() {
            let key = KeyRef { function: self.function, params: &self.params };
            // The engine's own ticket is never malformed.
            let _ = self.hub.with(|engine| engine.release(key, ticket, false));
        }
    }
}
