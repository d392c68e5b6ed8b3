//! All that the admin page shows, as one JSON object. Its form is the page's own, and may change.

use std::sync::Arc;

use axum::{extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use epg_cache_arena::{Clock, SystemClock};
use epg_cache_feed::MembersError;
use epg_cache_proto::Member;
use serde_json::{Value, json};

use super::Site;
use crate::server::sizing;

pub async fn serve(State(site): State<Arc<Site>>) -> impl IntoResponse {
    let (common, cache) = (&site.common, &site.common.cache);
    let fleet = match common.feeds.members().await {
        Ok(members) => json!({ "members": Vec::from_iter(members.iter().map(member)) }),
        Err(MembersError::NoFleet) => Value::Null,
        Err(error) => json!({ "members": [], "problem": error.to_string() }),
    };
    let (stats, map) = (cache.stats(), cache.memory_map());
    let functions = stats.functions.iter().map(|(id, usage)| {
        json!({
            "page": id.page_id, "func": id.func_id, "name": site.names.get(*id),
            "usage": usage, "rarely_hit": usage.is_rarely_hit(),
        })
    });
    let feeds = common.feeds.statuses().into_iter().map(|it| {
        json!({
            "kind": it.kind, "name": it.name, "problem": it.problem, "warnings": it.warnings,
            "lag_ms": it.lag.as_millis(),
        })
    });
    let overview = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_ms": cache.uptime().as_millis(),
        "unix_ms": SystemClock.unix_ms(),
        "memory": stats.memory,
        "total": stats.total,
        "leases": stats.leases,
        "waiters": stats.waiters,
        "connections": common.grpc_connections.open_count() + common.memcached_connections.open_count(),
        "functions": Vec::from_iter(functions),
        "feeds": Vec::from_iter(feeds),
        "fleet": fleet,
        "sizing": {
            "policy": stats.curve.policy.name(),
            "reads": stats.curve.reads,
            "curve": stats.curve.points,
            "advice": sizing::on_memory(&stats, cache.uptime()),
        },
        "map": map,
        "history": site.history.samples(),
        "invalidations": cache.recent_invalidations(),
    });
    ([(CONTENT_TYPE, "application/json")], overview.to_string())
}

fn member(Member { name, is_self, healthy, lag_ms, hits, misses, entries }: &Member) -> Value {
    json!({
        "name": name, "is_self": is_self, "healthy": healthy, "lag_ms": lag_ms,
        "hits": hits, "misses": misses, "entries": entries,
    })
}
