//! The HTTP port: health probes, metrics and the admin page. Nothing here changes the cache.
//!
//! | module | job |
//! |---|---|
//! | `guard` | admin authentication and security headers |
//! | `metrics` | `/metrics`, for Prometheus |
//! | `overview` | `/overview.json`, the data that the admin page shows |
//! | `history` | the last hour's hits and misses, for the admin page's charts |
//!
//! The admin page's HTML, CSS and JavaScript are in `page/`, and are compiled into the binary.

mod guard;
mod history;
mod metrics;
mod overview;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE},
    middleware,
    routing::{MethodRouter, get},
};
use epg_cache_cache::Upstream;
use epg_cache_net::{Admission, ConnectionLimit, Listener, Protocol, STALL_TIMEOUT, Socket};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{sync::Mutex, time};

use self::history::History;
use super::SharedState;
use crate::config::{FunctionNames, Options};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEADER_BYTES: usize = 32 << 10;
/// A connection serves one request, and is closed if that takes longer than this.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Server {
    shared: Arc<SharedState>,
    function_names: FunctionNames,
    allowed_hosts: Vec<String>,
    history: History,
    scrape_lock: Mutex<()>,
}

impl Server {
    pub fn new(shared: Arc<SharedState>, options: &Options) -> Arc<Self> {
        let (function_names, allowed_hosts) =
            (options.function_names.clone(), options.http_host.clone());
        Arc::new(Self {
            shared,
            function_names,
            allowed_hosts,
            history: History::default(),
            scrape_lock: Mutex::new(()),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let routes = Router::new()
            .route("/metrics", get(metrics::serve))
            .route("/overview.json", get(overview::serve))
            .route_layer(middleware::from_fn_with_state(self.clone(), guard::require_admin))
            .route("/", static_file("text/html; charset=utf-8", include_str!("page/index.html")))
            .route(
                "/page.css",
                static_file("text/css; charset=utf-8", include_str!("page/page.css")),
            )
            .route("/page.js", script(include_str!("page/page.js")))
            .route("/charts.js", script(include_str!("page/charts.js")))
            .route("/format.js", script(include_str!("page/format.js")))
            .route("/functions.js", script(include_str!("page/functions.js")))
            .route("/imports.js", script(include_str!("page/imports.js")))
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(readiness))
            .layer(middleware::map_response(guard::add_security_headers))
            .with_state(self.clone());
        let busy_routes =
            Router::new().fallback((StatusCode::SERVICE_UNAVAILABLE, "too many connections\n"));
        let serve = |socket, admission| {
            let routes = if admission == Admission::Accepted { &routes } else { &busy_routes };
            serve_connection(self.shared.clone(), socket, routes.clone())
        };
        let limit = ConnectionLimit::new(MAX_CONNECTIONS);
        let shared = &self.shared;
        tokio::select! {
            () = shared.accept(listener, &limit, serve) => {}
            () = self.history.record(&shared.cache) => {}
        }
    }
}

async fn serve_connection(shared: Arc<SharedState>, socket: Socket, routes: Router) {
    let serving = async {
        let Some(stream) = shared.tls_handshake(socket, Protocol::Http).await else { return };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(STALL_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
        let _ = time::timeout(CONNECTION_TIMEOUT, connection).await;
    };
    shared.shutdown.signal.run_until_cancelled(serving).await;
}

fn static_file(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Server>> {
    get(([(CONTENT_TYPE, content_type)], text))
}

fn script(text: &'static str) -> MethodRouter<Arc<Server>> {
    static_file("text/javascript; charset=utf-8", text)
}

/// Answers `/readyz`. Anyone may ask, but only an admin is told why the daemon is not ready.
async fn readiness(State(server): State<Arc<Server>>, headers: HeaderMap) -> (StatusCode, String) {
    let Some(problem) = server.shared.feeds.problem() else {
        return (StatusCode::OK, "ready\n".into());
    };
    let reason = match guard::check_admin(&server, &headers) {
        Ok(()) => format!("{problem}\n"),
        Err(_) => "not ready\n".into(),
    };
    (StatusCode::SERVICE_UNAVAILABLE, reason)
}
