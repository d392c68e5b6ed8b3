//! The daemon: its start and stop, and the ways in.

mod budget;
mod common;
mod grpc;
mod http;
mod in_place;
mod listener;
mod memcached;
mod memory;

use std::{
    io::{self, ErrorKind},
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use epg_cache_proto::Address;
use tokio::runtime::{self, Runtime};
use tokio_util::sync::CancellationToken;

pub use self::memory::MemoryError;
use self::{common::Common, listener::Listener};
use crate::{
    config::{DEFAULT_HTTP_ADDRESS, Http, Options, Size},
    engine::Engine,
    feed::{self, Database, Fault},
    hub::{Hub, Maintenance},
};

/// How long calls that are under way at a shutdown may take to finish.
const GRACE: Duration = Duration::from_secs(5);
/// More would only queue for the engine's lock.
const MAX_WORKER_THREADS: usize = 8;
const MAX_LARGE_COPY_THREADS: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0} is in use; stop the daemon that has it, or choose another address with {1}")]
    InUse(Address, &'static str),
    #[error("cannot listen on {0}: {1}")]
    Listen(Address, io::Error),
    #[error(transparent)]
    Memory(#[from] MemoryError),
    #[error("{0}")]
    DatabaseUrl(Fault),
    #[error("{0}")]
    Database(Fault),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// A running daemon, on threads of its own. Dropping it finishes its calls and removes its segments.
pub struct Daemon {
    addresses: Vec<Address>,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Daemon {
    /// Returns once the daemon is listening.
    pub fn start(options: Options) -> Result<Self, StartError> {
        let (stop, (report, started)) = (CancellationToken::new(), mpsc::channel());
        let stopped = stop.clone();
        let thread = thread::Builder::new().name("daemon".into()).spawn(move || {
            match Running::start(&options) {
                Ok((running, addresses)) => {
                    _ = report.send(Ok(addresses));
                    running.run_until(&stopped);
                }
                Err(error) => _ = report.send(Err(error)),
            }
        })?;
        let mut daemon = Self { addresses: Vec::new(), stop, thread: Some(thread) };
        daemon.addresses = started.recv().map_err(io::Error::other)??;
        Ok(daemon)
    }

    /// Where it serves gRPC.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop.cancel();
        // A panic there has already been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Running {
    runtime: Runtime,
    common: Arc<Common>,
    _maintenance: Maintenance,
}

impl Running {
    fn start(options: &Options) -> Result<(Self, Vec<Address>), StartError> {
        let password_file = options.database_password_file.as_deref();
        let database = options.database.as_ref().map(|url| Database::new(url, password_file));
        let database = database.transpose().map_err(StartError::DatabaseUrl)?;
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(cores.min(MAX_WORKER_THREADS))
            .max_blocking_threads(MAX_LARGE_COPY_THREADS)
            .enable_all()
            .build()?;
        let entered = runtime.enter();

        // Sockets first: a daemon that cannot have its address must leave nothing behind.
        let listeners = options.listen().into_iter().map(|address| bind(&address, "--listen"));
        let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
        let doors = options.memcached.iter().map(|address| bind(address, "--memcached"));
        let doors = doors.collect::<Result<Vec<_>, _>>()?;
        let http = bind_http(options.http.as_ref())?;
        let reserved = memory::reserve(options.memory, options.max_value)?;
        let hub = Hub::new(reserved.engine);
        let maintenance = Maintenance::start(hub.clone(), reserved.hint_file)?;
        tracing::info!(
            "holding {} of memory, for values of up to {}",
            Size(hub.segment().geometry().bytes()),
            reserved.max_value
        );

        let max_staleness = options.max_staleness.unwrap_or_default().0;
        let feed =
            database.map(|it| runtime.block_on(feed::follow(&it, max_staleness, hub.clone())));
        let feed = feed.transpose().map_err(StartError::Database)?.map(Arc::new);

        let common = Common::new(hub, feed.clone(), reserved.max_value.0);
        let tasks = &common.shutdown.tasks;
        if let Some(listener) = http {
            tracing::info!("HTTP probes on {}", listener.address());
            tasks.spawn(http::serve(listener, feed, common.shutdown.clone()));
        }
        let memcached = memcached::Server::new(common.clone(), options.memcached_rules.clone());
        for listener in doors {
            announce("memcached's protocol on", &listener);
            tasks.spawn(memcached.clone().serve(listener));
        }
        let grpc = runtime.block_on(grpc::Server::new(common.clone()));
        let addresses = listeners.iter().map(|it| it.address().clone()).collect();
        for listener in listeners {
            announce("listening on", &listener);
            tasks.spawn(grpc.clone().serve(listener));
        }
        drop(entered);
        Ok((Self { runtime, common, _maintenance: maintenance }, addresses))
    }

    fn run_until(self, stop: &CancellationToken) {
        let Common { hub, shutdown, .. } = &*self.common;
        self.runtime.block_on(async {
            stop.cancelled().await;
            // Readers must stop trusting this segment before a successor can have the address.
            hub.with(Engine::stop);
            shutdown.signal.cancel();
            shutdown.tasks.close();
            if tokio::time::timeout(GRACE, shutdown.tasks.wait()).await.is_err() {
                tracing::warn!("closing connections that did not finish within {GRACE:?}");
            }
        });
    }
}

fn announce(what: &str, listener: &Listener) {
    tracing::info!("{what} {}", listener.address());
    if !listener.is_local() {
        tracing::warn!("anyone who can reach {} can read and write", listener.address());
    }
}

fn bind(address: &Address, flag: &'static str) -> Result<Listener, StartError> {
    Listener::bind(address).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => StartError::InUse(address.clone(), flag),
        _ => StartError::Listen(address.clone(), error),
    })
}

fn bind_http(wanted: Option<&Http>) -> Result<Option<Listener>, StartError> {
    match wanted {
        Some(Http::Off) => Ok(None),
        Some(Http::At(address)) => bind(address, "--http").map(Some),
        // Several daemons share a host with no further flags.
        None => Ok(bind(&Address::Tcp(DEFAULT_HTTP_ADDRESS.into()), "--http")
            .inspect_err(|error| tracing::warn!("going on without HTTP: {error}"))
            .ok()),
    }
}
