//! All that the admin page shows, as one JSON object. Its form is the page's own, and may change.

use std::sync::Arc;

use axum::{extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use epg_cache_arena::{Clock, SystemClock};
use serde_json::json;

use super::Site;

pub async fn serve(State(site): State<Arc<Site>>) -> impl IntoResponse {
    let (common, hub) = (&site.common, &site.common.hub);
    let (stats, map) = hub.with(|engine| (engine.stats(), engine.fill_by_cell()));
    let functions = stats.functions.iter().map(|(id, usage)| {
        json!({ "page": id.page_id, "func": id.func_id, "name": site.names.get(*id), "usage": usage })
    });
    let feeds =
        common.feed.iter().map(|it| it.status()).map(
            |it| json!({ "name": it.name, "problem": it.problem, "lag_ms": it.lag.as_millis() }),
        );
    let overview = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_ms": hub.uptime().as_millis(),
        "unix_ms": SystemClock.unix_ms(),
        "memory": stats.memory,
        "total": stats.total,
        "leases": stats.leases,
        "waiters": stats.waiters,
        "connections": common.grpc_places.taken() + common.memcached_places.taken(),
        "functions": Vec::from_iter(functions),
        "feeds": Vec::from_iter(feeds),
        "map": map,
        "history": site.history.samples(),
        "invalidations": hub.journal.records(),
    });
    ([(CONTENT_TYPE, "application/json")], overview.to_string())
}
