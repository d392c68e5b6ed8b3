//! `/metrics`, in Prometheus's text format.
//!
//! The engine keeps statistics for a fixed number of functions. Any further functions are reported
//! together under `page_id="other"`, so the sum of a metric's series is always the total.

use std::sync::Arc;

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use epg_cache_cache::{Source, Stats, TableUsage, Usage};
use epg_cache_net::Scrape;
use prometheus::TEXT_FORMAT;

use super::Server;
use crate::server::SharedState;

type UsageField = fn(&Usage) -> u64;

const PER_FUNCTION_METRICS: [(&str, &str, UsageField); 11] = [
    ("entries", "Entries held.", |usage| usage.entries),
    ("payload_bytes", "Params and values held.", |usage| usage.payload_bytes),
    ("hits_total", "Hits on every path.", |usage| usage.hits),
    ("direct_hits_total", "Hits that were read from shared memory.", |usage| usage.direct_hits),
    ("misses_total", "Misses on every path.", |usage| usage.misses),
    ("puts_total", "Puts, whatever became of them.", |usage| usage.puts),
    ("overtaken_puts_total", "Puts refused for an invalidation after their ticket.", |usage| {
        usage.overtaken_puts
    }),
    ("unconditional_puts_total", "Puts that had no ticket.", |usage| usage.unconditional_puts),
    ("evicted_total", "Entries that made room for others.", |usage| usage.evicted),
    ("expired_total", "Entries that reached their time.", |usage| usage.expired),
    ("invalidated_total", "Entries dropped by an invalidation.", |usage| usage.invalidated),
];

fn add_usage(scrape: &Scrape, stats: &Stats) -> prometheus::Result<()> {
    for (name, help, field) in PER_FUNCTION_METRICS {
        let rows = stats.functions.iter();
        let other = field(&stats.total).saturating_sub(
            rows.clone().fold(0, |sum: u64, (_, usage)| sum.saturating_add(field(usage))),
        );
        let series = rows
            .map(|(id, usage)| {
                ([id.page_id, id.func_id].map(|number| number.to_string()), field(usage))
            })
            .chain([(["other".into(), "other".into()], other)]);
        scrape.add(
            (name, help),
            ["page_id", "func_id"],
            series.map(|(ids, value)| (ids, value as f64)),
        )?;
    }
    Ok(())
}

fn add_state(scrape: &Scrape, shared: &SharedState, stats: &Stats) -> prometheus::Result<()> {
    let Stats { memory, .. } = stats;
    for (name, help, number) in [
        ("memory_capacity_bytes", "The whole cache, index included.", memory.capacity_bytes),
        ("memory_used_bytes", "The arena's blocks that hold entries.", memory.used_bytes),
        ("memory_free_bytes", "The arena's free blocks.", memory.free_bytes),
        ("memory_free_blocks", "The pieces that the free space is in.", memory.free_blocks),
        ("memory_largest_free_block_bytes", "The largest piece.", memory.largest_free_block_bytes),
        ("memory_moved_bytes_total", "Moved by compaction.", memory.moved_bytes),
        ("leases", "Keys that are being loaded.", stats.leases),
        ("lease_waiters", "Callers that wait for another's load.", stats.waiters),
        ("uptime_seconds", "The time since the daemon started.", shared.cache.uptime().as_secs()),
    ] {
        scrape.add_one((name, help), number)?;
    }
    let ports = [("grpc", &shared.grpc_connections), ("memcached", &shared.memcached_connections)];
    let open = ports.map(|(port, limit)| ([port], limit.open_count() as f64));
    scrape.add(("connections", "Open connections."), ["protocol"], open)?;
    let sources = [
        ("database", Source::Database),
        ("fleet", Source::Fleet),
        ("grpc", Source::Grpc),
        ("memcached", Source::Memcached),
    ];
    let totals =
        sources.map(|(name, source)| ([name], shared.cache.invalidation_count(source) as f64));
    scrape.add(("invalidations_total", "Invalidations, by their cause."), ["source"], totals)?;
    let version = [([env!("CARGO_PKG_VERSION")], 1.0)];
    scrape.add(("build_info", "Always 1, with the daemon's version."), ["version"], version)
}

fn add_tables(scrape: &Scrape, shared: &SharedState) -> prometheus::Result<()> {
    let tables = shared.cache.table_usage();
    let add = |name_and_help, field: fn(&TableUsage) -> u64| {
        let series = tables.iter().map(|(name, usage)| ([name], field(usage) as f64));
        scrape.add(name_and_help, ["table"], series)
    };
    add(("table_changes_total", "Invalidations of the table."), |usage| usage.changes)?;
    add(("table_dropped_entries_total", "Entries that they dropped."), |usage| {
        usage.dropped_entries
    })?;
    add(("table_refused_puts_total", "Puts that they overtook or suspended."), |usage| {
        usage.refused_puts
    })
}

fn add_feeds(scrape: &Scrape, shared: &SharedState) -> prometheus::Result<()> {
    let feeds = shared.feeds.statuses();
    let health = feeds.iter().map(|feed| ([&feed.name], feed.problem.is_none().into()));
    scrape.add(("feed_healthy", "1 while the feed is followed in full."), ["feed"], health)?;
    let lags = feeds.iter().map(|feed| ([&feed.name], feed.lag.as_secs_f64()));
    scrape.add(("feed_lag_seconds", "How long ago it was last up to date."), ["feed"], lags)
}

fn render(shared: &SharedState) -> prometheus::Result<String> {
    let (scrape, stats) = (Scrape::default(), shared.cache.stats());
    add_usage(&scrape, &stats)?;
    add_state(&scrape, shared, &stats)?;
    add_tables(&scrape, shared)?;
    add_feeds(&scrape, shared)?;
    scrape.into_text(crate::log::dropped_lines(), shared.metrics.families())
}

pub async fn serve(State(server): State<Arc<Server>>) -> impl IntoResponse {
    // With many functions, rendering takes some milliseconds. It runs on a blocking thread, one
    // scrape at a time, so that no call has to wait for it.
    let _guard = server.scrape_lock.lock().await;
    let shared = server.shared.clone();
    match tokio::task::spawn_blocking(move || render(&shared)).await {
        Ok(Ok(text)) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
        failure => Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{failure:?}\n"))),
    }
}
