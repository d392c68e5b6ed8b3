//! What only an admin may do: `PURGE`, and `/metrics`.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use epg_cache_net::{Access, STALL_TIMEOUT, Scrape, admins};
use http::{StatusCode, header, request::Parts};
use prometheus::TEXT_FORMAT;
use tokio::time;

use super::{cache::Edge, metrics::Source};

/// With no file of tokens, an admin is whoever reaches a port that is open to this host alone, and
/// not through another proxy.
pub fn check(access: &Access, is_local: bool, request: &Parts) -> Result<(), Box<Response>> {
    let is_relayed = ["forwarded", "via", "x-forwarded-for", "x-real-ip"]
        .iter()
        .any(|&name| request.headers.contains_key(name));
    if !access.wants_tokens() && (!is_local || is_relayed) {
        let remedy = "this is for admins; start the proxy with --admin-token-file\n";
        return Err((StatusCode::FORBIDDEN, remedy).into_response().into());
    }
    admins::check(access, &request.headers, &[]).map_err(|it| it.into_response().into())
}

pub async fn purge(edge: &Arc<Edge>, request: &Parts) -> Response {
    let settle = async || match &edge.disk {
        Some(disk) => time::timeout(STALL_TIMEOUT, disk.settle()).await.ok().flatten(),
        None => Some(0),
    };
    let failures_before = settle().await;
    let files =
        edge.catalog.lock().purge(request.uri.path_and_query().map_or("", |it| it.as_str()));
    let count = files.iter().filter(|it| !it.is_dropped()).count();
    files.iter().for_each(|it| edge.drop_file(it));
    if failures_before.is_none() || settle().await != failures_before {
        let problem =
            "it is no longer served, but may still be on the disk and come back at a restart\n";
        return (StatusCode::INTERNAL_SERVER_ERROR, problem).into_response();
    }
    match count {
        0 => (StatusCode::NOT_FOUND, "nothing of it is kept\n").into_response(),
        _ => format!("purged {count} file(s)\n").into_response(),
    }
}

pub fn metrics(edge: &Edge, connections: usize, dropped_log_lines: u64) -> Response {
    match render(edge, connections, dropped_log_lines) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")).into_response(),
    }
}

fn render(edge: &Edge, connections: usize, dropped_log_lines: u64) -> prometheus::Result<String> {
    let (scrape, meters) = (Scrape::default(), &edge.meters);
    let (memory_used, memory_capacity, viewers) = {
        let memory = edge.memory.lock();
        (memory.used_bytes(), memory.capacity_bytes(), memory.viewers(edge.now()))
    };
    let (disk_used, [wholes, openings]) =
        edge.disk.as_ref().map(|it| it.usage()).unwrap_or_default();
    let disk_capacity = edge.disk.as_ref().map_or(0, |it| it.capacity_bytes);
    let bandwidth = edge.fetcher.bandwidth().unwrap_or_default() as u64;
    for (name, help, number) in [
        ("media_requests_total", "Viewers' requests.", meters.requests.get()),
        ("media_failures_total", "Responses that failed or were cut short.", meters.failures.get()),
        ("media_origin_requests_total", "Requests to the origin.", meters.origin_requests.get()),
        ("media_origin_bytes_total", "Bytes of the origin's bodies.", meters.origin_bytes.get()),
        ("media_origin_bytes_per_second", "The measured bandwidth of one fetch.", bandwidth),
        ("media_disk_errors_total", "Failed writes, and damaged chunks.", meters.disk_errors.get()),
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
    let sent = sources.map(|(name, it)| ([name], meters.sent_bytes(it).get() as f64));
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
