//! The HTTP port: probes for a service manager or a load balancer.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, http::StatusCode, routing::get};
use epg_cache_arena::{Clock, SystemClock};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::sync::Semaphore;

use super::{
    budget::STALL,
    listener::{Listener, Shutdown},
};
use crate::hub::Hub;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 32 << 10;
const LONGEST_CONNECTION: Duration = Duration::from_secs(60);

pub async fn serve(listener: Listener, hub: Arc<Hub>, shutdown: Shutdown) {
    let routes = Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .with_state(hub);
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let signal = shutdown.signal.clone();
    let serve = move |socket| {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(STALL)
            .max_buf_size(MAX_HEAD_BYTES)
            .keep_alive(false)
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        let limited = tokio::time::timeout(LONGEST_CONNECTION, connection);
        let serving = signal.clone().run_until_cancelled_owned(limited);
        async move { drop(serving.await) }
    };
    listener.run(places, shutdown, serve).await;
}

async fn readiness(State(hub): State<Arc<Hub>>) -> (StatusCode, &'static str) {
    if hub.segment().is_in_step(false, SystemClock.now()) {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready: reads miss\n")
    }
}
