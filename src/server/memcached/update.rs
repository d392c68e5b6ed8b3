//! The commands that change a value: read it, and put its successor unless it has changed since.
//!
//! A small value is revised under the engine's lock, so that nothing comes in between. A large one
//! is copied and stored while other calls go on, and that may have to be tried again.

use bytes::Bytes;
use epg_cache_arena::{Clock, KeyRef, Read, Segment, SystemClock};
use epg_cache_engine::{
    Engine, Lifetime, Mode, Outcome, Owner, Presence, Put, PutOptions, SLICE_BYTES, Started,
};
use tokio::task;

use super::{
    Server, command, lifetime,
    retrieve::Copied,
    session::{Reply, Session, server_error},
    stats::Count,
};

const LARGE_ATTEMPTS: usize = 8;
/// A counter has twenty digits at most, but may be padded.
const MAX_COUNTER_BYTES: usize = 1024;
const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";
const NO_TICKET: &str = "a put with no ticket has no malformed one";

pub enum Edit {
    Extend {
        more: Bytes,
        is_in_front: bool,
    },
    Touch(Option<Lifetime>),
    /// Upward it wraps around, and downward it stops at zero.
    Count {
        amount: u64,
        is_upward: bool,
    },
}

/// A value's successor.
struct Revision {
    value: Bytes,
    mode: Mode,
    lifetime: Option<Lifetime>,
}

impl Revision {
    fn put<'a>(&'a self, key: KeyRef<'a>, author: Owner) -> Put<'a> {
        let options = PutOptions { mode: self.mode, author: Some(author), flags: 0 };
        Put { lifetime: self.lifetime, options, ..Put::plain(key, &self.value) }
    }
}

/// What became of one try, and the value that it meant to store.
type Tried = Result<(Outcome, Bytes), Reply>;

impl Edit {
    fn added_bytes(&self) -> usize {
        if let Self::Extend { more, .. } = self { more.len() } else { 0 }
    }

    /// The largest value that it applies to.
    fn max_bytes(&self, max_value_bytes: usize) -> usize {
        match self {
            Self::Count { .. } => MAX_COUNTER_BYTES,
            _ => max_value_bytes.saturating_sub(self.added_bytes()),
        }
    }

    fn refuse_large_value(&self) -> Tried {
        match self {
            Self::Count { .. } => Err(NOT_A_NUMBER.into()),
            _ => Ok((Outcome::Absent, Bytes::new())),
        }
    }

    fn apply(&self, Copied { item_meta, mut value }: Copied) -> Result<Revision, Reply> {
        let (mut mode, mut lifetime) = (Mode::Amend(item_meta.cas_id), None);
        match *self {
            Self::Extend { ref more, is_in_front } => {
                value.reserve_exact(more.len());
                value.extend_from_slice(more);
                value.rotate_right(if is_in_front { more.len() } else { 0 });
            }
            Self::Touch(new) => (mode, lifetime) = (Mode::Touch(item_meta.cas_id), new),
            Self::Count { amount, is_upward } => {
                let digits = value.trim_ascii_start().split(u8::is_ascii_whitespace).next();
                let old: u64 = command::number(digits).ok_or(NOT_A_NUMBER)?;
                let new =
                    if is_upward { old.wrapping_add(amount) } else { old.saturating_sub(amount) };
                // memcached pads a number that has shrunk, and programs were written against that.
                value = format!("{new:<0$}", value.len()).into();
            }
        }
        Ok(Revision { value: value.into(), mode, lifetime })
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

/// Why a value could not be read.
fn missing(engine: &Engine<SystemClock>, key: KeyRef<'_>) -> Tried {
    let outcome = match engine.presence(key) {
        Presence::Absent => Outcome::Absent,
        Presence::Hidden => Outcome::Suspended,
        Presence::Live(_) => Outcome::Conflict,
    };
    Ok((outcome, Bytes::new()))
}

impl Server {
    /// `None` if it takes more than a slice of work.
    fn revise_at_once(&self, key: KeyRef<'_>, author: Owner, edit: &Edit) -> Option<Tried> {
        let max_bytes = edit.max_bytes(self.common.max_value_bytes);
        let small_bytes = SLICE_BYTES.checked_sub(edit.added_bytes())?;
        self.common.hub.with(|engine| {
            let revision = match copy(engine.segment(), key, small_bytes.min(max_bytes)) {
                Ok(old) => edit.apply(old),
                Err(Read::TooLarge(bytes)) => {
                    return (bytes > max_bytes).then(|| edit.refuse_large_value());
                }
                Err(_) => return Some(missing(engine, key)),
            };
            let store = |revision: Revision| match engine
                .start_put(revision.put(key, author))
                .expect(NO_TICKET)
            {
                Started::Done(outcome) => Some((outcome, revision.value.clone())),
                Started::Unfinished(_) => None,
            };
            revision.map(store).transpose()
        })
    }

    fn revise_in_slices(&self, key: KeyRef<'_>, author: Owner, edit: &Edit) -> Tried {
        let hub = &self.common.hub;
        match copy(hub.segment(), key, edit.max_bytes(self.common.max_value_bytes)) {
            Ok(old) => {
                let revision = edit.apply(old)?;
                Ok((hub.put(revision.put(key, author)).expect(NO_TICKET), revision.value))
            }
            Err(Read::TooLarge(_)) => edit.refuse_large_value(),
            Err(_) => hub.with(|engine| missing(engine, key)),
        }
    }
}

fn is_conflict(tried: &Tried) -> bool {
    matches!(tried, Ok((Outcome::Conflict, _)))
}

impl Session {
    /// Returns the new value. `None` if there is no value to revise, or the result would be too large.
    pub async fn revise(&self, name: &[u8], edit: Edit) -> Result<Option<Bytes>, Reply> {
        let at_once = self.server.revise_at_once(self.server.rules.key(name), self.owner, &edit);
        let (outcome, value) = match at_once.filter(|tried| !is_conflict(tried)) {
            Some(tried) => tried?,
            None => Box::pin(self.revise_large(name, edit)).await?,
        };
        match outcome {
            Outcome::Stored | Outcome::Declined => Ok(Some(value)),
            Outcome::Absent | Outcome::Overtaken => Ok(None),
            Outcome::Conflict => Err("SERVER_ERROR the value keeps changing; try again".into()),
            Outcome::Suspended => Err(self.server.undecided()),
            Outcome::NoRoom => Err(super::store::OUT_OF_MEMORY.into()),
        }
    }

    async fn revise_large(&self, name: &[u8], edit: Edit) -> Tried {
        let turn = self.server.revision_turn.clone().acquire_owned().await;
        let (server, name, author) = (self.server.clone(), name.to_vec(), self.owner);
        let attempts = move || {
            let (_turn, key) = (turn, server.rules.key(&name));
            let mut tries =
                (0..LARGE_ATTEMPTS).map(|_| server.revise_in_slices(key, author, &edit));
            tries.find(|tried| !is_conflict(tried)).unwrap_or(Ok((Outcome::Conflict, Bytes::new())))
        };
        task::spawn_blocking(attempts).await.map_err(server_error)?
    }

    pub async fn touch(&self, name: &[u8], exptime: i64) -> Reply {
        let (count, reply) = match self.revise(name, Edit::Touch(lifetime(exptime))).await {
            Ok(Some(_)) => (Count::TouchHits, "TOUCHED"),
            Ok(None) => (Count::TouchMisses, "NOT_FOUND"),
            Err(failure) => return failure,
        };
        self.server.counts.add(count, 1);
        reply.into()
    }

    pub async fn count(&self, name: &[u8], amount: u64, is_upward: bool) -> Reply {
        let (hits, misses) = match is_upward {
            true => (Count::IncrHits, Count::IncrMisses),
            false => (Count::DecrHits, Count::DecrMisses),
        };
        let (count, reply) = match self.revise(name, Edit::Count { amount, is_upward }).await {
            Ok(Some(new)) => {
                self.with_tickets(name, |tickets| {
                    tickets.note_hit(self.owner, name, SystemClock.now())
                });
                (hits, String::from_utf8_lossy(new.trim_ascii_end()).into_owned().into())
            }
            Ok(None) => (misses, "NOT_FOUND".into()),
            Err(failure) => return failure,
        };
        self.server.counts.add(count, 1);
        reply
    }
}
