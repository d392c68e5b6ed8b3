//! The engine behind its lock.
//!
//! Every use of the engine goes through [`Locked::run`], which also sends waiters their answers.

use std::{cell::Cell, collections::HashMap, io, mem, process, sync::Arc, time::Duration};

use epg_cache_arena::{
    Clock, HashedKey, HintWriter, InstanceId, Moment, Read, Segment, Sink, Stripe, SystemClock,
    shm::{self, HintFile},
};
use epg_cache_engine::{Answer, MemoryPlan, Policy, Scope, Stats, TableUsage, WaiterId};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use crate::{Cause, Source, journal::Journal, wait::SharedCopy};

pub(crate) type Engine = epg_cache_engine::Engine<SystemClock>;

/// One daemon's entries, without its feeds. The feeds report to it, and an invalidation here is not
/// passed on to the fleet. Ports use a [`crate::Cache`] instead.
pub struct LocalCache {
    locked: Mutex<Locked>,
    /// For reads that take no lock.
    segment: Segment,
    served_hints: HintWriter,
    journal: Journal,
    /// A large sliced put pins a part of the arena, so only one runs at a time.
    pub(crate) large_put: Mutex<()>,
    /// Wakes the scanner when a compared table may have changed.
    pub(crate) changed: Notify,
    started: Moment,
}

pub(crate) struct Locked {
    pub engine: Engine,
    /// Where each waiter's answer is sent.
    pub waiters: HashMap<WaiterId, oneshot::Sender<Answer>>,
}

impl LocalCache {
    /// Creates the segments in shared memory. The [`HintFile`] is for [`crate::Maintenance`].
    pub fn create(memory_bytes: usize, policy: Policy) -> io::Result<(Arc<Self>, HintFile)> {
        let plan = MemoryPlan::new(memory_bytes, policy).ok_or(io::ErrorKind::InvalidInput)?;
        let mut id = [0; 16];
        getrandom::fill(&mut id).map_err(io::Error::other)?;
        let created = shm::create(plan.geometry, InstanceId(u128::from_le_bytes(id)))?;
        let mut engine = Engine::new(plan, created.writer, created.hints, SystemClock);
        let cache = Self {
            segment: engine.segment().clone(),
            served_hints: engine.open_served_hints(),
            locked: Mutex::new(Locked { engine, waiters: HashMap::new() }),
            journal: Journal::default(),
            large_put: Mutex::new(()),
            changed: Notify::new(),
            started: SystemClock.now(),
        };
        Ok((Arc::new(cache), created.hint_file))
    }

    pub fn instance(&self) -> InstanceId {
        self.segment.instance()
    }

    pub fn uptime(&self) -> Duration {
        SystemClock.now().since(self.started)
    }

    pub fn stats(&self) -> Stats {
        self.with_engine(Engine::stats)
    }

    pub fn table_usage(&self) -> Vec<(String, TableUsage)> {
        self.with_engine(|engine| engine.table_usage())
    }

    /// How many entries and puts were lost to invalidations of all tables.
    pub fn losses_to_all_tables(&self) -> u64 {
        self.with_engine(|engine| engine.losses_to_all_tables())
    }

    /// Counts a change of tables that were held for it, and so are not passed to [`Self::invalidate`].
    pub fn count_table_changes(&self, scopes: &[Scope<'_>]) {
        self.with_engine(|engine| engine.count_table_changes(scopes));
    }

    /// Drops what the scopes cover. Entries can outlive that only if the database is the cause.
    pub fn invalidate(&self, cause: &Cause, scopes: &[Scope<'_>]) {
        if cause.source != Source::Database {
            self.invalidate_as(cause, None, scopes);
            return;
        }
        self.journal.note(cause, scopes);
        self.with_engine(|engine| engine.note_change(scopes));
        self.changed.notify_one();
    }

    /// Invalidates these scopes and suspends the puts under them, until the next call names others.
    pub fn set_held_scopes(&self, cause: &Cause, scopes: &[Scope<'_>]) {
        if self.with_engine(|engine| engine.set_held_scopes(scopes)) {
            self.journal.note(cause, scopes);
            self.changed.notify_one();
        }
    }

    /// After this deadline, entries that follow the database are neither served nor stored. Report
    /// the database's changes before moving it.
    pub fn set_database_deadline(&self, deadline: Moment) {
        self.with_engine(|engine| engine.set_database_deadline(deadline));
    }

    /// The fleet's deadline. It works as [`Self::set_database_deadline`] does, but covers every entry.
    pub fn set_fleet_deadline(&self, deadline: Moment) {
        self.with_engine(|engine| engine.set_fleet_deadline(deadline));
    }

    /// Whether no deadline has passed, so that entries which follow the database are being served.
    pub fn deadlines_valid(&self) -> bool {
        self.segment.deadlines_valid(false, SystemClock.now())
    }

    pub(crate) fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Looks a key up as a direct reader does, and counts a hit. Returns `None` if the engine must be
    /// asked, which it must for any miss.
    #[inline]
    pub(crate) fn read_without_lock(
        &self,
        key: HashedKey<'_>,
        max_bytes: usize,
        sink: &mut impl Sink,
    ) -> Option<Answer<()>> {
        match self.segment.read(key, &SystemClock, max_bytes, sink) {
            Read::Hit(hint) => {
                self.served_hints.hit(self.stripe(), key.key.function, hint);
                Some(Answer::Hit(()))
            }
            Read::TooLarge(bytes) => Some(Answer::TooLarge(bytes)),
            Read::Miss | Read::Contended | Read::PerhapsInvalidated => None,
        }
    }

    #[inline]
    fn stripe(&self) -> Stripe {
        thread_local! {
            static STRIPE: Cell<Option<(InstanceId, Stripe)>> = const { Cell::new(None) };
        }
        let known = STRIPE.get().filter(|&(instance, _)| instance == self.instance());
        let (_, stripe) = known.unwrap_or_else(|| {
            let taken = (self.instance(), self.served_hints.take_stripe());
            STRIPE.set(Some(taken));
            taken
        });
        stripe
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Runs a short piece of work under the lock.
    pub(crate) fn with_lock<R>(&self, work: impl FnOnce(&mut Locked) -> R) -> R {
        self.locked.lock().run(work)
    }

    pub(crate) fn with_engine<R>(&self, work: impl FnOnce(&mut Engine) -> R) -> R {
        self.with_lock(|locked| work(&mut locked.engine))
    }

    /// Runs one slice of a long job. The unlock is fair, so a waiting call comes before the next slice.
    pub(crate) fn with_engine_for_slice<R>(&self, work: impl FnOnce(&mut Engine) -> R) -> R {
        let mut locked = self.locked.lock();
        let result = locked.run(|locked| work(&mut locked.engine));
        MutexGuard::unlock_fair(locked);
        result
    }
}

impl Locked {
    fn run<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let abort = AbortOnPanic;
        self.engine.renew_lapsed_liveness();
        let result = work(self);
        let mut copy = SharedCopy::default();
        for (id, answer) in self.engine.take_wakeups() {
            if let Some(waiter) = self.waiters.remove(&id) {
                // A `Wait` leaves the table before it drops its receiver, so this cannot fail.
                let _ = waiter.send(copy.detach(answer));
            }
        }
        mem::forget(abort);
        result
    }
}

/// Ends the process if it is dropped, which only a panic under the lock does. An engine that has
/// panicked may have left anything in the segment. With the process gone, readers miss within a second.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        process::abort();
    }
}
