//! The cache as stock clients see it: plain key names, and no tickets, tables or tags.
//!
//! A rule for the name's prefix supplies the tables and tags. The ticket of each miss is kept here,
//! and added to the store that follows on the same connection. So a value that was read before a
//! change is not stored after it, although the client knows nothing of that.
//!
//! | module | job |
//! |---|---|
//! | `rules` | what a name stands for |
//! | `tickets` | the tickets of recent misses |
//! | `get`, `store`, `update` | reads, stores with a condition, and read-modify-write |

mod get;
mod rules;
mod store;
mod tickets;
mod update;

use std::{num::NonZeroU64, sync::Arc};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_engine::{Mode, WriterGroup};
use epg_cache_proto::limits::MAX_PARAMS_BYTES;
use parking_lot::Mutex;

use self::tickets::MissTickets;
pub use self::{
    rules::{KeyRows, KeyRule, KeyRules},
    store::{Condition, StoreOutcome, StoreRequest},
    update::{Side, UpdateOutcome},
};
use crate::{Cache, Cause, Invalidation, Owner, PutError, PutOptions, Stopping, SyncError};

/// Stock clients expect the last write to win, so their stores do not overtake each other.
const STOCK_CLIENTS: WriterGroup = WriterGroup(NonZeroU64::MIN);

/// Why a store or an update has failed. The client should be told.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the key has {0} bytes, and the limit is {MAX_PARAMS_BYTES}")]
    NameTooLong(usize),
    #[error("the value has {found} bytes, and the limit is {limit}")]
    ValueTooLarge { found: usize, limit: usize },
    #[error("the value does not fit in the cache")]
    OutOfMemory,
    /// The result depends on changes that a feed has yet to report.
    #[error("the cache cannot hear of changes just now, so nothing was changed; try again")]
    Suspended,
    #[error("the value keeps changing; try again")]
    Contended,
    #[error(transparent)]
    Put(#[from] PutError),
}

impl From<Stopping> for WriteError {
    fn from(stopping: Stopping) -> Self {
        Self::Put(stopping.into())
    }
}

/// What all the connections of one port share.
pub struct Keyspace {
    cache: Cache,
    rules: KeyRules,
    /// Whether a connection may carry the commands of several clients, and a client use several.
    are_connections_shared: bool,
    tickets: Mutex<MissTickets>,
    warn: Box<dyn Fn(String) + Send + Sync>,
}

impl Keyspace {
    /// `warn` tells the operator of trouble that clients are likely to hide. It may be called often.
    pub fn new(
        cache: Cache,
        rules: KeyRules,
        are_connections_shared: bool,
        warn: impl Fn(String) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let template = cache.local.segment().ticket(SystemClock.now());
        Arc::new(Self {
            cache,
            rules,
            are_connections_shared,
            tickets: Mutex::new(MissTickets::new(template, are_connections_shared)),
            warn: Box::new(warn),
        })
    }

    /// `cause` is what the journal records for this connection's deletes and flushes.
    pub fn connect(self: &Arc<Self>, cause: Cause) -> Connection {
        Connection { keyspace: self.clone(), owner: Owner::unique(), has_missed: false, cause }
    }

    /// MySQL's tables are held for a moment at each commit. That also suspends writes, but the feed
    /// is healthy then, and there is no warning.
    fn warn_of_suspension(&self) {
        if let Some(problem) = self.cache.upstream.problem() {
            (self.warn)(format!("stores are refused until the feed is back: {problem}"));
        }
    }
}

/// One stock client's connection. Its calls must be made in the order of the client's commands.
pub struct Connection {
    keyspace: Arc<Keyspace>,
    owner: Owner,
    /// A connection that has never missed has no tickets of its own, and skips the table's lock.
    has_missed: bool,
    cause: Cause,
}

impl Connection {
    /// Invalidates a key, in the whole fleet. Returns whether it had a value here.
    pub async fn delete(&self, name: &[u8]) -> Result<bool, SyncError> {
        // No entry has such a name, and the other members would take it for damage and flush.
        if name.len() > MAX_PARAMS_BYTES {
            return Ok(false);
        }
        let what = Invalidation::of_key(self.keyspace.rules.key(name));
        self.keyspace.cache.invalidate_as(&self.cause, self.author(), &what).await
    }

    /// Invalidates every entry, in the whole fleet. The future may outlive the connection, and does
    /// nothing until it is polled.
    pub fn flush(&self) -> impl Future<Output = Result<(), SyncError>> + Send + use<> {
        let (cache, cause, author) =
            (self.keyspace.cache.clone(), self.cause.clone(), self.author());
        async move { cache.invalidate_as(&cause, author, &Invalidation::Everything).await.map(drop) }
    }

    /// A client's own deletes and flushes do not overtake its later stores. A shared connection
    /// cannot tell its clients apart, so its deletes have no author and overtake them all.
    fn author(&self) -> Option<Owner> {
        (!self.keyspace.are_connections_shared).then_some(self.owner)
    }

    /// Returns `None`, and does not run `work`, if this connection can have no ticket for the key.
    fn with_tickets<R>(&self, name: &[u8], work: impl FnOnce(&mut MissTickets) -> R) -> Option<R> {
        let keyspace = &self.keyspace;
        let may_have_ticket = (self.has_missed || keyspace.are_connections_shared)
            && !keyspace.rules.rule(name).ignores_database;
        may_have_ticket.then(|| work(&mut keyspace.tickets.lock()))
    }
}

/// The options that all writes of a stock client have.
fn put_options(author: Owner, mode: Mode) -> PutOptions {
    PutOptions { mode, author: Some(author), group: Some(STOCK_CLIENTS), ..PutOptions::default() }
}
