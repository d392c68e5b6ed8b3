//! Read-modify-write: read a value, and store its successor unless it has changed since.
//!
//! An update that fits in one slice of work runs under the engine's lock, so nothing comes in between.
//! If the value is large, or making room is slow, it runs as a compare-and-swap loop on a blocking thread.
//! An update is not counted as a hit.

use std::convert::Infallible;

use bytes::Bytes;
use epg_cache_arena::{Clock, KeyRef, Read, Segment, SystemClock};
use epg_cache_engine::{Mode, Presence, PutProgress, SLICE_BYTES};
use tokio::task;

use super::{Condition, Connection, WriteError, put_options};
use crate::{Item, Lifetime, LocalCache, Outcome, Owner, Put, Stopping, local::Engine};

const LARGE_UPDATE_ATTEMPTS: usize = 8;
const NO_TICKET: &str = "only a ticket can be malformed, and an update has none";

/// Where [`Connection::append`] adds its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Front,
    Back,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum UpdateOutcome<E = Infallible> {
    /// Holds the new value.
    Updated(Bytes),
    /// The key has no value.
    Absent,
    /// The old value is too large for this update. Nothing has changed.
    TooLarge,
    /// The caller's edit returned this error. Nothing has changed.
    Rejected(E),
}

struct Update<F> {
    author: Owner,
    /// The largest old value that it applies to.
    max_bytes: usize,
    /// How much longer the edit makes the value, apart from a few bytes.
    added_bytes: usize,
    change: Change,
    edit: F,
}

#[derive(Clone, Copy)]
enum Change {
    Value,
    Lifetime(Option<Lifetime>),
}

impl Change {
    /// False for a touch that lets the value live on.
    fn outdates_value(self) -> bool {
        match self {
            Self::Value => true,
            Self::Lifetime(None) => false,
            Self::Lifetime(Some(Lifetime::For(ttl))) => ttl.is_zero(),
            Self::Lifetime(Some(Lifetime::UntilUnixMs(ms))) => ms <= SystemClock.unix_ms(),
        }
    }
}

/// What became of one attempt at an update.
enum Attempt<E> {
    Done(UpdateOutcome<E>),
    /// Another write came between the read and the put.
    Conflict,
    Suspended,
    NoRoom,
}

impl Connection {
    /// Replaces a value of at most `max_bytes` by what `edit` makes of it, as for a counter. The
    /// entry keeps its flags, expiry, tables and tags.
    ///
    /// `edit` may run more than once, and under the engine's lock. So it must be quick, and may
    /// lengthen the value only by a few bytes.
    pub async fn update<E: Send + 'static>(
        &self,
        name: &[u8],
        max_bytes: usize,
        edit: impl Fn(Vec<u8>) -> Result<Vec<u8>, E> + Send + 'static,
    ) -> Result<UpdateOutcome<E>, WriteError> {
        let update =
            Update { author: self.owner, max_bytes, added_bytes: 0, change: Change::Value, edit };
        let outcome = self.run_update(name, update).await?;
        if let UpdateOutcome::Updated(_) = outcome {
            // The client learns the new value, just as from a hit.
            self.with_tickets(name, |tickets| {
                tickets.note_hit(self.owner, name, SystemClock.now())
            });
        }
        Ok(outcome)
    }

    /// Adds bytes to one side of a value.
    pub async fn append(
        &self,
        name: &[u8],
        more: Bytes,
        side: Side,
    ) -> Result<UpdateOutcome, WriteError> {
        let added_bytes = more.len();
        let edit = move |mut value: Vec<u8>| {
            value.reserve_exact(more.len());
            value.extend_from_slice(&more);
            value.rotate_right(if side == Side::Front { more.len() } else { 0 });
            Ok(value)
        };
        let max_bytes = self.keyspace.cache.max_value_bytes.saturating_sub(added_bytes);
        let update =
            Update { author: self.owner, max_bytes, added_bytes, change: Change::Value, edit };
        let outcome = self.run_update(name, update).await;
        outcome.inspect_err(|_| self.handle_failed_store(name, Condition::IfPresent))
    }

    /// Gives a value a new lifetime, and keeps its CAS id. Returns whether the key had a value.
    pub async fn touch(&self, name: &[u8], lifetime: Option<Lifetime>) -> Result<bool, WriteError> {
        let update = Update {
            author: self.owner,
            max_bytes: self.keyspace.cache.max_value_bytes,
            added_bytes: 0,
            change: Change::Lifetime(lifetime),
            // The value stays the same, but is copied and put again, so a touch costs as much as a put.
            edit: Ok::<_, Infallible>,
        };
        Ok(matches!(self.run_update(name, update).await?, UpdateOutcome::Updated(_)))
    }

    async fn run_update<E, F>(
        &self,
        name: &[u8],
        update: Update<F>,
    ) -> Result<UpdateOutcome<E>, WriteError>
    where
        E: Send + 'static,
        F: Fn(Vec<u8>) -> Result<Vec<u8>, E> + Send + 'static,
    {
        let keyspace = &self.keyspace;
        let attempt = match update.try_at_once(&keyspace.cache.local, keyspace.rules.key(name)) {
            None | Some(Attempt::Conflict) => Box::pin(self.update_in_slices(name, update)).await?,
            Some(attempt) => attempt,
        };
        match attempt {
            Attempt::Done(outcome) => Ok(outcome),
            Attempt::Conflict => Err(WriteError::Contended),
            Attempt::NoRoom => Err(WriteError::OutOfMemory),
            Attempt::Suspended => {
                keyspace.warn_of_suspension();
                Err(WriteError::Suspended)
            }
        }
    }

    async fn update_in_slices<E, F>(
        &self,
        name: &[u8],
        update: Update<F>,
    ) -> Result<Attempt<E>, Stopping>
    where
        E: Send + 'static,
        F: Fn(Vec<u8>) -> Result<Vec<u8>, E> + Send + 'static,
    {
        let permit = self.keyspace.cache.large_update.clone().acquire_owned().await;
        let (keyspace, name) = (self.keyspace.clone(), name.to_vec());
        let retry = move || {
            let (_permit, key) = (permit, keyspace.rules.key(&name));
            (0..LARGE_UPDATE_ATTEMPTS)
                .map(|_| update.try_in_slices(&keyspace.cache.local, key))
                .find(|attempt| !matches!(attempt, Attempt::Conflict))
                .unwrap_or(Attempt::Conflict)
        };
        task::spawn_blocking(retry).await.map_err(|_| Stopping)
    }
}

impl<E, F: Fn(Vec<u8>) -> Result<Vec<u8>, E>> Update<F> {
    /// Returns `None` if the update takes more than one slice of work.
    fn try_at_once(&self, cache: &LocalCache, key: KeyRef<'_>) -> Option<Attempt<E>> {
        let small_bytes = SLICE_BYTES.checked_sub(self.added_bytes)?;
        cache.with_engine(|engine| {
            engine.revalidate(key);
            match read(engine.segment(), key, small_bytes.min(self.max_bytes)) {
                Ok(old) => self.put_successor(key, old, |put| {
                    match engine.start_put(put).expect(NO_TICKET) {
                        PutProgress::Done(outcome) => Some(outcome),
                        // No slice has run yet, so the put holds no space and can be dropped.
                        PutProgress::Unfinished(_) => None,
                    }
                }),
                Err(Read::TooLarge(bytes)) => {
                    (bytes > self.max_bytes).then_some(Attempt::Done(UpdateOutcome::TooLarge))
                }
                Err(_) => Some(self.explain_miss(engine, key)),
            }
        })
    }

    fn try_in_slices(&self, cache: &LocalCache, key: KeyRef<'_>) -> Attempt<E> {
        cache.with_engine(|engine| engine.revalidate(key));
        match read(cache.segment(), key, self.max_bytes) {
            Ok(old) => self
                .put_successor(key, old, |put| Some(cache.put(put).expect(NO_TICKET)))
                .expect("a put in slices always has an outcome"),
            Err(Read::TooLarge(_)) => Attempt::Done(UpdateOutcome::TooLarge),
            Err(_) => cache.with_engine(|engine| self.explain_miss(engine, key)),
        }
    }

    /// Finds out why a read missed.
    fn explain_miss(&self, engine: &mut Engine, key: KeyRef<'_>) -> Attempt<E> {
        match engine.presence(key) {
            Presence::Absent => {
                // The key may have a value that awaits a verdict, or that is still in the state
                // file. That must not come back, as if this update had never been asked for.
                if self.change.outdates_value() {
                    engine.discard(key);
                }
                Attempt::Done(UpdateOutcome::Absent)
            }
            Presence::Unverified => Attempt::Suspended,
            // The read raced with a write, or with an invalidation that shares a stamp with the entry.
            Presence::Live(_) => Attempt::Conflict,
        }
    }

    /// Edits the old value, and stores the result by a compare-and-swap through `run_put`. Returns
    /// `None` if `run_put` could not finish at once.
    fn put_successor(
        &self,
        key: KeyRef<'_>,
        old: Item,
        run_put: impl FnOnce(Put<'_>) -> Option<Outcome>,
    ) -> Option<Attempt<E>> {
        let value = match (self.edit)(old.value) {
            Ok(value) => Bytes::from(value),
            Err(error) => return Some(Attempt::Done(UpdateOutcome::Rejected(error))),
        };
        let (mode, lifetime) = match self.change {
            Change::Value => (Mode::UpdateValue(old.meta.cas_id), None),
            Change::Lifetime(lifetime) => (Mode::Touch(old.meta.cas_id), lifetime),
        };
        let options = put_options(self.author, mode);
        Some(match run_put(Put { lifetime, options, ..Put::plain(key, &value) })? {
            // A touch with an expiry in the past removes the entry, and counts as a success.
            Outcome::Stored | Outcome::AlreadyExpired => {
                Attempt::Done(UpdateOutcome::Updated(value))
            }
            // The put has the old entry's tick and stamps, so whatever overtook it dropped that entry.
            Outcome::Absent | Outcome::Overtaken => Attempt::Done(UpdateOutcome::Absent),
            Outcome::Conflict => Attempt::Conflict,
            Outcome::Suspended => Attempt::Suspended,
            Outcome::NoRoom => Attempt::NoRoom,
        })
    }
}

fn read(segment: &Segment, key: KeyRef<'_>, max_bytes: usize) -> Result<Item, Read> {
    let mut item = Item::default();
    match segment.read(key, &SystemClock, max_bytes, &mut item) {
        Read::Hit(_) => Ok(item),
        other => Err(other),
    }
}
