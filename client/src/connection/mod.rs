//! A client's connection to its daemon.
//!
//! One task, the supervisor, connects, attaches to the shared memory, detects failures and
//! reconnects. Reads and puts only use the session and the mapping that it has published, so they
//! never wait for a connection.
//!
//! There are two connections. The primary one carries the `Pipeline` stream, in plain frames or over
//! gRPC. The secondary one is gRPC. It carries admin calls and large values, which would otherwise
//! delay that stream.
//!
//! | module | job |
//! |---|---|
//! | `supervisor` | The task that connects, attaches and reconnects. |
//! | `connector` | The address and the credentials, from which connections are made. |
//! | `handshake` | Opens the `Pipeline`, and chooses its transport. |
//! | `transport`, `framed`, `socket` | Either transport, the one of plain frames, and its socket. |
//! | `drive` | Polls a call outside the runtime, and decides who reads its response. |
//! | `session` | One `Pipeline` stream, with the calls that await its responses. |
//! | `direct` | Reads from shared memory. |
//! | `remote_read` | The result of a read from the daemon. |
//! | `lease` | The leases that misses have granted, and their renewal. |
//! | `background_puts` | The puts that `get_or_load` does not wait for. |
//! | `warnings` | Problems that fail no call. |

mod background_puts;
mod connector;
mod direct;
mod drive;
mod framed;
mod handshake;
mod lease;
mod remote_read;
mod session;
mod socket;
mod supervisor;
mod transport;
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

use self::connector::{Connector, Credentials};
pub use self::{
    background_puts::PutCompletion,
    connector::Stub,
    direct::{Direct, DirectRead, Reader},
    drive::Caller,
    lease::Lease,
    remote_read::RemoteRead,
    session::Session,
    supervisor::supervise,
    warnings::Warnings,
};
use crate::{Error, Key, Options};

/// Concurrent unary calls. This is below the daemon's limit on open streams per connection.
const MAX_UNARY_CALLS: usize = 128;
/// Concurrent large transfers. This is below the number that the daemon queues per connection.
const MAX_BULK_TRANSFERS: usize = 8;
/// A unary call is retried only if it fails within this time. A slower failure means that the call
/// reached a daemon, and the caller should get that daemon's error.
const RETRY_WINDOW: Duration = Duration::from_secs(2);
/// How many times a large transfer is tried while the daemon has no buffer space for it. Each
/// attempt queues in the daemon for up to a second.
const BULK_ATTEMPTS: usize = 30;
const BULK_RETRY_DELAY: Duration = Duration::from_millis(100);

/// How a client currently reads from the cache.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// Hits are read straight from shared memory.
    Direct,
    /// Reads go to the daemon, over a socket. The string says why shared memory is not used.
    Remote(String),
    /// The daemon is unavailable, and the string says why. Reads miss, and the client keeps trying
    /// to connect.
    Unavailable(String),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Direct => f.write_str("reading from shared memory"),
            Self::Remote(reason) => write!(f, "reading over a socket: {reason}"),
            Self::Unavailable(reason) => write!(f, "the cache is unavailable: {reason}"),
        }
    }
}

/// The state that the supervisor and all clones of a client share.
pub struct Connection {
    pub options: Options,
    /// Cancelled once the first attempt to connect has succeeded or failed.
    pub first_attempt: CancellationToken,
    pub warnings: Arc<Warnings>,
    pub direct: Direct,
    session: ArcSwapOption<Session>,
    status: Mutex<Status>,
    address: Address,
    connector: ArcSwap<Connector>,
    /// The error with which the daemon refused to open a session, and whether it has been logged.
    refusal: Mutex<Option<(Error, bool)>>,
    /// After a refusal, the supervisor retries only when this is notified. A job that only syncs or
    /// invalidates never needs a session.
    session_wanted: Notify,
    unary_permits: Semaphore,
    bulk_permits: Arc<Semaphore>,
}

impl Connection {
    pub fn new(address: &str, options: Options) -> Result<Self, Error> {
        let address: Address = address.parse().map_err(Error::address)?;
        let connector = ArcSwap::from_pointee(Connector::new(
            &address,
            &options,
            Credentials::read(&options)?,
        )?);
        Ok(Self {
            options,
            first_attempt: CancellationToken::new(),
            warnings: Arc::default(),
            direct: Direct::default(),
            session: ArcSwapOption::empty(),
            status: Mutex::new(Status::Unavailable(format!("{address}: not connected yet"))),
            address,
            connector,
            refusal: Mutex::default(),
            session_wanted: Notify::new(),
            unary_permits: Semaphore::new(MAX_UNARY_CALLS),
            bulk_permits: Arc::new(Semaphore::new(MAX_BULK_TRANSFERS)),
        })
    }

    pub fn status(&self) -> Status {
        self.session_wanted.notify_one();
        lock(&self.status).clone()
    }

    /// Returns the current session, or the reason why there is none. A refusal is logged here and
    /// not by the supervisor, because it does not matter to a job that never needs a session.
    pub fn session(&self) -> Result<Arc<Session>, Error> {
        self.try_session().ok_or_else(|| {
            let Some((error, was_logged)) = lock(&self.refusal)
                .as_mut()
                .map(|(error, is_logged)| (error.clone(), mem::replace(is_logged, true)))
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

    pub fn try_session(&self) -> Option<Arc<Session>> {
        self.session.load_full()
    }

    /// Reads the credential files again, and returns a connector that uses them. If they are
    /// unusable at the moment, the previous credentials stay in force.
    fn refresh_connector(&self) -> Arc<Connector> {
        let changed = Credentials::read(&self.options)
            .ok()
            .filter(|credentials| *credentials != self.connector.load().credentials);
        if let Some(Ok(connector)) =
            changed.map(|credentials| Connector::new(&self.address, &self.options, credentials))
        {
            self.connector.store(Arc::new(connector));
        }
        self.connector.load_full()
    }

    fn secondary(&self) -> Stub {
        self.refresh_connector().secondary.clone()
    }

    /// See [`Session::is_putting`].
    pub fn is_putting(&self, key: &Key) -> bool {
        self.session.load().as_ref().is_some_and(|session| session.is_putting(key))
    }

    /// Returns the error for a session that is missing or has just ended.
    fn unavailable(&self) -> Error {
        Error::Unavailable(match self.status() {
            Status::Unavailable(reason) => reason,
            _ => format!("{}: the connection was lost", self.address),
        })
    }

    /// Makes a unary call on the secondary connection. The call is retried once in case that
    /// connection had died unnoticed, so it must be idempotent.
    pub async fn unary<T, F>(&self, timeout: Duration, call: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.with_timeout(timeout, async {
            let _permit = self.unary_permits.acquire().await;
            let start = time::Instant::now();
            match call(self.secondary()).await.map_err(Error::status) {
                Err(Error::Unavailable(_)) if start.elapsed() < RETRY_WINDOW => {
                    call(self.secondary()).await.map_err(Error::status)
                }
                result => result,
            }
        })
        .await
        .map(tonic::Response::into_inner)
    }

    /// Transfers a large value on the secondary connection. The transfer is aborted if `session`
    /// ends.
    pub async fn bulk<T, F>(
        &self,
        session: &Session,
        call: impl Fn(Stub) -> F + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>> + Send + 'static,
    {
        const TIMEOUT: Duration = Duration::from_secs(120);
        let permits = self.bulk_permits.clone();
        let stub = self.secondary();
        // The transfer runs in its own task. A batch's future is not polled while a blocking loader
        // runs, so it would hold its permits all that time.
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let _permit = permits.acquire().await;
            for _ in 1..BULK_ATTEMPTS {
                match call(stub.clone()).await {
                    Err(status) if status.code() == Code::ResourceExhausted => {}
                    result => return result.map_err(Error::status),
                }
                time::sleep(BULK_RETRY_DELAY).await;
            }
            call(stub).await.map_err(Error::status)
        }));
        let transfer =
            self.with_timeout(TIMEOUT, async { task.await.map_err(|_| self.unavailable())? });
        session.abort_if_ended(transfer).await.map(tonic::Response::into_inner)
    }

    /// Applies a timeout to `work`, and adds the daemon's address to an [`Error::Unavailable`].
    async fn with_timeout<T>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let timed_out = |_| Err(Error::Unavailable(format!("no answer within {timeout:?}")));
        time::timeout(timeout, work).await.unwrap_or_else(timed_out).map_err(|error| match error {
            Error::Unavailable(reason) => Error::Unavailable(format!("{}: {reason}", self.address)),
            other => other,
        })
    }
}

/// Ignores poisoning, because no code that can panic runs under this crate's locks.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
