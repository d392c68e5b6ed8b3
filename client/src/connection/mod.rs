//! A client's hold on its daemon.
//!
//! One task, the supervisor, connects, attaches, watches and reconnects. Calls only look at what it
//! has published, so none of them ever waits for a connection.

mod background_puts;
mod connector;
mod direct;
mod lease;
mod session;
mod supervisor;
mod warnings;

use std::{
    fmt, mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use arc_swap::{ArcSwap, ArcSwapOption};
use epg_cache_proto::Address;
use tokio::{
    sync::{Notify, Semaphore},
    time,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::Code;

use self::connector::{Credentials, Route};
pub use self::{
    background_puts::Sequel,
    connector::Stub,
    direct::{Direct, Seen},
    lease::{Answer, Lease},
    session::Session,
    supervisor::supervise,
    warnings::Warnings,
};
use crate::{Error, Key, Options};

/// Fewer than the daemon lets one connection have open.
const SIDE_CALLS: usize = 128;
/// Fewer than the daemon lets one connection queue.
const BULK_TRANSFERS: usize = 8;
/// A call that fails later than this has reached a daemon, whose reason the caller should get.
const PROMPT_FAILURE: Duration = Duration::from_secs(2);
/// A large transfer is tried this often while the daemon has no room for it, a second each time.
const BULK_ATTEMPTS: usize = 30;
const BULK_PAUSE: Duration = Duration::from_millis(100);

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
    route: ArcSwap<Route>,
    /// Why the daemon would not open a session, if it was reached, and whether that has been logged.
    refusal: Mutex<Option<(Error, bool)>>,
    /// A refused client tries again only when a session is wanted: a sync job never wants one.
    session_wanted: Notify,
    side_turns: Semaphore,
    bulk_turns: Arc<Semaphore>,
}

impl Link {
    pub fn new(address: &str, options: Options) -> Result<Self, Error> {
        let address: Address = address.parse().map_err(Error::address)?;
        let route =
            ArcSwap::from_pointee(Route::new(&address, &options, Credentials::read(&options)?)?);
        Ok(Self {
            options,
            first_attempt: CancellationToken::new(),
            warnings: Arc::default(),
            direct: ArcSwapOption::empty(),
            session: ArcSwapOption::empty(),
            status: Mutex::new(Status::Unavailable(format!("{address}: not connected yet"))),
            address,
            route,
            refusal: Mutex::default(),
            session_wanted: Notify::new(),
            side_turns: Semaphore::new(SIDE_CALLS),
            bulk_turns: Arc::new(Semaphore::new(BULK_TRANSFERS)),
        })
    }

    pub fn status(&self) -> Status {
        self.session_wanted.notify_one();
        lock(&self.status).clone()
    }

    /// For a call that needs one. A refusal is logged only here, since a sync job needs none.
    pub fn session(&self) -> Result<Arc<Session>, Error> {
        self.session_if_any().ok_or_else(|| {
            let Some((error, was_logged)) = lock(&self.refusal)
                .as_mut()
                .map(|it| (it.0.clone(), mem::replace(&mut it.1, true)))
            else {
                return self.unavailable();
            };
            self.session_wanted.notify_one();
            if !was_logged {
                self.warnings.warn(error.to_string());
            }
            error
        })
    }

    pub fn session_if_any(&self) -> Option<Arc<Session>> {
        self.session.load_full()
    }

    /// Reads the credentials again. Files that cannot be used just now leave the last ones in force.
    fn fresh_route(&self) -> Arc<Route> {
        let changed =
            Credentials::read(&self.options).ok().filter(|it| *it != self.route.load().credentials);
        if let Some(Ok(route)) = changed.map(|it| Route::new(&self.address, &self.options, it)) {
            self.route.store(Arc::new(route));
        }
        self.route.load_full()
    }

    fn side(&self) -> Stub {
        self.fresh_route().side.clone()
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
            let _turn = self.side_turns.acquire().await;
            let start = time::Instant::now();
            match call(self.side()).await.map_err(Error::status) {
                Err(Error::Unavailable(_)) if start.elapsed() < PROMPT_FAILURE => {
                    call(self.side()).await.map_err(Error::status)
                }
                result => result,
            }
        })
        .await
        .map(tonic::Response::into_inner)
    }

    /// Moves a large value on the second connection, for as long as the session lasts.
    pub async fn bulk<T, F>(
        &self,
        session: &Session,
        call: impl Fn(Stub) -> F + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>> + Send + 'static,
    {
        const LIMIT: Duration = Duration::from_secs(120);
        let (turns, stub) = (self.bulk_turns.clone(), self.side());
        // A task of its own: a batch is not polled while a blocking loader runs, and would keep turns.
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let _turn = turns.acquire().await;
            for _ in 1..BULK_ATTEMPTS {
                match call(stub.clone()).await {
                    Err(status) if status.code() == Code::ResourceExhausted => {}
                    result => return result.map_err(Error::status),
                }
                time::sleep(BULK_PAUSE).await;
            }
            call(stub).await.map_err(Error::status)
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

/// No code that can panic runs under this crate's locks.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
