//! What a put asks for, and what becomes of it.

use std::{num::NonZeroU64, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{CasId, KeyRef, Ticket};

use super::Owner;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    For(Duration),
    UntilUnixMs(u64),
}

/// The fields mean what `PutRequest` in `cache.proto` says, and are within its limits.
#[derive(Debug, Clone, Copy)]
pub struct Put<'a> {
    pub key: KeyRef<'a>,
    pub value: &'a Bytes,
    pub ticket: Option<Ticket>,
    pub tables: &'a [String],
    pub tags: &'a [String],
    pub lifetime: Option<Lifetime>,
    pub ignores_database: bool,
    pub options: PutOptions,
}

impl<'a> Put<'a> {
    /// With no ticket, labels or lifetime.
    pub fn plain(key: KeyRef<'a>, value: &'a Bytes) -> Self {
        let options = PutOptions::default();
        Self {
            key,
            value,
            ticket: None,
            tables: &[],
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
    /// Stored with the value and returned with it. They mean nothing to the engine.
    pub flags: u32,
    /// Deletes and flushes by the same author do not overtake the put. See
    /// [`super::Engine::invalidate_as`].
    pub author: Option<Owner>,
    /// A put with no ticket overtakes the earlier tickets for its key, except within its own group.
    /// There the last write wins.
    pub group: Option<WriterGroup>,
    /// For a caller who will not learn that its put was overtaken, and takes the old value for gone.
    pub drops_old_value_if_overtaken: bool,
    /// If the put has no ticket, a delete of its key during the upload counts as having come first.
    pub ignores_concurrent_deletes: bool,
}

/// Names a set of callers whose puts do not overtake each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WriterGroup(pub NonZeroU64);

/// What the key must hold at the moment of publishing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Mode {
    /// Anything or nothing.
    #[default]
    Set,
    /// Nothing.
    Add,
    /// Any value.
    Replace,
    /// This value.
    Swap(CasId),
    /// This value, which is all that changes: the entry keeps its tick, labels, flags and expiry.
    Amend(CasId),
    /// This value, which the put repeats: only the entry's lifetime changes.
    Touch(CasId),
}

/// What a key holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Absent,
    /// A value that reads miss while a feed is behind. It may turn out to be current or not.
    Hidden,
    Live(CasId),
}

/// The first four mean what `PutOutcome` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Overtaken,
    Suspended,
    Declined,
    /// It does not fit beside an upload, even with every entry gone.
    NoRoom,
    /// The [`Mode`] asks for a value, and there is none.
    Absent,
    /// The key holds a value that the [`Mode`] rules out.
    Conflict,
}
