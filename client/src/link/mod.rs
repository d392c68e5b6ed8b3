//! A client's hold on its daemon.
//!
//! One task, the supervisor, connects, attaches, watches and reconnects. Calls only look at what it
//! has published, so none of them ever waits for a connection.

mod direct;
mod lease;
mod session;
mod supervisor;
mod unawaited;
mod warnings;

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use epg_cache_proto::{Address, cache_client::CacheClient, limits::MAX_VALUE_BYTES};
use tokio::{sync::Semaphore, time};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::transport::{Channel, Endpoint};

pub use self::{
    direct::{Direct, Seen},
    lease::{Answer, Lease},
    session::Session,
    supervisor::supervise,
    unawaited::Sequel,
    warnings::Warnings,
};
use crate::{Error, Key, Options};

pub type Stub = CacheClient<Channel>;

const MAX_MESSAGE_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);
/// Fewer than the daemon lets one connection queue.
const BULK_TRANSFERS: usize = 8;
/// A call that fails later than this has reached a daemon, whose reason the caller should get.
const PROMPT_FAILURE: Duration = Duration::from_secs(2);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// How a client reads at the moment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// From shared memory.
    Direct,
    /// Over gRPC, for this reason.
    Remote(String),
    /// Not at all, for this reason. Reads miss, and the client keeps trying.
    Unavailable(String),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Direct => f.write_str("reading from shared memory"),
            Self::Remote(reason) => write!(f, "reading over gRPC: {reason}"),
            Self::Unavailable(reason) => write!(f, "the cache is unavailable: {reason}"),
        }
    }
}

pub struct Link {
    pub options: Options,
    /// Cancelled once the first attempt to connect has an outcome.
    pub first_attempt: CancellationToken,
    pub warnings: Arc<Warnings>,
    pub direct: ArcSwapOption<Direct>,
    session: ArcSwapOption<Session>,
    status: Mutex<Status>,
    address: Address,
    endpoint: Endpoint,
    /// A second connection, made on first use, for what must not hold up the `Pipeline`.
    side: Stub,
    bulk_turns: Arc<Semaphore>,
}

impl Link {
    pub fn new(address: &str, options: Options) -> Result<Self, Error> {
        let address: Address = address.parse().map_err(Error::address)?;
        let uri = match &address {
            Address::Tcp(authority) => format!("http://{authority}"),
            Address::Unix(_) => address.to_string(),
        };
        let endpoint = Endpoint::from_shared(uri)
            .map_err(|error| Error::Invalid(format!("{address} is not an address: {error}")))?
            .connect_timeout(options.timeout.max(options.admin_timeout))
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE.max(options.timeout).max(options.admin_timeout));
        Ok(Self {
            options,
            first_attempt: CancellationToken::new(),
            warnings: Arc::default(),
            direct: ArcSwapOption::empty(),
            session: ArcSwapOption::empty(),
            status: Mutex::new(Status::Unavailable(format!("{address}: not connected yet"))),
            address,
            side: stub(&endpoint),
            endpoint,
            bulk_turns: Arc::new(Semaphore::new(BULK_TRANSFERS)),
        })
    }

    pub fn status(&self) -> Status {
        lock(&self.status).clone()
    }

    pub fn session(&self) -> Result<Arc<Session>, Error> {
        self.session.load_full().ok_or_else(|| self.unavailable())
    }

    /// See [`Session::is_putting`].
    pub fn is_putting(&self, key: &Key) -> bool {
        self.session.load().as_ref().is_some_and(|session| session.is_putting(key))
    }

    /// Why a session is missing, or has just ended.
    fn unavailable(&self) -> Error {
        Error::Unavailable(match self.status() {
            Status::Unavailable(reason) => reason,
            _ => format!("{}: the connection was lost", self.address),
        })
    }

    /// A call on the second connection. It is sent twice if that had died unnoticed, so it must
    /// bear repeating.
    pub async fn unary<T, F>(&self, limit: Duration, call: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.within(limit, async {
            let start = time::Instant::now();
            match call(self.side.clone()).await.map_err(Error::status) {
                Err(Error::Unavailable(_)) if start.elapsed() < PROMPT_FAILURE => {
                    call(self.side.clone()).await.map_err(Error::status)
                }
                result => result,
            }
        })
        .await
        .map(tonic::Response::into_inner)
    }

    /// Moves a large value on the second connection, once, for as long as the session lasts.
    pub async fn bulk<T, F>(
        &self,
        session: &Session,
        call: impl FnOnce(Stub) -> F,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>> + Send + 'static,
    {
        const LIMIT: Duration = Duration::from_secs(120);
        let (turns, call) = (self.bulk_turns.clone(), call(self.side.clone()));
        // A task of its own: a batch is not polled while a blocking loader runs, and would keep turns.
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let _turn = turns.acquire().await;
            call.await.map_err(Error::status)
        }));
        let transfer = self.within(LIMIT, async { task.await.map_err(|_| self.unavailable())? });
        session.unless_lost(transfer).await.map(tonic::Response::into_inner)
    }

    /// Puts a limit on a wait, and the daemon's address in the error if it is away.
    async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let silent = |_| Err(Error::Unavailable(format!("no answer within {limit:?}")));
        time::timeout(limit, work).await.unwrap_or_else(silent).map_err(|error| match error {
            Error::Unavailable(reason) => Error::Unavailable(format!("{}: {reason}", self.address)),
            other => other,
        })
    }
}

/// A connection of its own, made on first use.
fn stub(endpoint: &Endpoint) -> Stub {
    CacheClient::new(endpoint.connect_lazy()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// No code that can panic runs under this crate's locks.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
