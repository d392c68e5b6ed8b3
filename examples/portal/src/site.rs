//! The HTTP side: from a request to the rows and the times that the page shows.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
use axum::{
    Router,
    extract::{Query, State},
    http::{StatusCode, header::CONTENT_SECURITY_POLICY},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use jiff::Timestamp;
use serde::Deserialize;
use tokio::net::TcpListener;

use crate::{guide::HOUR, page::Grid, queries::ChannelRow, source::Source};

const NO_SCRIPTS: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
/// The years 1900 to 2999.
const TIMES: std::ops::Range<i64> = -2_208_988_800..32_503_680_000;

#[derive(Deserialize)]
struct Request {
    page: Option<std::num::NonZeroU32>,
    /// A time in the window, in Unix seconds.
    at: Option<i64>,
    /// Stands in for the clock.
    now: Option<i64>,
    #[serde(default)]
    viewer: u32,
}

pub async fn serve(address: SocketAddr, source: Source) -> Result<()> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}; see --listen"))?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    let routes = Router::new().route("/", get(respond)).with_state(Arc::new(source));
    Ok(axum::serve(listener, routes).await?)
}

async fn respond(State(source): State<Arc<Source>>, Query(request): Query<Request>) -> Response {
    if request.at.into_iter().chain(request.now).any(|time| !TIMES.contains(&time)) {
        return (StatusCode::BAD_REQUEST, "`at` and `now` are Unix seconds, from 1900 to 2999\n")
            .into_response();
    }
    match grid(&source, &request).await {
        Ok(page) => ([(CONTENT_SECURITY_POLICY, NO_SCRIPTS)], Html(page)).into_response(),
        Err(error) => {
            tracing::error!("cannot read the guide: {error:#}");
            (StatusCode::SERVICE_UNAVAILABLE, "The guide cannot be read just now.\n")
                .into_response()
        }
    }
}

async fn grid(source: &Source, request: &Request) -> Result<String> {
    let page = request.page.map_or(1, |page| page.get().into());
    let channels = &source.channels(page).await?;
    let clock = Timestamp::now().as_second();
    let pretence = request.now.or_else(|| pretended_now(channels, clock));
    let now = pretence.unwrap_or(clock);
    let utc_offset =
        channels.iter().find(|it| it.first_start.is_some()).map_or(0, |it| it.utc_offset);
    // Windows start on the hour, so that all viewers ask for the same few.
    let at = request.at.unwrap_or(now - HOUR / 2);
    let from = at - (at + utc_offset).rem_euclid(HOUR);
    let (viewer, is_pretending) = (request.viewer, pretence.is_some());
    let drawing = source.programmes(page, channels, from, |rows| {
        Grid { page, viewer, from, now, is_pretending, utc_offset, channels, rows }.draw()
    });
    drawing.await
}

/// A guide of another week would show an empty page, so the clock is set to the middle of it.
fn pretended_now(channels: &[ChannelRow], clock: i64) -> Option<i64> {
    let mut spans: Vec<_> =
        channels.iter().filter_map(|it| it.first_start.zip(it.last_stop)).collect();
    if spans.iter().any(|&(start, stop)| (start..stop).contains(&clock)) {
        return None;
    }
    spans.sort_by_key(|&(start, stop)| start.midpoint(stop));
    spans.get(spans.len() / 2).map(|&(start, stop)| start.midpoint(stop))
}
