//! The daemon: its start and stop, and the ports on which it serves clients.
//!
//! | module | job |
//! |---|---|
//! | `grpc`, `memcached`, `http` | one port each, with its protocol |
//! | `ports` | binds the addresses, and refuses to expose one to the network by mistake |
//! | `memory` | chooses the cache's size, and creates the shared segments |
//! | `warm_restart` | the steps of the start and the stop that concern the state file |
//! | `shared_state` | what all ports share, such as the cache, the memory budget and the metrics |
//! | `metrics` | call latencies, and counts of refused connections and calls |
//! | `sizing` | turns the miss-ratio curve into a recommendation for `--memory` |
//! | `buffered` | a socket with bounded buffers and timeouts, for every protocol but HTTP's |
//! | `repoll` | polls a future that wakes itself again, without going through the scheduler |
//! | `poll_when_woken` | skips polling a future until that future itself has been woken |

mod buffered;
mod grpc;
mod http;
mod memcached;
mod memory;
mod metrics;
mod poll_when_woken;
mod ports;
mod repoll;
mod shared_state;
mod sizing;
mod warm_restart;

use std::{
    io,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use epg_cache_arena::shm;
use epg_cache_cache::{Cache, Maintenance, Origin, StateFile, StateFileError};
use epg_cache_feed::{FeedError, Feeds, FleetConfig};
use epg_cache_net::{Access, AccessError, AccessFiles, BindError, Role};
use epg_cache_proto::Address;
use tokio::runtime::{self, Runtime};
use tokio_util::sync::CancellationToken;

pub use self::memory::MemoryError;
use self::{
    memory::ReservedMemory, ports::Ports, shared_state::SharedState, warm_restart::WarmRestart,
};
use crate::config::{Group, Options, Secret};

/// How long calls that are in progress at a shutdown may take to finish.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// More threads than this would only queue for the engine's lock.
const MAX_WORKER_THREADS: usize = 8;
const MAX_LARGE_COPY_THREADS: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("anyone who can reach {0} could use the cache; {1}, or allow that with --insecure")]
    Exposed(Address, &'static str),
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(
        "cannot open the segments to --group, of which the daemon's user must be a member: {0}"
    )]
    Group(io::Error),
    #[error(transparent)]
    Memory(#[from] MemoryError),
    #[error("{0}")]
    FeedUrl(FeedError),
    #[error("{0}")]
    KeyRule(String),
    #[error("{0}")]
    Feed(FeedError),
    #[error(transparent)]
    StateFile(#[from] StateFileError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// A daemon that runs on its own threads. Dropping it lets the calls in progress finish, and
/// removes the shared segments.
pub struct Daemon {
    addresses: Vec<Address>,
    access: Arc<Access>,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Daemon {
    /// Starts the daemon, and returns once it is listening.
    pub fn start(options: Options) -> Result<Self, StartError> {
        let stop = CancellationToken::new();
        let (result_sender, result_receiver) = mpsc::channel();
        let access = Arc::new(Access::read(access_files(&options))?);
        let (thread_stop, thread_access) = (stop.clone(), access.clone());
        let thread =
            thread::Builder::new().name("daemon".into()).spawn(
                move || match RunningDaemon::start(&options, thread_access) {
                    Ok((running, addresses)) => {
                        _ = result_sender.send(Ok(addresses));
                        running.run_until(&thread_stop);
                    }
                    Err(error) => _ = result_sender.send(Err(error)),
                },
            )?;
        let mut daemon = Self { addresses: Vec::new(), access, stop, thread: Some(thread) };
        daemon.addresses = result_receiver.recv().map_err(io::Error::other)??;
        Ok(daemon)
    }

    /// Reads the token and certificate files again. If that fails, the old tokens and certificates
    /// stay in force.
    pub fn reload(&self) -> Result<(), AccessError> {
        self.access.reload()
    }

    /// The addresses on which the daemon serves gRPC.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop.cancel();
        // If the daemon's thread panicked, the panic has already been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn access_files(options: &Options) -> AccessFiles {
    let tokens = [
        (&options.backend_token_file, Role::Backend),
        (&options.sync_token_file, Role::Sync),
        (&options.admin_token_file, Role::Admin),
    ];
    AccessFiles {
        tokens: tokens.into_iter().filter_map(|(path, role)| Some((path.clone()?, role))).collect(),
        tls_cert: options.tls_cert.clone(),
        tls_key: options.tls_key.clone(),
        tls_client_ca: options.tls_client_ca.clone(),
    }
}

/// The parts of a [`Daemon`] that its own thread owns.
struct RunningDaemon {
    runtime: Runtime,
    shared: Arc<SharedState>,
    warm_restart: Option<WarmRestart>,
    _maintenance: Maintenance,
}

impl RunningDaemon {
    fn start(options: &Options, access: Arc<Access>) -> Result<(Self, Vec<Address>), StartError> {
        let database = options.database().map_err(StartError::FeedUrl)?;
        let configs = options.table_configs(database.as_ref()).map_err(StartError::FeedUrl)?;
        let key_rules = options.key_rules(&configs).map_err(StartError::KeyRule)?;
        let fleet_log = FleetConfig::new(
            options.fleet.as_ref().map(Secret::expose),
            options.fleet_name.as_deref(),
            options.fleet_password_file.as_deref(),
        );
        let fleet_log = fleet_log.map_err(StartError::FeedUrl)?;
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(cores.min(MAX_WORKER_THREADS))
            .max_blocking_threads(MAX_LARGE_COPY_THREADS)
            .enable_all()
            .build()?;
        let runtime_guard = runtime.enter();

        // Bind the sockets first, so that a daemon whose address is taken leaves no segments
        // behind.
        let ports = Ports::bind(options, &access)?;
        let origin = Origin {
            database: database.as_ref().map(ToString::to_string).unwrap_or_default(),
            fleet: fleet_log.as_ref().map(ToString::to_string).unwrap_or_default(),
            key_rules: key_rules.definition(),
        };
        // This waits for a daemon that is still saving, and so still has its segments.
        let state_file = options.state_file.as_ref().map(|path| StateFile::lock(path, origin));
        let state_file = state_file.transpose()?;
        let ReservedMemory { local, hint_file, max_value } = memory::reserve(options)?;
        if let Some(Group(id)) = options.group {
            shm::share_with_group(local.instance(), id).map_err(StartError::Group)?;
        }
        let mut warm_restart = state_file.map(|file| WarmRestart::read(file, local.clone()));
        let maintenance = Maintenance::start(local.clone(), hint_file)?;

        let max_staleness = options.max_staleness.unwrap_or_default().0;
        let addresses: Vec<_> =
            ports.grpc.iter().map(|listener| listener.address().clone()).collect();
        let position = warm_restart.as_ref().and_then(WarmRestart::fleet_position);
        let feeds = Feeds::start(
            database,
            configs,
            fleet_log,
            position,
            &addresses[0],
            max_staleness,
            local.clone(),
        );
        let feeds = Arc::new(runtime.block_on(feeds).map_err(StartError::Feed)?);
        feeds.register_rules(&key_rules);
        // A start that has failed so far leaves the file for the next attempt.
        if let Some(warm_restart) = &mut warm_restart {
            warm_restart.begin_loading(max_value.0)?;
        }

        let cache = Cache::new(local, feeds.clone(), max_value.0);
        let shared = SharedState::new(cache, feeds, access, options);
        let tasks = &shared.shutdown.tasks;
        if let Some(listener) = ports.http {
            tracing::info!("the admin page, metrics and probes are on {}", listener.address());
            tasks.spawn(http::Server::new(shared.clone(), options).serve(listener));
        }
        let memcached = memcached::Server::new(shared.clone(), key_rules, options);
        for listener in ports.memcached {
            tracing::info!("memcached's protocol on {}", listener.address());
            tasks.spawn(memcached.clone().serve(listener));
        }
        let grpc = runtime.block_on(grpc::Server::new(shared.clone()));
        for listener in ports.grpc {
            tracing::info!("listening on {}", listener.address());
            tasks.spawn(grpc.clone().serve(listener));
        }
        drop(runtime_guard);
        Ok((Self { runtime, shared, warm_restart, _maintenance: maintenance }, addresses))
    }

    fn run_until(self, stop: &CancellationToken) {
        let SharedState { cache, feeds, shutdown, .. } = &*self.shared;
        self.runtime.block_on(async {
            stop.cancelled().await;
            // Direct readers must stop using this segment before a new daemon can bind the address.
            cache.stop();
            shutdown.finish(SHUTDOWN_TIMEOUT).await;
            feeds.leave().await;
            if let Some(warm_restart) = self.warm_restart {
                warm_restart.save(feeds).await;
            }
        });
    }
}
