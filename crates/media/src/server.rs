//! Starts and stops the proxy, accepts connections on its ports, and routes their requests.

use std::{
    convert::Infallible,
    io,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use axum::response::{IntoResponse, Response};
use bytesize::ByteSize;
use epg_cache_net::{
    Access, AccessError, Admission, BindError, ConnectionLimit, Listener, Protocol, Shutdown,
    Socket, Warnings, pem,
};
use http::{Method, Request, StatusCode, header, request::Parts};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use rustls::RootCertStore;
use tokio::{
    runtime::{self, Runtime},
    time,
};
use tokio_io_timeout::TimeoutWriter;

use super::{
    DiskSettings, Settings, admin,
    cache::Cache,
    catalog::Catalog,
    disk::{self, Disk, FolderError},
    fetcher::Fetcher,
    metrics::Metrics,
    origin::Origin,
    policy::MemoryTier,
    respond::respond,
};

const MAX_ADMIN_CONNECTIONS: usize = 64;
const MAX_DISK_THREADS: usize = 32;
/// Limits both a request's headers and the bytes that may wait to be sent before the next chunk is
/// opened.
const MAX_BUFFER_BYTES: usize = 32 << 10;
/// How long a connection may wait for the headers of its next request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a viewer may stop reading in the middle of a response.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot use {0} as the disk: {1}")]
    Disk(PathBuf, FolderError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// A running proxy, on threads of its own.
pub struct Proxy {
    runtime: Runtime,
    server: Arc<Server>,
}

struct Server {
    cache: Arc<Cache>,
    access: Access,
    shutdown: Shutdown,
    viewer_limit: ConnectionLimit,
    admin_limit: ConnectionLimit,
    dropped_log_lines: fn() -> u64,
}

#[derive(Clone, Copy)]
struct Port {
    is_for_viewers: bool,
    is_local: bool,
}

impl Proxy {
    /// Returns once the proxy is listening. Must not be called inside a Tokio runtime.
    pub fn start(settings: &Settings) -> Result<Self, StartError> {
        let access = Access::read(settings.access.clone())?;
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(thread::available_parallelism().map_or(1, usize::from))
            .max_blocking_threads(MAX_DISK_THREADS)
            .enable_all()
            .build()?;
        let entered = runtime.enter();
        let cache = Arc::new(build_cache(settings)?);
        let mut listeners = Vec::new();
        if let Some(address) = &settings.admin_address {
            listeners.push((Listener::bind(address, None, "--http")?, false));
        }
        for address in &settings.listen {
            listeners.push((Listener::bind(address, None, "--listen")?, true));
        }
        let viewer_limit = ConnectionLimit::new(settings.max_connections);
        let admin_limit = ConnectionLimit::new(MAX_ADMIN_CONNECTIONS);
        let server = Arc::new(Server {
            cache: cache.clone(),
            access,
            shutdown: Shutdown::default(),
            viewer_limit,
            admin_limit,
            dropped_log_lines: settings.dropped_log_lines,
        });
        runtime.spawn(async move { cache.maintain().await });
        for (listener, is_for_viewers) in listeners {
            let what = if is_for_viewers { "listening" } else { "metrics and probes are" };
            tracing::info!("{what} on {}", listener.address());
            server.shutdown.tasks.spawn(server.clone().accept(listener, is_for_viewers));
        }
        drop(entered);
        Ok(Self { runtime, server })
    }

    /// Reloads the token and certificate files. If that fails, the old ones stay in use.
    pub fn reload(&self) -> Result<(), AccessError> {
        self.server.access.reload()
    }

    /// Stops the proxy. Responses under way get a few seconds to finish, and then so do the writes
    /// to the disk.
    pub fn stop(self) {
        let Server { cache, shutdown, .. } = &*self.server;
        self.runtime.block_on(async {
            shutdown.finish(SHUTDOWN_GRACE).await;
            if let Some(disk) = &cache.disk {
                disk.save_counts(cache.fetcher.bandwidth());
                let _ = time::timeout(SHUTDOWN_GRACE, disk.flush_writes()).await;
            }
        });
        self.runtime.shutdown_background();
    }
}

fn build_cache(settings: &Settings) -> Result<Cache, StartError> {
    let (url, default_rate) = (settings.origin.clone(), settings.default_bytes_per_second);
    let roots = match settings.origin_ca.as_deref() {
        None if !url.has_tls() => RootCertStore::empty(),
        path => pem::trusted_roots(path).map_err(AccessError::from)?,
    };
    let (metrics, warnings) = (Metrics::default(), Arc::new(Warnings::default()));
    let (mut catalog, mut disk, mut bandwidth) = (Catalog::new(), None, None);
    if let Some(DiskSettings { ref folder, bytes, period }) = settings.disk {
        let settings = disk::Settings { folder, bytes, period, origin: &url.0, default_rate };
        let opened = Disk::open(&settings, metrics.disk_errors.clone(), warnings.clone());
        let opened = opened.map_err(|error| StartError::Disk(folder.clone(), error))?;
        let (used, capacity) = (ByteSize(opened.disk.usage().0), ByteSize(bytes));
        tracing::info!("the disk holds {used} of {capacity}");
        opened.files.into_iter().for_each(|file| _ = catalog.insert(file));
        (disk, bandwidth) = (Some(opened.disk), opened.bandwidth);
    }
    Ok(Cache {
        origin: Origin::new(url, roots, settings.origin_timeout, &metrics),
        fetcher: Fetcher::new(bandwidth),
        catalog: Mutex::new(catalog),
        memory: Mutex::new(MemoryTier::new(settings.policy, settings.memory_bytes, 0.0)),
        disk,
        prefetching: Mutex::default(),
        metrics,
        warnings,
        default_rate,
        started_at: Instant::now(),
    })
}

impl Server {
    async fn accept(self: Arc<Self>, listener: Listener, is_for_viewers: bool) {
        let port = Port { is_for_viewers, is_local: listener.is_local() };
        let limit = if is_for_viewers { &self.viewer_limit } else { &self.admin_limit };
        let serve = |socket, admission| self.clone().serve(socket, port, admission);
        listener
            .run(limit, &self.shutdown, |problem| self.cache.warnings.warn(problem), serve)
            .await;
    }

    async fn serve(self: Arc<Self>, socket: Socket, port: Port, admission: Admission) {
        let warn = |problem| self.cache.warnings.warn(problem);
        let Some(stream) = self.access.tls_handshake(socket, Protocol::Http, warn).await else {
            return;
        };
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(WRITE_TIMEOUT));
        let server = &self;
        let service = service_fn(move |request: Request<Incoming>| async move {
            Ok::<_, Infallible>(match admission {
                Admission::Accepted => server.route(port, &request.into_parts().0).await,
                Admission::Rejected => {
                    let closing = [(header::CONNECTION, "close")];
                    (StatusCode::SERVICE_UNAVAILABLE, closing, "too many connections\n")
                        .into_response()
                }
            })
        });
        let mut connection = std::pin::pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE_TIMEOUT)
                .max_buf_size(MAX_BUFFER_BYTES)
                .serve_connection(TokioIo::new(Box::pin(stream)), service)
        );
        if self.shutdown.signal.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    async fn route(&self, port: Port, request: &Parts) -> Response {
        let check_admin = || admin::check(&self.access, port.is_local, request);
        let is_read = [Method::GET, Method::HEAD].contains(&request.method);
        match (port.is_for_viewers, request.uri.path()) {
            _ if request.method == "PURGE" => match check_admin() {
                Ok(()) => admin::purge(&self.cache, request).await,
                Err(refusal) => *refusal,
            },
            _ if !is_read => {
                (StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "GET, HEAD, PURGE")])
                    .into_response()
            }
            (true, _) => respond(&self.cache, request).await,
            (false, "/metrics") => check_admin().map_or_else(
                |refusal| *refusal,
                |()| {
                    admin::metrics(
                        &self.cache,
                        self.viewer_limit.open_count(),
                        (self.dropped_log_lines)(),
                    )
                },
            ),
            (false, "/healthz" | "/readyz") => "alive\n".into_response(),
            (false, _) => StatusCode::NOT_FOUND.into_response(),
        }
    }
}
