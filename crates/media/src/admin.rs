//! The requests that only an admin may make: `PURGE` and `/metrics`.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use epg_cache_net::{Access, STALL_TIMEOUT, Scrape, admin_auth};
use http::{StatusCode, header, request::Parts};
use prometheus::TEXT_FORMAT;
use tokio::time;

use super::{cache::Cache, metrics::Source};

/// Checks that a request comes from an admin. If no token file is configured, an admin is anyone
/// who reaches a port that is local to this host, unless another proxy forwarded the request.
pub fn check(access: &Access, is_local: bool, request: &Parts) -> Result<(), Box<Response>> {
    let is_forwarded = ["forwarded", "via", "x-forwarded-for", "x-real-ip"]
        .iter()
        .any(|&name| request.headers.contains_key(name));
    if !access.requires_tokens() && (!is_local || is_forwarded) {
        let remedy = "this is for admins; start the proxy with --admin-token-file\n";
        return Err((StatusCode::FORBIDDEN, remedy).into_response().into());
    }
    admin_auth::check(access, &request.headers, &[])
        .map_err(|refusal| refusal.into_response().into())
}

/// Drops a title from both tiers. Answers 500 unless the disk confirms in time that its files are
/// gone.
pub async fn purge(cache: &Arc<Cache>, request: &Parts) -> Response {
    let flush_writes = async || match &cache.disk {
        Some(disk) => time::timeout(STALL_TIMEOUT, disk.flush_writes()).await.ok().flatten(),
        None => Some(0),
    };
    let failures_before = flush_writes().await;
    let files = cache
        .catalog
        .lock()
        .purge(request.uri.path_and_query().map_or("", |target| target.as_str()));
    let count = files.iter().filter(|file| !file.is_dropped()).count();
    files.iter().for_each(|file| cache.drop_file(file));
    if failures_before.is_none() || flush_writes().await != failures_before {
        let problem =
            "it is no longer served, but may still be on the disk and come back at a restart\n";
        return (StatusCode::INTERNAL_SERVER_ERROR, problem).into_response();
    }
    match count {
        0 => (StatusCode::NOT_FOUND, "nothing of it is kept\n").into_response(),
        _ => format!("purged {count} file(s)\n").into_response(),
    }
}

pub fn metrics(cache: &Cache, connections: usize, dropped_log_lines: u64) -> Response {
    match render(cache, connections, dropped_log_lines) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")).into_response(),
    }
}

fn render(cache: &Cache, connections: usize, dropped_log_lines: u64) -> prometheus::Result<String> {
    let (scrape, metrics) = (Scrape::default(), &cache.metrics);
    let (memory_used, memory_capacity, viewers) = {
        let memory = cache.memory.lock();
        (memory.used_bytes(), memory.capacity_bytes(), memory.viewers(cache.now()))
    };
    let (disk_used, [wholes, openings]) =
        cache.disk.as_ref().map(|disk| disk.usage()).unwrap_or_default();
    let disk_capacity = cache.disk.as_ref().map_or(0, |disk| disk.capacity_bytes);
    let bandwidth = cache.fetcher.bandwidth().unwrap_or_default() as u64;
    for (name, help, number) in [
        ("media_requests_total", "Viewers' requests.", metrics.requests.get()),
        (
            "media_failures_total",
            "Responses that failed or were cut short.",
            metrics.failures.get(),
        ),
        ("media_origin_requests_total", "Requests to the origin.", metrics.origin_requests.get()),
        ("media_origin_bytes_total", "Bytes of the origin's bodies.", metrics.origin_bytes.get()),
        ("media_origin_bytes_per_second", "The measured bandwidth of one fetch.", bandwidth),
        (
            "media_disk_errors_total",
            "Failed writes, and damaged chunks.",
            metrics.disk_errors.get(),
        ),
        ("media_connections", "Viewers' open connections.", connections as u64),
        ("media_viewers", "Runs of reads that are going on.", viewers as u64),
    ] {
        scrape.add_one((name, help), number)?;
    }
    let sources = [
        ("memory", Source::Memory),
        ("disk", Source::Disk),
        ("fetch", Source::Fetch),
        ("pass", Source::Pass),
    ];
    let sent = sources.map(|(name, source)| ([name], metrics.sent_bytes(source).get() as f64));
    scrape.add(
        ("media_sent_bytes_total", "Bytes to viewers, by their source."),
        ["source"],
        sent,
    )?;
    let tiers = |memory: u64, disk: u64| [(["memory"], memory as f64), (["disk"], disk as f64)];
    scrape.add(
        ("media_used_bytes", "What each tier holds."),
        ["tier"],
        tiers(memory_used, disk_used),
    )?;
    scrape.add(
        ("media_capacity_bytes", "Each tier's size."),
        ["tier"],
        tiers(memory_capacity, disk_capacity),
    )?;
    let titles = [(["whole"], wholes as f64), (["opening"], openings as f64)];
    scrape.add(("media_disk_titles", "Titles that have room on the disk."), ["kind"], titles)?;
    scrape.into_text(dropped_log_lines, Vec::new())
}
