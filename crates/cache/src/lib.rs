//! The one API over the engine. A port, which is the code that serves one protocol, parses a
//! request, calls this crate, and writes the reply.
//!
//! | type | who uses it |
//! |---|---|
//! | [`Cache`] | A port whose clients handle tickets and name tables themselves, as gRPC's do. |
//! | [`Keyspace`], [`Connection`] | A port for stock clients: unmodified ones, such as memcached's, that know nothing of tickets. |
//! | [`LocalCache`] | The feeds, which report changes and extend the deadlines after which reads miss. |
//! | [`Upstream`] | The feeds implement it, so that this crate can call them without depending on them. |
//!
//! One lock guards the engine, and long work releases it after each *slice*, which takes about as long
//! as copying 256 KiB. A large value is written in slices. A hit takes no lock: it is read as a direct reader does.
//!
//! | module | job |
//! |---|---|
//! | `local`, `maintenance` | the engine behind its lock, and the thread for its periodic work |
//! | `get`, `batch`, `wait` | lookups: of one key, of many, and behind another caller's lease |
//! | `previous` | lookups that accept the previous value |
//! | `put` | stores |
//! | `revalidation` | what a database's feed calls so that entries are revalidated |
//! | `invalidation`, `journal` | what a caller asks to drop, and the recent history of that |
//! | `keyspace` | plain key names, a connection's tickets, conditional stores and read-modify-write |
//! | `state_file` | saves the entries at a clean stop, and restores them at the next start |
//! | `upstream` | the calls into the feeds |
//! | `protobuf` | conversions from and to `cache.proto`, which gRPC and the fleet's log share |

mod batch;
mod get;
mod invalidation;
mod journal;
mod keyspace;
mod local;
mod maintenance;
mod previous;
pub mod protobuf;
mod put;
mod revalidation;
mod state_file;
mod upstream;
mod wait;

use std::{sync::Arc, time::Duration};

use epg_cache_arena::InstanceId;
pub use epg_cache_engine::{
    Answer, CurvePoint, Get, Import, Lease, LeaseRequest, Lifetime, MAX_WAITER_VALUE_BYTES,
    MAX_WAITERS, Outcome, Owner, PendingScan, Policy, Previous, Put, PutOptions, Rows, Scan,
    Scanned, Scope, ScopeValue, Stats, TableUsage, TooManyGroups, Usage, Window,
};
use epg_cache_engine::{Engine, SLICE_BYTES};
use tokio::{sync::Semaphore, task};

pub use self::{
    batch::{BATCH_KEYS, BatchAction, BatchReply},
    get::{Item, Lookup},
    invalidation::{InvalidateError, Invalidation, Key, Selection, SyncError},
    journal::{Cause, InvalidationRecord, Source},
    keyspace::{
        Condition, Connection, KeyRows, KeyRule, KeyRules, Keyspace, Side, StoreOutcome,
        StoreRequest, UpdateOutcome, WriteError,
    },
    local::LocalCache,
    maintenance::Maintenance,
    previous::LookupOrPrevious,
    put::PutError,
    state_file::{Loader, Origin, SavedState, StateFile, StateFileError},
    upstream::{Resolution, ResolveError, Resolved, Upstream},
    wait::{SHARED_COPY_BYTES, Wait},
};

/// The daemon is shutting down. A new daemon may already serve its address, so this one can no
/// longer confirm an invalidation.
#[derive(Debug, thiserror::Error)]
#[error("the daemon is stopping")]
pub struct Stopping;

/// A daemon's entries, together with the feeds that keep them fresh. A clone is another handle to
/// the same cache.
#[derive(Clone)]
pub struct Cache {
    local: Arc<LocalCache>,
    upstream: Arc<dyn Upstream>,
    max_value_bytes: usize,
    /// Large values are updated one at a time, so their copies need no memory budget.
    large_update: Arc<Semaphore>,
}

impl Cache {
    pub fn new(
        local: Arc<LocalCache>,
        upstream: Arc<dyn Upstream>,
        max_value_bytes: usize,
    ) -> Self {
        Self { local, upstream, max_value_bytes, large_update: Arc::new(Semaphore::new(1)) }
    }

    /// The limit on a value. A port checks it before it reads the value from its client.
    pub fn max_value_bytes(&self) -> usize {
        self.max_value_bytes
    }

    pub fn instance(&self) -> InstanceId {
        self.local.instance()
    }

    /// The size of the main segment, index included.
    pub fn segment_bytes(&self) -> usize {
        self.local.segment().geometry().bytes()
    }

    pub fn uptime(&self) -> Duration {
        self.local.uptime()
    }

    pub fn stats(&self) -> Stats {
        self.local.stats()
    }

    /// What each table's changes have cost, in no particular order.
    pub fn table_usage(&self) -> Vec<(String, TableUsage)> {
        self.local.table_usage()
    }

    /// The latest imports into compared tables, the newest first.
    pub fn imports(&self) -> Vec<Import> {
        self.local.imports()
    }

    /// Divides the arena into at most 512 equal parts, and returns the percentage of each that is in use.
    pub fn memory_map(&self) -> Vec<u8> {
        self.local.with_engine(|engine| engine.memory_map())
    }

    /// The latest invalidations, the newest first.
    pub fn recent_invalidations(&self) -> Vec<InvalidationRecord> {
        self.local.journal().records()
    }

    /// How many invalidations have come from this source since the start.
    pub fn invalidation_count(&self, source: Source) -> u64 {
        self.local.journal().total(source)
    }

    /// Drops every entry of this daemon, and tells the fleet nothing.
    pub fn drop_own_entries(&self) {
        self.local.with_engine(|engine| engine.invalidate(&[Scope::Everything]));
    }

    /// From now on every read misses, no put is stored, and nobody waits.
    pub fn stop(&self) {
        self.local.with_engine(Engine::stop);
    }
}

/// Runs work that copies this many bytes. A short copy runs on this thread, and a long one on a
/// blocking thread, where it holds up no other connection.
pub async fn run_copy<R: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Stopping> {
    if bytes <= SLICE_BYTES {
        Ok(work())
    } else {
        task::spawn_blocking(work).await.map_err(|_| Stopping)
    }
}
