//! The engine, shared between threads and tasks.
//!
//! One lock guards it, and nobody holds that for longer than a slice of work. A large value is
//! written in slices, and read with no lock at all, as a direct reader does.

mod journal;
pub mod keyspace;
mod maintenance;
mod protobuf;
mod wait;

use std::{collections::HashMap, mem, process, sync::Arc, time::Duration};

use epg_cache_arena::{
    Clock, KeyRef, LIVENESS, MalformedTicket, Moment, Read, Segment, Sink, SystemClock,
};
use epg_cache_engine::{
    Answer, Engine, Get, Lookup, Outcome, Owner, Presence, Put, SLICE_BYTES, Scope, Started,
    WaiterId,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::oneshot, task};

pub use self::{
    journal::{Cause, Journal, Source},
    keyspace::rules::{KeyRule, KeyRules},
    maintenance::Maintenance,
    protobuf::key,
    wait::{SHARED_COPY_BYTES, Wait, Woken},
};

/// The most times that a large value is read, if it keeps changing meanwhile.
pub const LARGE_READ_ATTEMPTS: usize = 3;

/// As [`Lookup`], with a wait that can be awaited.
pub enum Found {
    Answered(Answer),
    Waiting(Wait),
    TooLarge(usize),
}

/// A successor may have the address already, and this daemon cannot speak for its entries.
#[derive(Debug, thiserror::Error)]
#[error("the daemon is stopping")]
pub struct Stopping;

struct Guarded {
    engine: Engine<SystemClock>,
    waiters: HashMap<WaiterId, oneshot::Sender<Woken>>,
}

pub struct Hub {
    pub journal: Journal,
    guarded: Mutex<Guarded>,
    segment: Segment,
    upload_turn: Mutex<()>,
    started: Moment,
}

/// An engine that has panicked may have left anything in the segment, so it must not vouch for it
/// again. With the process gone, readers miss within a second. Work that returns forgets this guard.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        process::abort();
    }
}

impl Hub {
    pub fn new(engine: Engine<SystemClock>) -> Arc<Self> {
        Arc::new(Self {
            journal: Journal::default(),
            segment: engine.segment().clone(),
            guarded: Mutex::new(Guarded { engine, waiters: HashMap::new() }),
            upload_turn: Mutex::new(()),
            started: SystemClock.now(),
        })
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    pub fn uptime(&self) -> Duration {
        SystemClock.now().since(self.started)
    }

    /// Runs a short piece of work on the engine, and wakes the waiters that it answers.
    pub fn with<R>(&self, work: impl FnOnce(&mut Engine<SystemClock>) -> R) -> R {
        self.guarded.lock().run(|guarded| work(&mut guarded.engine))
    }

    /// As [`Self::with`], for one slice of many: whoever waits for the lock gets it next.
    fn with_slice<R>(&self, work: impl FnOnce(&mut Engine<SystemClock>) -> R) -> R {
        let mut guarded = self.guarded.lock();
        let result = guarded.run(|guarded| work(&mut guarded.engine));
        MutexGuard::unlock_fair(guarded);
        result
    }

    pub fn get(self: &Arc<Self>, get: &Get<'_>) -> Found {
        self.guarded.lock().run(|guarded| match guarded.engine.get(get) {
            Lookup::Answered(answer) => Found::Answered(answer),
            Lookup::TooLarge(bytes) => Found::TooLarge(bytes),
            Lookup::Waiting(id) => {
                let (sender, receiver) = oneshot::channel();
                guarded.waiters.insert(id, sender);
                Found::Waiting(Wait::new(Arc::clone(self), id, get.key, receiver))
            }
        })
    }

    /// Copies a value on this thread, while other calls go on. False if it has gone or grown.
    pub fn read_large(&self, key: KeyRef<'_>, max_bytes: usize, sink: &mut impl Sink) -> bool {
        let Read::Hit(hint) = self.segment.read(key, &SystemClock, max_bytes, sink) else {
            return false;
        };
        self.with(|engine| engine.note_hit(key.function, hint));
        true
    }

    /// Stores a value on this thread. Other calls go on between the slices of a long put.
    pub fn put(&self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let mut upload = match self.with(|engine| engine.start_put(put))? {
            Started::Done(outcome) => return Ok(outcome),
            Started::Unfinished(upload) => upload,
        };
        // A small value pins little, and its thread must not wait for a large one.
        let _turn = (put.value.len() > SLICE_BYTES).then(|| self.upload_turn.lock());
        loop {
            if let Some(outcome) = self.with_slice(|engine| engine.advance_upload(&mut upload)) {
                return Ok(outcome);
            }
        }
    }

    /// Drops what the scopes cover, and returns whether a key among them had a value. Every reader
    /// is sure to see that only after [`Self::sync`].
    pub fn invalidate(&self, cause: &Cause, author: Option<Owner>, scopes: &[Scope<'_>]) -> bool {
        self.journal.note(cause, scopes);
        self.with(|engine| {
            let had_value = scopes.iter().any(
                |it| matches!(*it, Scope::Key(key) if engine.presence(key) != Presence::Absent),
            );
            engine.invalidate_as(author, scopes);
            had_value
        })
    }

    /// The part of a `Sync` that does not depend on a feed.
    pub async fn sync(&self) -> Result<(), Stopping> {
        if self.with(|engine| engine.is_stopped()) {
            return Err(Stopping);
        }
        self.outlast_predecessor().await;
        Ok(())
    }

    /// A daemon that was killed just before this one started may still have readers. They cannot
    /// hear of an invalidation, but they stop by themselves when its deadline passes.
    async fn outlast_predecessor(&self) {
        if let Some(rest) = LIVENESS.checked_sub(self.uptime()) {
            tokio::time::sleep(rest).await;
        }
    }
}

/// Runs work that copies this many bytes: here if they are few, or else on a thread of its own.
pub async fn sized<R: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Stopping> {
    if bytes <= SLICE_BYTES {
        Ok(work())
    } else {
        task::spawn_blocking(work).await.map_err(|_| Stopping)
    }
}

impl Guarded {
    fn run<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let abort = AbortOnPanic;
        self.engine.wake();
        let result = work(self);
        let mut copy = None;
        for (id, answer) in self.engine.take_wakeups() {
            if let Some(waiter) = self.waiters.remove(&id) {
                // A wait leaves the table before it drops its receiver, so this cannot fail.
                let _ = waiter.send(Woken::from_answer(answer, &mut copy));
            }
        }
        mem::forget(abort);
        result
    }
}
