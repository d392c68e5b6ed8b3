//! The commands that change a value: read it, and put its successor unless it has changed since.
//!
//! A small value is revised under the engine's lock, so that nothing comes in between. A large one
//! is copied and stored while other calls go on, and that may have to be tried again.

use bytes::Bytes;
use epg_cache_arena::{KeyRef, Read, Segment, SystemClock};
use tokio::task;

use super::{
    command, lifetime,
    retrieve::Copied,
    session::{Reply, Session, server_error},
    stats::Count,
};
use crate::engine::{Engine, Lifetime, Mode, Outcome, Owner, Put, SLICE_BYTES, Terms};

const LARGE_ATTEMPTS: usize = 8;
/// A counter has twenty digits at most, but may be padded.
const MAX_COUNTER_BYTES: usize = 1024;

pub enum Edit {
    Extend { more: Bytes, is_in_front: bool },
    Touch(Option<Lifetime>),
}

impl Edit {
    fn added_bytes(&self) -> usize {
        match self {
            Self::Extend { more, .. } => more.len(),
            Self::Touch(_) => 0,
        }
    }

    fn apply(
        &self,
        key: KeyRef<'_>,
        author: Option<Owner>,
        Copied { marks, mut value }: Copied,
        store: impl FnOnce(Put<'_>) -> Outcome,
    ) -> Outcome {
        let (mode, lifetime) = match self {
            Self::Extend { more, is_in_front } => {
                value.reserve_exact(more.len());
                value.extend_from_slice(more);
                value.rotate_right(if *is_in_front { more.len() } else { 0 });
                (Mode::Amend(marks.serial), None)
            }
            Self::Touch(lifetime) => (Mode::Touch(marks.serial), *lifetime),
        };
        let terms = Terms { mode, author, ..Terms::default() };
        store(Put { lifetime, terms, ..Put::plain(key, &value.into()) })
    }
}

/// A revision is no hit, and is not counted as one.
fn copy(segment: &Segment, key: KeyRef<'_>, max_bytes: usize) -> Result<Copied, Read> {
    let mut copied = Copied::default();
    match segment.read(key, &SystemClock, max_bytes, &mut copied) {
        Read::Hit(_) => Ok(copied),
        other => Err(other),
    }
}

/// What a key holds.
enum Old {
    Absent,
    Small(Copied),
    /// Of this many bytes, which were not copied.
    Large(usize),
}

fn copy_small(engine: &mut Engine<SystemClock>, key: KeyRef<'_>, max_bytes: usize) -> Old {
    match engine.serial(key).map(|_| copy(engine.segment(), key, max_bytes)) {
        Some(Ok(copied)) => Old::Small(copied),
        Some(Err(Read::TooLarge(bytes))) => Old::Large(bytes),
        Some(Err(_)) | None => Old::Absent,
    }
}

const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";
const NO_TICKET: &str = "a put with no ticket has no malformed one";

impl Session {
    /// Returns false if there is no value to revise, or the result would be too large.
    pub async fn revise(&self, name: &[u8], edit: Edit) -> Result<bool, Reply> {
        let (common, key, author) = (&self.server.common, self.server.rules.key(name), self.author);
        let room = |limit: usize| limit.saturating_sub(edit.added_bytes());
        let max_bytes = room(common.max_value_bytes);
        let at_once = common.hub.with(|engine| {
            match copy_small(engine, key, room(SLICE_BYTES).min(max_bytes)) {
                Old::Absent => Some(Outcome::Absent),
                Old::Large(bytes) if bytes > max_bytes => Some(Outcome::Absent),
                // An empty value is small, whatever is added to it.
                Old::Small(old) if edit.added_bytes() <= SLICE_BYTES => {
                    Some(edit.apply(key, author, old, |it| engine.put(it).expect(NO_TICKET)))
                }
                Old::Small(_) | Old::Large(_) => None,
            }
        });
        let outcome = match at_once {
            Some(outcome) => outcome,
            None => self.revise_large(name, edit, max_bytes).await?,
        };
        Ok(outcome != Outcome::Absent)
    }

    async fn revise_large(
        &self,
        name: &[u8],
        edit: Edit,
        max_bytes: usize,
    ) -> Result<Outcome, Reply> {
        let turn = self.server.revision_turn.clone().acquire_owned().await;
        let (server, name, author) = (self.server.clone(), name.to_vec(), self.author);
        let attempts = move || {
            let (_turn, hub, key) = (turn, &server.common.hub, server.rules.key(&name));
            let store = |put: Put<'_>| hub.put_large(put).expect(NO_TICKET);
            let attempt = |_| match copy(hub.segment(), key, max_bytes) {
                Ok(old) => edit.apply(key, author, old, store),
                Err(Read::Contended) => Outcome::Conflict,
                Err(_) => Outcome::Absent,
            };
            (0..LARGE_ATTEMPTS).map(attempt).find(|it| *it != Outcome::Conflict)
        };
        let outcome = task::spawn_blocking(attempts).await.map_err(server_error)?;
        outcome.ok_or("SERVER_ERROR the value keeps changing; try again".into())
    }

    pub async fn touch(&self, name: &[u8], exptime: i64) -> Reply {
        let (count, reply) = match self.revise(name, Edit::Touch(lifetime(exptime))).await {
            Ok(true) => (Count::TouchHits, "TOUCHED"),
            Ok(false) => (Count::TouchMisses, "NOT_FOUND"),
            Err(failure) => return failure,
        };
        self.server.counts.add(count, 1);
        reply.into()
    }

    /// `incr` wraps around, and `decr` stops at zero.
    pub fn count(&self, name: &[u8], amount: u64, is_upward: bool) -> Reply {
        let key = self.server.rules.key(name);
        let counted = self.server.common.hub.with(|engine| {
            let Copied { marks, value } = match copy_small(engine, key, MAX_COUNTER_BYTES) {
                Old::Absent => return Ok(None),
                Old::Large(_) => return Err(NOT_A_NUMBER),
                Old::Small(copied) => copied,
            };
            let digits = value.trim_ascii_start().split(|it| it.is_ascii_whitespace()).next();
            let old: u64 = command::number(digits).ok_or(NOT_A_NUMBER)?;
            let new = if is_upward { old.wrapping_add(amount) } else { old.saturating_sub(amount) };
            // memcached pads a number that has shrunk, and programs were written against that.
            let value = format!("{new:<0$}", value.len()).into();
            let terms = Terms { mode: Mode::Amend(marks.serial), author: self.author, flags: 0 };
            engine.put(Put { terms, ..Put::plain(key, &value) }).expect(NO_TICKET);
            Ok(Some(new))
        });
        let (hits, misses) = match is_upward {
            true => (Count::IncrHits, Count::IncrMisses),
            false => (Count::DecrHits, Count::DecrMisses),
        };
        let (count, reply) = match counted {
            Ok(Some(new)) => (hits, new.to_string().into()),
            Ok(None) => (misses, "NOT_FOUND".into()),
            Err(mistake) => return mistake.into(),
        };
        self.server.counts.add(count, 1);
        reply
    }
}
