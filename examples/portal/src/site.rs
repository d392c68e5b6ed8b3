//! The HTTP server. For each request it works out the time window, fetches the rows and has `page`
//! render them.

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
    page::{self, ErrorPage, Grid},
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
    // The script's URL contains its checksum, so browsers may cache it for a long time.
    let script_headers =
        [(CONTENT_TYPE, "text/javascript; charset=utf-8"), (CACHE_CONTROL, "max-age=31536000")];
    let routes = Router::new()
        .route("/", get(respond))
        .route("/page.js", get((script_headers, page::SCRIPT)))
        .fallback(async |uri: Uri| ErrorPage::UnknownPath(uri.path().into()))
        .method_not_allowed_fallback(async || ErrorPage::WrongMethod)
        .with_state(Arc::new(Site { source, zone }));
    Ok(axum::serve(listener, routes).await?)
}

async fn respond(
    State(site): State<Arc<Site>>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> Response {
    let request = match Request::parse(&parameters) {
        (request, None) => request,
        (valid, Some(message)) => {
            return ErrorPage::BadParameter { message, valid }.into_response();
        }
    };
    site.grid(request).await.unwrap_or_else(|error| {
        tracing::error!("cannot read the guide: {error:#}");
        ErrorPage::Unreadable(request).into_response()
    })
}

impl Site {
    async fn grid(&self, request: Request) -> Result<Response> {
        let ChannelPage { guide, channels } = &*self.source.channels(request.page).await?;
        if channels.is_empty() {
            let error_page = match guide.channel_count {
                0 => ErrorPage::NoGuide(request),
                _ => ErrorPage::PastLastPage { request, last_page: guide.last_page() },
            };
            return Ok(error_page.into_response());
        }
        // The machine that ran the import may know a zone that this one does not. Then UTC is used,
        // and the web page's footer says so.
        let zone = self.zone.clone().or_else(|| zone::parse(&guide.zone).ok());
        let zone = &zone.unwrap_or(TimeZone::UTC);
        let clock = Timestamp::now().as_second();
        let clock_override = request.now.or_else(|| clock_override_for(guide, clock));
        let (now, is_clock_overridden) =
            (clock_override.unwrap_or(clock), clock_override.is_some());
        // Time windows start on the hour, so that all viewers share the same few cache keys.
        let at = request.at.unwrap_or(now - HOUR / 2);
        let from = at - (at + zone::offset_at(zone, at)).rem_euclid(HOUR);
        let drawing = self.source.programmes(request.page, channels, from, |rows| {
            Grid { request, from, now, is_clock_overridden, zone, guide, channels, rows }.draw()
        });
        Ok(page::response(drawing.await?))
    }
}

/// If the guide does not cover the present, returns a time in its middle to use as the current
/// time. Otherwise the web page would be empty.
fn clock_override_for(guide: &GuideSummary, clock: i64) -> Option<i64> {
    let span = guide.span.as_ref().filter(|span| !span.contains(&clock))?;
    Some(guide.middle.unwrap_or(span.start.midpoint(span.end)))
}
