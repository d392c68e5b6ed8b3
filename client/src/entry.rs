//! What is put, and what becomes of it.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use epg_cache_proto::{self as proto, PutRequest, put_request::Expiry};

use crate::Key;

/// A value, with what should end it. Bytes and strings convert to an entry that ends with any
/// change to the database.
#[derive(Debug, Clone)]
#[must_use]
pub struct Entry(PutRequest);

impl Entry {
    pub fn new(value: impl Into<Vec<u8>>) -> Self {
        Self(PutRequest { value: value.into().into(), ..PutRequest::default() })
    }

    /// Names a table that the value was read from. Changes to other tables then leave it alone, so
    /// name them all.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.0.tables.push(name.into());
        self
    }

    /// Adds a label by which it can be invalidated.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.0.tags.push(tag.into());
        self
    }

    /// Ends it this long after the put, rounded up to a millisecond. Zero is an error.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        let ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        self.0.expiry = Some(Expiry::TtlMs(ms));
        self
    }

    /// Ends it at a time of day, such as the end of a programme.
    pub fn expire_at(mut self, time: SystemTime) -> Self {
        let ms = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        self.0.expiry = Some(Expiry::ExpireAtUnixMs(u64::try_from(ms).unwrap_or(u64::MAX)));
        self
    }

    /// Says that the value does not come from the database, so that no change there ends it.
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

/// Marks a moment before a query. A put that carries it is refused if the entry has been
/// invalidated since.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ticket(
    /// `None` if the daemon was away, and so can vouch for nothing.
    pub(crate) Option<Bytes>,
);

/// What became of a put. None of these is a reason to try again with the same value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PutOutcome {
    Stored,
    /// Invalidated since the ticket was issued, so the value may be out of date.
    Overtaken,
    /// The cache cannot hear of changes just now.
    Suspended,
    /// Already expired, or not admitted. Any older value is gone too.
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
