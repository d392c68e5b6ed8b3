//! `/metrics`, in Prometheus's text format.
//!
//! The engine keeps rows for a fixed number of functions. What later ones do is under
//! `page_id="other"`, so that a sum is always the total.

use std::sync::Arc;

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use epg_cache_cache::{Source, Stats, Usage};
use epg_cache_net::Scrape;
use prometheus::TEXT_FORMAT;

use super::Site;
use crate::server::Common;

type Field = fn(&Usage) -> u64;

const BY_FUNCTION: [(&str, &str, Field); 11] = [
    ("entries", "Entries held.", |it| it.entries),
    ("payload_bytes", "Params and values held.", |it| it.payload_bytes),
    ("hits_total", "Hits on every path.", |it| it.hits),
    ("direct_hits_total", "Hits that were read from shared memory.", |it| it.direct_hits),
    ("misses_total", "Misses on every path.", |it| it.misses),
    ("puts_total", "Puts, whatever became of them.", |it| it.puts),
    ("overtaken_puts_total", "Puts refused for an invalidation after their ticket.", |it| {
        it.overtaken_puts
    }),
    ("unconditional_puts_total", "Puts that had no ticket.", |it| it.unconditional_puts),
    ("evicted_total", "Entries that made room for others.", |it| it.evicted),
    ("expired_total", "Entries that reached their time.", |it| it.expired),
    ("invalidated_total", "Entries dropped by an invalidation.", |it| it.invalidated),
];

fn add_usage(scrape: &Scrape, stats: &Stats) -> prometheus::Result<()> {
    for (name, help, field) in BY_FUNCTION {
        let rows = stats.functions.iter();
        let other = field(&stats.total)
            .saturating_sub(rows.clone().fold(0, |sum: u64, it| sum.saturating_add(field(&it.1))));
        let series = rows
            .map(|(id, usage)| ([id.page_id, id.func_id].map(|it| it.to_string()), field(usage)))
            .chain([(["other".into(), "other".into()], other)]);
        scrape.add(
            (name, help),
            ["page_id", "func_id"],
            series.map(|(ids, it)| (ids, it as f64)),
        )?;
    }
    Ok(())
}

fn add_state(scrape: &Scrape, common: &Common, stats: &Stats) -> prometheus::Result<()> {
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
        ("uptime_seconds", "The time since the daemon started.", common.cache.uptime().as_secs()),
    ] {
        scrape.add_one((name, help), number)?;
    }
    let ports = [("grpc", &common.grpc_connections), ("memcached", &common.memcached_connections)];
    let open = ports.map(|(port, places)| ([port], places.open_count() as f64));
    scrape.add(("connections", "Open connections."), ["protocol"], open)?;
    let sources = [
        ("database", Source::Database),
        ("fleet", Source::Fleet),
        ("grpc", Source::Grpc),
        ("memcached", Source::Memcached),
    ];
    let totals = sources.map(|(name, it)| ([name], common.cache.invalidation_count(it) as f64));
    scrape.add(("invalidations_total", "Invalidations, by their cause."), ["source"], totals)?;
    let version = [([env!("CARGO_PKG_VERSION")], 1.0)];
    scrape.add(("build_info", "Always 1, with the daemon's version."), ["version"], version)
}

fn add_feeds(scrape: &Scrape, common: &Common) -> prometheus::Result<()> {
    let feeds = common.feeds.statuses();
    let health = feeds.iter().map(|it| ([&it.name], it.problem.is_none().into()));
    scrape.add(("feed_healthy", "1 while the feed is followed in full."), ["feed"], health)?;
    let lags = feeds.iter().map(|it| ([&it.name], it.lag.as_secs_f64()));
    scrape.add(("feed_lag_seconds", "How long ago it was last up to date."), ["feed"], lags)
}

fn render(common: &Common) -> prometheus::Result<String> {
    let (scrape, stats) = (Scrape::default(), common.cache.stats());
    add_usage(&scrape, &stats)?;
    add_state(&scrape, common, &stats)?;
    add_feeds(&scrape, common)?;
    scrape.into_text(crate::log::dropped_lines(), common.meters.families())
}

pub async fn serve(State(site): State<Arc<Site>>) -> impl IntoResponse {
    // With all its rows this takes some milliseconds, for which no call should wait.
    let _turn = site.scrape_turn.lock().await;
    let common = site.common.clone();
    match tokio::task::spawn_blocking(move || render(&common)).await {
        Ok(Ok(text)) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
        failure => Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{failure:?}\n"))),
    }
}
