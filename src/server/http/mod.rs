//! The HTTP port: probes, metrics and the admin page. Nothing here changes the cache.
//!
//! | module | job |
//! |---|---|
//! | `guard` | who may read what tells of the cache |
//! | `metrics` | `/metrics`, for Prometheus |
//! | `overview`, `history` | what the page in `page/` shows |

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
use super::Common;
use crate::config::{Names, Options};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 32 << 10;
const LONGEST_CONNECTION: Duration = Duration::from_secs(30);

pub struct Site {
    common: Arc<Common>,
    names: Names,
    hosts: Vec<String>,
    history: History,
    scrape_turn: Mutex<()>,
}

impl Site {
    pub fn new(common: Arc<Common>, options: &Options) -> Arc<Self> {
        let (names, hosts) = (options.function_names.clone(), options.http_host.clone());
        Arc::new(Self {
            common,
            names,
            hosts,
            history: History::default(),
            scrape_turn: Mutex::new(()),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let routes = Router::new()
            .route("/metrics", get(metrics::serve))
            .route("/overview.json", get(overview::serve))
            .route_layer(middleware::from_fn_with_state(self.clone(), guard::admins_only))
            .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
            .route("/page.css", file("text/css; charset=utf-8", include_str!("page/page.css")))
            .route("/page.js", script(include_str!("page/page.js")))
            .route("/charts.js", script(include_str!("page/charts.js")))
            .route("/format.js", script(include_str!("page/format.js")))
            .route("/functions.js", script(include_str!("page/functions.js")))
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(readiness))
            .layer(middleware::map_response(guard::confine))
            .with_state(self.clone());
        let busy =
            Router::new().fallback((StatusCode::SERVICE_UNAVAILABLE, "too many connections\n"));
        let serve = |socket, admission| {
            let routes = if admission == Admission::Accepted { &routes } else { &busy };
            answer(self.common.clone(), socket, routes.clone())
        };
        let (places, common) = (ConnectionLimit::new(MAX_CONNECTIONS), &self.common);
        tokio::select! {
            () = common.accept(listener, &places, serve) => {}
            () = self.history.record(&common.cache) => {}
        }
    }
}

async fn answer(common: Arc<Common>, socket: Socket, routes: Router) {
    let serving = async {
        let Some(stream) = common.tls_handshake(socket, Protocol::Http).await else { return };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(STALL_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
        let _ = time::timeout(LONGEST_CONNECTION, connection).await;
    };
    common.shutdown.signal.run_until_cancelled(serving).await;
}

fn file(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Site>> {
    get(([(CONTENT_TYPE, kind)], text))
}

fn script(text: &'static str) -> MethodRouter<Arc<Site>> {
    file("text/javascript; charset=utf-8", text)
}

async fn readiness(State(site): State<Arc<Site>>, headers: HeaderMap) -> (StatusCode, String) {
    let Some(problem) = site.common.feeds.problem() else {
        return (StatusCode::OK, "ready\n".into());
    };
    let reason = match guard::check(&site, &headers) {
        Ok(()) => format!("{problem}\n"),
        Err(_) => "not ready\n".into(),
    };
    (StatusCode::SERVICE_UNAVAILABLE, reason)
}
