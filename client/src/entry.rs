//! The types of a put: the entry, the ticket that guards it, and the outcome.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use epg_cache_proto::{self as proto, PutRequest, put_request::Expiry};

use crate::{Key, Rows};

/// A value to cache, with the conditions that invalidate or expire it.
///
/// Bytes and strings convert to an entry that any change to the database invalidates.
#[derive(Debug, Clone)]
#[must_use]
pub struct Entry(PutRequest);

impl Entry {
    /// Creates an entry that never expires, and that any change to the database invalidates.
    pub fn new(value: impl Into<Vec<u8>>) -> Self {
        Self(PutRequest { value: value.into().into(), ..PutRequest::default() })
    }

    /// Names a table that the value was read from. Once an entry names a table, changes to other
    /// tables no longer invalidate it, so name every table that the query reads.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.0.tables.push(name.into());
        self
    }

    /// Names a table, and says that the value was read from only these of its rows. Changes to its
    /// other rows then leave the entry alone, even if [`Self::table`] names it too. Call it once
    /// for each set of rows that the query reads.
    pub fn rows(mut self, Rows(rows): Rows) -> Self {
        if !self.0.tables.contains(&rows.table) {
            self.0.tables.push(rows.table.clone());
        }
        self.0.rows.push(rows);
        self
    }

    /// Adds a tag, so that [`crate::Invalidation::tag`] can select the entry.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.0.tags.push(tag.into());
        self
    }

    /// Makes the entry expire this long after the put, rounded up to a millisecond. A zero TTL
    /// makes the put fail with [`crate::Error::Invalid`].
    pub fn ttl(mut self, ttl: Duration) -> Self {
        let ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        self.0.expiry = Some(Expiry::TtlMs(ms));
        self
    }

    /// Makes the entry expire at a wall-clock time, such as the end of a programme.
    pub fn expire_at(mut self, time: SystemTime) -> Self {
        let ms = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        self.0.expiry = Some(Expiry::ExpireAtUnixMs(u64::try_from(ms).unwrap_or(u64::MAX)));
        self
    }

    /// Keeps the value for this long after a database change or its expiry, for the callers of
    /// [`crate::Client::accept_previous`]. An explicit invalidation ends the grace at once. A grace
    /// of over a day makes the put fail with [`crate::Error::Invalid`].
    pub fn grace(mut self, grace: Duration) -> Self {
        self.0.grace_ms = u32::try_from(grace.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX);
        self
    }

    /// Declares that the value does not come from the database, so that no database change
    /// invalidates it.
    pub fn ignore_database(mut self) -> Self {
        self.0.ignore_database = true;
        self
    }

    pub(crate) fn value(&self) -> &Bytes {
        &self.0.value
    }

    pub(crate) fn into_request(self, key: &Key, ticket: Bytes) -> PutRequest {
        PutRequest { key: Some(key.to_proto()), ticket, ..self.0 }
    }
}

macro_rules! entry_from {
    ($($value:ty),*) => {$(
        impl From<$value> for Entry {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }
    )*};
}

entry_from!(Vec<u8>, &[u8], String, &str);

/// Records a moment before a query. A put that carries the ticket is refused if its entry has been
/// invalidated since that moment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ticket(
    /// `None` if the daemon was unavailable. Invalidations since then cannot be detected, so a put
    /// with such a ticket is never sent.
    pub(crate) Option<Bytes>,
);

/// The result of a put. No outcome is a reason to retry with the same value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PutOutcome {
    /// The value is in the cache.
    Stored,
    /// Not stored: the entry was invalidated after the ticket was issued, so the value may be
    /// stale.
    Overtaken,
    /// Not stored: the daemon cannot currently detect the changes that would invalidate the entry,
    /// for example because its connection to the database is down.
    Suspended,
    /// Not stored: the entry had already expired, or the eviction policy did not admit it. Any
    /// older value of the key has been removed too.
    Declined,
}

impl PutOutcome {
    pub(crate) fn from_proto(response: proto::PutResponse) -> Self {
        match response.outcome() {
            proto::PutOutcome::Stored => Self::Stored,
            proto::PutOutcome::Overtaken => Self::Overtaken,
            proto::PutOutcome::Suspended => Self::Suspended,
            proto::PutOutcome::Declined | proto::PutOutcome::Unspecified => Self::Declined,
        }
    }
}
