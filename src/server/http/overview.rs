//! `/overview.json`: everything that the admin page shows, as one JSON object. The format is
//! private to the admin page, and may change.

use std::sync::Arc;

use axum::{extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use epg_cache_arena::{Clock, SystemClock};
use epg_cache_cache::{Cache, Import};
use epg_cache_feed::MembersError;
use epg_cache_proto::Member;
use serde_json::{Value, json};

use super::Server;
use crate::server::sizing;

pub async fn serve(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let (shared, cache) = (&server.shared, &server.shared.cache);
    let fleet = match shared.feeds.members().await {
        Ok(members) => json!({ "members": Vec::from_iter(members.iter().map(member_json)) }),
        Err(MembersError::NoFleet) => Value::Null,
        Err(error) => json!({ "members": [], "problem": error.to_string() }),
    };
    let (stats, map) = (cache.stats(), cache.memory_map());
    let functions = stats.functions.iter().map(|(id, usage)| {
        json!({
            "page": id.page_id, "func": id.func_id, "name": server.function_names.get(*id),
            "usage": usage, "rarely_hit": usage.is_rarely_hit(),
        })
    });
    let feeds = shared.feeds.statuses().into_iter().map(|feed| {
        json!({
            "kind": feed.kind, "name": feed.name, "problem": feed.problem, "warnings": feed.warnings,
            "lag_ms": feed.lag.as_millis(), "scans": feed.scans, "scan_ms": feed.scan_time.as_millis(),
        })
    });
    let imports = cache.imports();
    let overview = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_ms": cache.uptime().as_millis(),
        "unix_ms": SystemClock.unix_ms(),
        "memory": stats.memory,
        "total": stats.total,
        "leases": stats.leases,
        "waiters": stats.waiters,
        "connections": shared.grpc_connections.open_count() + shared.memcached_connections.open_count(),
        "functions": Vec::from_iter(functions),
        "feeds": Vec::from_iter(feeds),
        "fleet": fleet,
        "compared_tables": compared_tables(cache, &imports),
        "imports": imports,
        "sizing": {
            "policy": stats.curve.policy.name(),
            "reads": stats.curve.reads,
            "curve": stats.curve.points,
            "advice": sizing::recommendation(&stats, cache.uptime()),
        },
        "map": map,
        "history": server.history.samples(),
        "invalidations": cache.recent_invalidations(),
    });
    ([(CONTENT_TYPE, "application/json")], overview.to_string())
}

/// The tables that have kept an entry or have had a recent import, sorted by name.
fn compared_tables(cache: &Cache, imports: &[Import]) -> Vec<Value> {
    let mut tables = cache.table_usage();
    tables.retain(|(name, usage)| {
        usage.kept_entries > 0 || imports.iter().any(|import| import.table == *name)
    });
    tables.sort_by(|(name, _), (other, _)| name.cmp(other));
    Vec::from_iter(tables.into_iter().map(|(name, usage)| {
        json!({
            "table": name, "kept_entries": usage.kept_entries, "dropped_entries": usage.dropped_entries,
        })
    }))
}

fn member_json(Member { name, is_self, healthy, lag_ms, hits, misses, entries }: &Member) -> Value {
    json!({
        "name": name, "is_self": is_self, "healthy": healthy, "lag_ms": lag_ms,
        "hits": hits, "misses": misses, "entries": entries,
    })
}
