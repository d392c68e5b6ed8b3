//! `/metrics`, in Prometheus's text format.
//!
//! The engine keeps statistics for a fixed number of functions. Any further functions are reported
//! together under `page_id="other"`, so the sum of a metric's series is always the total.
//!
//! The metrics of revalidation and of previous values appear only once those features are in use.

use std::{collections::HashSet, sync::Arc};

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use epg_cache_cache::{Import, Source, Stats, TableUsage, Usage};
use epg_cache_feed::Status;
use epg_cache_net::Scrape;
use prometheus::TEXT_FORMAT;

use super::Server;
use crate::server::SharedState;

/// A name, a help text and the field that has the value.
type UsageMetric = (&'static str, &'static str, fn(&Usage) -> u64);

const PER_FUNCTION_METRICS: [UsageMetric; 11] = [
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
const REVALIDATED: UsageMetric =
    ("revalidated_total", "Entries that hit again, as their rows were the same.", |usage| {
        usage.revalidated
    });
const PREVIOUS_VALUES: UsageMetric =
    ("previous_values_total", "Misses that got the previous value.", |usage| usage.previous_values);

fn add_usage(scrape: &Scrape, stats: &Stats, is_comparing: bool) -> prometheus::Result<()> {
    let metrics = PER_FUNCTION_METRICS
        .into_iter()
        .chain(is_comparing.then_some(REVALIDATED))
        .chain((stats.total.previous_values > 0).then_some(PREVIOUS_VALUES));
    for (name, help, field) in metrics {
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

fn add_tables(scrape: &Scrape, shared: &SharedState, is_comparing: bool) -> prometheus::Result<()> {
    let tables = shared.cache.table_usage();
    let add = |name_and_help, field: fn(&TableUsage) -> u64| {
        let series = tables.iter().map(|(name, usage)| ([name], field(usage) as f64));
        scrape.add(name_and_help, ["table"], series)
    };
    add(("table_changes_total", "Invalidations of the table."), |usage| usage.changes)?;
    add(("table_dropped_entries_total", "Entries that they dropped."), |usage| {
        usage.dropped_entries
    })?;
    if is_comparing {
        add(("table_kept_entries_total", "Entries that were revalidated after them."), |usage| {
            usage.kept_entries
        })?;
    }
    add(("table_refused_puts_total", "Puts that they overtook or suspended."), |usage| {
        usage.refused_puts
    })
}

/// Reports only each table's latest import, which bounds the number of series. `imports` has the
/// newest first.
fn add_imports(scrape: &Scrape, imports: &[Import]) -> prometheus::Result<()> {
    let mut tables = HashSet::new();
    let latest = Vec::from_iter(imports.iter().filter(|import| tables.insert(&import.table)));
    let add = |name_and_help, field: fn(&Import) -> f64| {
        let series = latest.iter().map(|import| ([&import.table], field(import)));
        scrape.add(name_and_help, ["table"], series)
    };
    add(("last_import_start_time_seconds", "When the table's latest import began."), |import| {
        import.started_unix_ms as f64 / 1e3
    })?;
    add(("last_import_kept_entries", "Entries that it kept."), |import| {
        import.kept_entries as f64
    })?;
    add(("last_import_dropped_entries", "Entries that it dropped."), |import| {
        import.dropped_entries as f64
    })?;
    add(("last_import_waiting_entries", "Entries that await its verdict."), |import| {
        import.waiting_entries as f64
    })
}

fn add_feeds(scrape: &Scrape, feeds: &[Status]) -> prometheus::Result<()> {
    let scanning = feeds.iter().filter(|feed| feed.scans > 0);
    let scans = scanning.clone().map(|feed| ([&feed.name], feed.scans as f64));
    scrape.add(("feed_scans_total", "Scans of compared tables."), ["feed"], scans)?;
    let times = scanning.map(|feed| ([&feed.name], feed.scan_time.as_secs_f64()));
    scrape.add(("feed_scan_seconds_total", "The time that those scans took."), ["feed"], times)?;
    let health = feeds.iter().map(|feed| ([&feed.name], feed.problem.is_none().into()));
    scrape.add(("feed_healthy", "1 while the feed is followed in full."), ["feed"], health)?;
    let lags = feeds.iter().map(|feed| ([&feed.name], feed.lag.as_secs_f64()));
    scrape.add(("feed_lag_seconds", "How long ago it was last up to date."), ["feed"], lags)
}

fn render(shared: &SharedState) -> prometheus::Result<String> {
    let (scrape, stats) = (Scrape::default(), shared.cache.stats());
    let (feeds, imports) = (shared.feeds.statuses(), shared.cache.imports());
    // The first scan comes before any import, so the counters are seen to start from zero.
    let is_comparing = !imports.is_empty() || feeds.iter().any(|feed| feed.scans > 0);
    add_usage(&scrape, &stats, is_comparing)?;
    add_state(&scrape, shared, &stats)?;
    add_tables(&scrape, shared, is_comparing)?;
    add_imports(&scrape, &imports)?;
    add_feeds(&scrape, &feeds)?;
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
