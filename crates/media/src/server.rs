//! The proxy's start and stop, and its ports.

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
    cache::Edge,
    catalog::Catalog,
    disk::{self, Disk, FolderError},
    fetcher::Fetcher,
    metrics::Meters,
    origin::Origin,
    policy::Memory,
    respond::respond,
};

const MAX_ADMIN_CONNECTIONS: usize = 64;
const MAX_DISK_THREADS: usize = 32;
/// For a request's head, and for what waits to be sent before the next chunk is opened.
const MAX_BUFFER_BYTES: usize = 32 << 10;
/// Until the next request.
const IDLE: Duration = Duration::from_secs(60);
/// For a viewer who has paused in the middle of a response.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const GRACE: Duration = Duration::from_secs(5);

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
    site: Arc<Site>,
}

struct Site {
    edge: Arc<Edge>,
    access: Access,
    shutdown: Shutdown,
    viewers: ConnectionLimit,
    admins: ConnectionLimit,
    dropped_log_lines: fn() -> u64,
}

#[derive(Clone, Copy)]
struct Port {
    is_for_viewers: bool,
    is_local: bool,
}

impl Proxy {
    /// Returns once it is listening. Must not be called inside a runtime.
    pub fn start(settings: &Settings) -> Result<Self, StartError> {
        let access = Access::read(settings.access.clone())?;
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(thread::available_parallelism().map_or(1, usize::from))
            .max_blocking_threads(MAX_DISK_THREADS)
            .enable_all()
            .build()?;
        let entered = runtime.enter();
        let edge = Arc::new(assemble(settings)?);
        let mut listeners = Vec::new();
        if let Some(address) = &settings.admin_address {
            listeners.push((Listener::bind(address, None, "--http")?, false));
        }
        for address in &settings.listen {
            listeners.push((Listener::bind(address, None, "--listen")?, true));
        }
        let viewers = ConnectionLimit::new(settings.max_connections);
        let admins = ConnectionLimit::new(MAX_ADMIN_CONNECTIONS);
        let site = Arc::new(Site {
            edge: edge.clone(),
            access,
            shutdown: Shutdown::default(),
            viewers,
            admins,
            dropped_log_lines: settings.dropped_log_lines,
        });
        runtime.spawn(async move { edge.maintain().await });
        for (listener, is_for_viewers) in listeners {
            let what = if is_for_viewers { "listening" } else { "metrics and probes are" };
            tracing::info!("{what} on {}", listener.address());
            site.shutdown.tasks.spawn(site.clone().accept(listener, is_for_viewers));
        }
        drop(entered);
        Ok(Self { runtime, site })
    }

    /// Reads the files of tokens and certificates again. If that fails, the old ones stay in force.
    pub fn reload(&self) -> Result<(), AccessError> {
        self.site.access.reload()
    }

    /// Gives responses, and then the disk, a few seconds to finish.
    pub fn stop(self) {
        let Site { edge, shutdown, .. } = &*self.site;
        self.runtime.block_on(async {
            shutdown.finish(GRACE).await;
            if let Some(disk) = &edge.disk {
                disk.save_counts(edge.fetcher.bandwidth());
                let _ = time::timeout(GRACE, disk.settle()).await;
            }
        });
        self.runtime.shutdown_background();
    }
}

fn assemble(settings: &Settings) -> Result<Edge, StartError> {
    let (url, usual_rate) = (settings.origin.clone(), settings.default_bytes_per_second);
    let roots = match settings.origin_ca.as_deref() {
        None if !url.has_tls() => RootCertStore::empty(),
        path => pem::trusted_roots(path).map_err(AccessError::from)?,
    };
    let (meters, warnings) = (Meters::default(), Arc::new(Warnings::default()));
    let (mut catalog, mut disk, mut bandwidth) = (Catalog::new(), None, None);
    if let Some(DiskSettings { ref folder, bytes, period }) = settings.disk {
        let settings = disk::Settings { folder, bytes, period, origin: &url.0, usual_rate };
        let reopened = Disk::open(&settings, meters.disk_errors.clone(), warnings.clone());
        let reopened = reopened.map_err(|it| StartError::Disk(folder.clone(), it))?;
        let (used, capacity) = (ByteSize(reopened.disk.usage().0), ByteSize(bytes));
        tracing::info!("the disk holds {used} of {capacity}");
        reopened.files.into_iter().for_each(|it| _ = catalog.insert(it));
        (disk, bandwidth) = (Some(reopened.disk), reopened.bandwidth);
    }
    Ok(Edge {
        origin: Origin::new(url, roots, settings.origin_timeout, &meters),
        fetcher: Fetcher::new(bandwidth),
        catalog: Mutex::new(catalog),
        memory: Mutex::new(Memory::new(settings.policy, settings.memory_bytes, 0.0)),
        disk,
        followed: Mutex::default(),
        meters,
        warnings,
        usual_rate,
        began: Instant::now(),
    })
}

impl Site {
    async fn accept(self: Arc<Self>, listener: Listener, is_for_viewers: bool) {
        let port = Port { is_for_viewers, is_local: listener.is_local() };
        let places = if is_for_viewers { &self.viewers } else { &self.admins };
        let serve = |socket, admission| self.clone().serve(socket, port, admission);
        listener
            .run(places, &self.shutdown, |problem| self.edge.warnings.warn(problem), serve)
            .await;
    }

    async fn serve(self: Arc<Self>, socket: Socket, port: Port, admission: Admission) {
        let warn = |problem| self.edge.warnings.warn(problem);
        let Some(stream) = self.access.tls_handshake(socket, Protocol::Http, warn).await else {
            return;
        };
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(LONGEST_PAUSE));
        let site = &self;
        let service = service_fn(move |request: Request<Incoming>| async move {
            Ok::<_, Infallible>(match admission {
                Admission::Accepted => site.route(port, &request.into_parts().0).await,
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
                .header_read_timeout(IDLE)
                .max_buf_size(MAX_BUFFER_BYTES)
                .serve_connection(TokioIo::new(Box::pin(stream)), service)
        );
        if self.shutdown.signal.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    async fn route(&self, port: Port, request: &Parts) -> Response {
        let as_admin = || admin::check(&self.access, port.is_local, request);
        let is_read = [Method::GET, Method::HEAD].contains(&request.method);
        match (port.is_for_viewers, request.uri.path()) {
            _ if request.method == "PURGE" => match as_admin() {
                Ok(()) => admin::purge(&self.edge, request).await,
                Err(refusal) => *refusal,
            },
            _ if !is_read => {
                (StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "GET, HEAD, PURGE")])
                    .into_response()
            }
            (true, _) => respond(&self.edge, request).await,
            (false, "/metrics") => as_admin().map_or_else(
                |it| *it,
                |()| {
                    admin::metrics(
                        &self.edge,
                        self.viewers.open_count(),
                        (self.dropped_log_lines)(),
                    )
                },
            ),
            (false, "/healthz" | "/readyz") => "alive\n".into_response(),
            (false, _) => StatusCode::NOT_FOUND.into_response(),
        }
    }
}
