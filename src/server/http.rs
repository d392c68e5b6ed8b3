//! The HTTP port: probes for a service manager or a load balancer.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, http::StatusCode, routing::get};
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
use crate::feed::{Feed, Status};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 32 << 10;
const LONGEST_CONNECTION: Duration = Duration::from_secs(60);

pub async fn serve(listener: Listener, feed: Option<Arc<Feed>>, shutdown: Shutdown) {
    let routes = Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .with_state(feed);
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

async fn readiness(State(feed): State<Option<Arc<Feed>>>) -> (StatusCode, String) {
    match feed.map(|feed| feed.status()) {
        Some(Status { name, problem: Some(problem), .. }) => {
            (StatusCode::SERVICE_UNAVAILABLE, format!("{name}: {problem}\n"))
        }
        _ => (StatusCode::OK, "ready\n".into()),
    }
}
