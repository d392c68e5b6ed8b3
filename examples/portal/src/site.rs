//! The HTTP side: from a request to the rows and the times that the page shows.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
use axum::{
    Router,
    extract::{Query, State},
    http::{
        Uri,
        header::{CACHE_CONTROL, CONTENT_TYPE},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use jiff::{Timestamp, tz::TimeZone};
use tokio::net::TcpListener;

use crate::{
    guide::HOUR,
    page::{self, Grid, Problem},
    queries::{ChannelPage, GuideSummary},
    request::Request,
    source::Source,
    zone,
};

struct Site {
    source: Source,
    /// Overrides the guide's zone.
    zone: Option<TimeZone>,
}

pub async fn serve(address: SocketAddr, source: Source, zone: Option<TimeZone>) -> Result<()> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}; see --listen"))?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    // The page names the script with its checksum, so browsers may keep it.
    let script_headers =
        [(CONTENT_TYPE, "text/javascript; charset=utf-8"), (CACHE_CONTROL, "max-age=31536000")];
    let routes = Router::new()
        .route("/", get(respond))
        .route("/page.js", get((script_headers, page::SCRIPT)))
        .fallback(async |uri: Uri| Problem::UnknownPath(uri.path().into()))
        .method_not_allowed_fallback(async || Problem::WrongMethod)
        .with_state(Arc::new(Site { source, zone }));
    Ok(axum::serve(listener, routes).await?)
}

async fn respond(
    State(site): State<Arc<Site>>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> Response {
    let request = match Request::parse(&parameters) {
        (request, None) => request,
        (rest, Some(mistake)) => return Problem::BadParameter { mistake, rest }.into_response(),
    };
    site.grid(request).await.unwrap_or_else(|error| {
        tracing::error!("cannot read the guide: {error:#}");
        Problem::Unreadable(request).into_response()
    })
}

impl Site {
    async fn grid(&self, request: Request) -> Result<Response> {
        let ChannelPage { guide, channels } = &*self.source.channels(request.page).await?;
        if channels.is_empty() {
            let problem = match guide.channel_count {
                0 => Problem::NoGuide(request),
                _ => Problem::PastLastPage { request, last_page: guide.last_page() },
            };
            return Ok(problem.into_response());
        }
        // The importing machine may know a zone that this one does not. The page names what it uses.
        let zone = self.zone.clone().or_else(|| zone::parse(&guide.zone).ok());
        let zone = &zone.unwrap_or(TimeZone::UTC);
        let clock = Timestamp::now().as_second();
        let pretence = request.now.or_else(|| pretended_now(guide, clock));
        let (now, is_pretending) = (pretence.unwrap_or(clock), pretence.is_some());
        // Windows start on the hour, so that all viewers ask for the same few.
        let at = request.at.unwrap_or(now - HOUR / 2);
        let from = at - (at + zone::offset_at(zone, at)).rem_euclid(HOUR);
        let drawing = self.source.programmes(request.page, channels, from, |rows| {
            Grid { request, from, now, is_pretending, zone, guide, channels, rows }.draw()
        });
        Ok(page::response(drawing.await?))
    }
}

/// A guide of another week would show an empty page, so the clock is set to the middle of it.
fn pretended_now(guide: &GuideSummary, clock: i64) -> Option<i64> {
    let span = guide.span.as_ref().filter(|span| !span.contains(&clock))?;
    Some(guide.middle.unwrap_or(span.start.midpoint(span.end)))
}
