//! The arguments, options and outcomes of a put.

use std::{num::NonZeroU64, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{CasId, Expiry, KeyRef, Moment, Ticket};

use super::{Owner, Rows};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    For(Duration),
    UntilUnixMs(u64),
}

impl Lifetime {
    pub(crate) fn expiry(self, now: Moment) -> Expiry {
        match self {
            Self::For(ttl) => Expiry::At(now.after(ttl)),
            Self::UntilUnixMs(ms) => Expiry::AtUnixMs(ms),
        }
    }
}

/// A request to store a value. The caller must already have checked the sizes and counts of its
/// fields against the daemon's limits.
#[derive(Debug, Clone, Copy)]
pub struct Put<'a> {
    pub key: KeyRef<'a>,
    pub value: &'a Bytes,
    /// The ticket from the miss that led to this put. A later invalidation overtakes the put.
    pub ticket: Option<Ticket>,
    /// The tables that the value was read from. If there are none, it depends on every table.
    pub tables: &'a [String],
    /// Narrows some of those tables: the value was read from only these of their rows.
    pub rows: &'a [Rows],
    pub tags: &'a [String],
    pub lifetime: Option<Lifetime>,
    /// Whether the value is independent of the database, so that no change there invalidates it.
    pub ignores_database: bool,
    pub options: PutOptions,
}

impl<'a> Put<'a> {
    /// A put with no ticket, tables, tags or lifetime.
    pub fn plain(key: KeyRef<'a>, value: &'a Bytes) -> Self {
        let options = PutOptions::default();
        Self {
            key,
            value,
            ticket: None,
            tables: &[],
            rows: &[],
            tags: &[],
            lifetime: None,
            ignores_database: false,
            options,
        }
    }
}

/// A put's condition, and the exceptions to the rules for overtaking. By default there are none.
#[derive(Debug, Clone, Copy, Default)]
pub struct PutOptions {
    pub mode: Mode,
    /// Opaque flags, which are stored with the value and returned with it.
    pub flags: u32,
    /// How long the value stays, as the previous value, after a database change or its expiry.
    pub grace: Duration,
    /// Deletes and flushes by the same author do not overtake the put. See
    /// [`super::Engine::invalidate_as`].
    pub author: Option<Owner>,
    /// A put with no ticket overtakes the earlier tickets for its key, except within its own group.
    /// There the last write wins.
    pub group: Option<WriterGroup>,
    /// Removes the key's old value if the put is overtaken. This is for a caller who is not told
    /// the outcome, and assumes that the old value is gone.
    pub drops_old_value_if_overtaken: bool,
    /// If the put has no ticket, a delete of its key during the sliced put is treated as having come
    /// before the put, and does not overtake it.
    pub ignores_concurrent_deletes: bool,
}

/// Names a set of callers whose puts do not overtake each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WriterGroup(pub NonZeroU64);

/// The condition of a put, which must be true at the moment when the value is published.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Mode {
    /// Stores the value whether or not the key has one.
    #[default]
    Set,
    /// Stores the value only if the key has none.
    Add,
    /// Stores the value only if the key already has one.
    Replace,
    /// Compare-and-swap: stores the value only if the key's entry has this CAS id.
    CompareAndSwap(CasId),
    /// Like `CompareAndSwap`, but changes only the value and the CAS id. The entry keeps its tick, tables,
    /// tags, flags and expiry.
    UpdateValue(CasId),
    /// Like `CompareAndSwap`, but changes only the entry's lifetime. The put must repeat the current value.
    Touch(CasId),
}

/// Whether a key has a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Absent,
    /// The key has a value, but reads miss it because a feed is behind. The value may turn out to
    /// be current or stale.
    Unverified,
    Live(CasId),
}

/// How a put ended. The value was stored only if this is `Stored`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    /// The value may be stale: its key or one of its scopes changed after it was read.
    Overtaken,
    /// Changes that would invalidate the value cannot be detected at present, because a deadline
    /// has passed or one of its scopes is held.
    Suspended,
    /// The value had already expired.
    AlreadyExpired,
    /// The value does not fit beside the space that a sliced put has pinned, even with every entry
    /// evicted.
    NoRoom,
    /// The [`Mode`] asks for a value, and there is none.
    Absent,
    /// The key holds a value that the [`Mode`] rules out.
    Conflict,
}
