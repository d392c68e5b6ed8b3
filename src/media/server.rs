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
use epg_cache_proto::Address;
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
    DEFAULT_HOT_TITLES, DEFAULT_PERIOD, admin,
    catalog::Catalog,
    disk::{self, Disk, FolderError},
    edge::Edge,
    fetcher::Fetcher,
    meters::Meters,
    origin::Origin,
    policy::{Memory, Rule},
    respond::respond,
};
use crate::{
    config::{Http, MediaOptions, MediaPolicy, OriginUrl, Size},
    net::{
        Access, AccessError, AccessFiles, Admission, BindError, Listener, Places, Protocol, Role,
        Shutdown, Socket, Warnings, pem,
    },
};

const DEFAULT_ADDRESS: &str = "127.0.0.1:7413";
const DEFAULT_MEMORY: Size = Size(256 << 20);
const LEAST_SIZE: Size = Size(1 << 20);
const DEFAULT_BITS_A_SECOND: f64 = 2e6;
const DEFAULT_ORIGIN_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_MAX_CONNECTIONS: usize = 4096;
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
    #[error("{0}")]
    Options(String),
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
    viewers: Places,
    admins: Places,
}

#[derive(Clone, Copy)]
struct Port {
    is_for_viewers: bool,
    is_local: bool,
}

impl Proxy {
    /// Returns once it is listening. Must not be called inside a runtime.
    pub fn start(options: &MediaOptions) -> Result<Self, StartError> {
        let access = Access::read(AccessFiles {
            tokens: Vec::from_iter(options.admin_token_file.clone().map(|it| (it, Role::Admin))),
            tls_cert: options.tls_cert.clone(),
            tls_key: options.tls_key.clone(),
            tls_client_ca: None,
        })?;
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(thread::available_parallelism().map_or(1, usize::from))
            .max_blocking_threads(MAX_DISK_THREADS)
            .enable_all()
            .build()?;
        let entered = runtime.enter();
        let edge = Arc::new(assemble(options)?);
        let usual = [Address::Tcp(DEFAULT_ADDRESS.into())];
        let addresses = if options.listen.is_empty() { &usual } else { &options.listen[..] };
        let mut listeners = Vec::new();
        if let Some(Http::At(address)) = &options.http {
            listeners.push((Listener::bind(address, None, "--http")?, false));
        }
        for address in addresses {
            listeners.push((Listener::bind(address, None, "--listen")?, true));
        }
        let viewers = Places::new(
            options.max_connections.map_or(DEFAULT_MAX_CONNECTIONS, |it| it.get().into()),
        );
        let admins = Places::new(MAX_ADMIN_CONNECTIONS);
        let site = Arc::new(Site {
            edge: edge.clone(),
            access,
            shutdown: Shutdown::default(),
            viewers,
            admins,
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

fn assemble(options: &MediaOptions) -> Result<Edge, StartError> {
    let wrong = |problem: &str| StartError::Options(problem.into());
    let url = options
        .origin
        .as_ref()
        .ok_or_else(|| wrong("--origin is needed: the URL of the video server"))?;
    let url: OriginUrl = url.expose().parse().map_err(StartError::Options)?;
    let memory = options.memory.unwrap_or(DEFAULT_MEMORY);
    if memory.min(options.disk_size.unwrap_or(memory)) < LEAST_SIZE {
        return Err(wrong(&format!(
            "--memory and --disk-size must be at least {LEAST_SIZE}; write them with a unit"
        )));
    }
    let roots = match options.origin_ca.as_deref() {
        None if !url.has_tls() => RootCertStore::empty(),
        path => pem::trusted_roots(path).map_err(AccessError::from)?,
    };
    let (meters, warnings) = (Meters::default(), Arc::new(Warnings::default()));
    let usual_rate = options.bitrate.map_or(DEFAULT_BITS_A_SECOND, |it| it.0) / 8.0;
    let (mut catalog, mut disk, mut bandwidth) = (Catalog::new(), None, None);
    match (&options.disk, options.disk_size) {
        (None, None) => {}
        (Some(folder), Some(Size(bytes))) => {
            let period = options.period.map_or(DEFAULT_PERIOD, |it| it.0);
            let settings =
                disk::Settings { folder, bytes: bytes as u64, period, origin: &url.0, usual_rate };
            let reopened = Disk::open(&settings, meters.disk_errors.clone(), warnings.clone());
            let reopened = reopened.map_err(|it| StartError::Disk(folder.clone(), it))?;
            tracing::info!(
                "the disk holds {} of {}",
                Size(reopened.disk.usage().0 as usize),
                Size(bytes)
            );
            reopened.files.into_iter().for_each(|it| _ = catalog.insert(it));
            (disk, bandwidth) = (Some(reopened.disk), reopened.bandwidth);
        }
        _ => return Err(wrong("--disk and --disk-size go together")),
    }
    let rule = match options.policy.unwrap_or_default() {
        MediaPolicy::NextUse => Rule::NextUse,
        MediaPolicy::Ahic => {
            Rule::Ahic { hot_titles: options.hot_titles.map_or(DEFAULT_HOT_TITLES, usize::from) }
        }
    };
    let timeout = options.origin_timeout.map_or(DEFAULT_ORIGIN_TIMEOUT, |it| it.0);
    Ok(Edge {
        origin: Origin::new(url, roots, timeout, &meters),
        fetcher: Fetcher::new(bandwidth),
        catalog: Mutex::new(catalog),
        memory: Mutex::new(Memory::new(rule, memory.0 as u64, 0.0)),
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
        let Some(stream) = self.access.secure(socket, Protocol::Http, warn).await else { return };
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(LONGEST_PAUSE));
        let site = &self;
        let service = service_fn(move |request: Request<Incoming>| async move {
            Ok::<_, Infallible>(match admission {
                Admission::Served => site.route(port, &request.into_parts().0).await,
                Admission::TurnedAway => {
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
            (false, "/metrics") => as_admin()
                .map_or_else(|it| *it, |()| admin::metrics(&self.edge, self.viewers.taken())),
            (false, "/healthz" | "/readyz") => "alive\n".into_response(),
            (false, _) => StatusCode::NOT_FOUND.into_response(),
        }
    }
}
