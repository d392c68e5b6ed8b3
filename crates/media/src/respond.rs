//! Answers a viewer's GET or HEAD.
//!
//! The response's headers are not sent until its first bytes are available, so most failures get an
//! error status. A later failure closes the connection before `Content-Length` bytes have been
//! sent, which no player mistakes for the end of the file.

use std::{future, ops::Range, sync::Arc};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use epg_cache_arena::{Clock, SystemClock};
use futures_util::{StreamExt, TryStreamExt, stream};
use headers::{AcceptRanges, ContentLength, ContentRange, HeaderMapExt};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts};

use super::{
    cache::Cache,
    file::File,
    http::{
        Outcome, VIA, ViewerRequest, evaluate_conditions, first_requested_byte, is_unconditional,
        strip_hop_by_hop,
    },
    in_flight::InFlightChunk,
    lookup::{self, LookupResult},
    metrics::Source,
    origin::{FetchError, OriginResponse},
    prefetch,
    reader::ChunkReader,
};

/// If a file changes this many times before the first byte is sent, the request is passed through.
const MAX_ATTEMPTS: usize = 2;

pub async fn respond(cache: &Arc<Cache>, parts: &Parts) -> Response {
    cache.metrics.requests.add(1);
    let request = match ViewerRequest::new(&parts.uri, &parts.headers) {
        Ok(request) => request,
        Err(problem) => return (StatusCode::BAD_REQUEST, format!("{problem}\n")).into_response(),
    };
    try_respond(cache, parts, &request).await.unwrap_or_else(|error| {
        report_failure(cache, &error);
        let status = match error {
            FetchError::Timeout => StatusCode::GATEWAY_TIMEOUT,
            FetchError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_GATEWAY,
        };
        (status, [(header::CACHE_CONTROL, "no-store")], format!("{error}\n")).into_response()
    })
}

/// Counts and logs a failure. The log omits the URL, which may contain a viewer's token.
fn report_failure(cache: &Cache, error: &FetchError) {
    cache.metrics.failures.add(1);
    cache.warnings.warn(format!("a response failed: {error}"));
}

async fn try_respond(
    cache: &Arc<Cache>,
    parts: &Parts,
    request: &ViewerRequest,
) -> Result<Response, FetchError> {
    for _ in 0..MAX_ATTEMPTS {
        let result = match lookup::find(cache, request, first_requested_byte(&parts.headers)).await
        {
            Ok(LookupResult::File(file, in_flight)) => {
                from_file(cache, parts, request, file, in_flight).await
            }
            Ok(LookupResult::Relay(response, already_read))
                if !response.status.is_success() || is_unconditional(&parts.headers) =>
            {
                return Ok(relay(cache, *response, already_read));
            }
            Ok(LookupResult::Relay(..) | LookupResult::PassThrough) => break,
            Err(error) => Err(error),
        };
        match result {
            Err(FetchError::Changed) => {}
            // Pass the request through, so that the viewer gets the origin's own error response.
            Err(FetchError::Refused(_)) => break,
            result => return result,
        }
    }
    let headers = request.with_conditions_of(&parts.headers);
    Ok(relay(
        cache,
        cache.origin.send(parts.method.clone(), &request.target, headers).await?,
        Bytes::new(),
    ))
}

fn add_cache_status(headers: &mut HeaderMap, source: Source) {
    let status = match source {
        Source::Memory => "epg-cache; hit; detail=memory",
        Source::Disk => "epg-cache; hit; detail=disk",
        Source::Fetch => "epg-cache; fwd=miss",
        Source::Pass => "epg-cache; fwd=bypass",
    };
    headers.append("cache-status", HeaderValue::from_static(status));
    headers.append(header::VIA, HeaderValue::from_static(VIA));
}

fn relay(cache: &Arc<Cache>, mut response: OriginResponse, already_read: Bytes) -> Response {
    let (status, mut headers) = (response.status, std::mem::take(&mut response.headers));
    strip_hop_by_hop(&mut headers);
    cache.origin.rewrite_location(&mut headers);
    add_cache_status(&mut headers, Source::Pass);
    let (sent, cache) = (cache.metrics.sent_bytes(Source::Pass).clone(), cache.clone());
    let pieces = stream::once(future::ready(Ok(already_read)))
        .chain(response.into_pieces())
        .inspect_ok(move |piece| sent.add(piece.len()))
        .inspect_err(move |error| report_failure(&cache, error));
    (status, headers, Body::from_stream(pieces)).into_response()
}

async fn from_file(
    cache: &Arc<Cache>,
    parts: &Parts,
    request: &ViewerRequest,
    file: Arc<File>,
    in_flight: Option<(u32, InFlightChunk)>,
) -> Result<Response, FetchError> {
    let (head, is_get) = (file.head(), parts.method == Method::GET);
    let mut headers = head.headers.clone();
    headers.insert(
        header::AGE,
        (SystemClock.unix_ms().saturating_sub(head.born_unix_ms) / 1000).into(),
    );
    headers.typed_insert(AcceptRanges::bytes());
    let (status, bytes) = match evaluate_conditions(&parts.headers, is_get, &head, file.length) {
        Outcome::Whole => (StatusCode::OK, 0..file.length),
        Outcome::Part(bytes) => {
            headers
                .typed_insert(ContentRange::bytes(bytes.clone(), file.length).expect("not empty"));
            (StatusCode::PARTIAL_CONTENT, bytes)
        }
        Outcome::NotModified => {
            headers.remove(header::CONTENT_TYPE);
            return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
        }
        Outcome::PreconditionFailed => return Ok(StatusCode::PRECONDITION_FAILED.into_response()),
        Outcome::Unsatisfiable => {
            let range = [(header::CONTENT_RANGE, format!("bytes */{}", file.length))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, range).into_response());
        }
    };
    headers.typed_insert(ContentLength(bytes.end - bytes.start));
    let head_source = if in_flight.is_some() { Source::Fetch } else { Source::Memory };
    let (body, source) = match &file.inline {
        _ if !is_get => (Body::empty(), head_source),
        Some(inline) => {
            let text = inline.text.slice(bytes.start as usize..bytes.end as usize);
            cache.metrics.sent_bytes(Source::Memory).add(text.len());
            (text.into(), Source::Memory)
        }
        None => {
            stream_chunks(
                ChunkReader::new(cache.clone(), file, request.clone(), bytes)
                    .starting_with(in_flight),
            )
            .await?
        }
    };
    add_cache_status(&mut headers, source);
    Ok((status, headers, body).into_response())
}

/// Waits for the first bytes, and returns the body and the source of those bytes.
async fn stream_chunks(reader: ChunkReader) -> Result<(Body, Source), FetchError> {
    let mut viewer = Viewer { reader, reported_chunk: None };
    let (first, source) = viewer.read().await?;
    let rest = stream::try_unfold(viewer, async |mut viewer| {
        if viewer.reader.bytes.is_empty() {
            return Ok(None);
        }
        let (piece, _) =
            viewer.read().await.inspect_err(|error| report_failure(&viewer.reader.cache, error))?;
        Ok::<_, FetchError>(Some((piece, viewer)))
    });
    Ok((Body::from_stream(stream::once(future::ready(Ok(first))).chain(rest)), source))
}

/// A reader that reports each chunk that it reads to the eviction policies and to the prefetcher.
struct Viewer {
    reader: ChunkReader,
    reported_chunk: Option<u32>,
}

impl Viewer {
    async fn read(&mut self) -> Result<(Bytes, Source), FetchError> {
        let (chunk, ChunkReader { cache, file, request, bytes: Range { start, end }, .. }) =
            (self.reader.chunk(), &self.reader);
        if self.reported_chunk.replace(chunk) != Some(chunk) {
            cache.record_read(file, *start..file.bytes_of(chunk).end.min(*end));
            prefetch::on_read(cache, file, chunk, request);
        }
        let (piece, source) = self.reader.read().await?;
        self.reader.cache.metrics.sent_bytes(source).add(piece.len());
        Ok((piece, source))
    }
}
