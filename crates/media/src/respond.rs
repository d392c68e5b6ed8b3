//! Answers a viewer's GET or HEAD.
//!
//! A response's head waits for its first bytes, so most failures get a status. After that a failure
//! closes the connection short of `Content-Length`, which no player takes for the end.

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
    cache::Edge,
    file::File,
    http::{Ask, VIA, Verdict, first_wanted_byte, is_plain, judge, strip_hop_by_hop},
    in_flight::Flight,
    lookup::{self, Found},
    metrics::Source,
    origin::{Answer, Failure},
    prefetch,
    reader::Reader,
};

/// A file that changes this often before the first byte is passed through.
const TRIES: usize = 2;

pub async fn respond(edge: &Arc<Edge>, request: &Parts) -> Response {
    edge.meters.requests.add(1);
    let ask = match Ask::new(&request.uri, &request.headers) {
        Ok(ask) => ask,
        Err(problem) => return (StatusCode::BAD_REQUEST, format!("{problem}\n")).into_response(),
    };
    answer(edge, request, &ask).await.unwrap_or_else(|failure| {
        note_failure(edge, &failure);
        let status = match failure {
            Failure::Stalled => StatusCode::GATEWAY_TIMEOUT,
            Failure::Busy => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_GATEWAY,
        };
        (status, [(header::CACHE_CONTROL, "no-store")], format!("{failure}\n")).into_response()
    })
}

/// With no URL, which may hold a viewer's token.
fn note_failure(edge: &Edge, failure: &Failure) {
    edge.meters.failures.add(1);
    edge.warnings.warn(format!("a response failed: {failure}"));
}

async fn answer(edge: &Arc<Edge>, request: &Parts, ask: &Ask) -> Result<Response, Failure> {
    for _ in 0..TRIES {
        let result = match lookup::find(edge, ask, first_wanted_byte(&request.headers)).await {
            Ok(Found::File(file, flight)) => from_file(edge, request, ask, file, flight).await,
            Ok(Found::Answer(answer, read))
                if !answer.status.is_success() || is_plain(&request.headers) =>
            {
                return Ok(relay(edge, *answer, read));
            }
            Ok(Found::Answer(..) | Found::Nothing) => break,
            Err(failure) => Err(failure),
        };
        match result {
            Err(Failure::Changed) => {}
            // The viewer should hear the origin's own words.
            Err(Failure::Refused(_)) => break,
            result => return result,
        }
    }
    let headers = ask.with_conditions_of(&request.headers);
    Ok(relay(
        edge,
        edge.origin.send(request.method.clone(), &ask.target, headers).await?,
        Bytes::new(),
    ))
}

fn mark(headers: &mut HeaderMap, source: Source) {
    let status = match source {
        Source::Memory => "epg-cache; hit; detail=memory",
        Source::Disk => "epg-cache; hit; detail=disk",
        Source::Fetch => "epg-cache; fwd=miss",
        Source::Pass => "epg-cache; fwd=bypass",
    };
    headers.append("cache-status", HeaderValue::from_static(status));
    headers.append(header::VIA, HeaderValue::from_static(VIA));
}

fn relay(edge: &Arc<Edge>, mut answer: Answer, read: Bytes) -> Response {
    let (status, mut headers) = (answer.status, std::mem::take(&mut answer.headers));
    strip_hop_by_hop(&mut headers);
    edge.origin.relocate(&mut headers);
    mark(&mut headers, Source::Pass);
    let (sent, edge) = (edge.meters.sent_bytes(Source::Pass).clone(), edge.clone());
    let pieces = stream::once(future::ready(Ok(read)))
        .chain(answer.into_pieces())
        .inspect_ok(move |piece| sent.add(piece.len()))
        .inspect_err(move |failure| note_failure(&edge, failure));
    (status, headers, Body::from_stream(pieces)).into_response()
}

async fn from_file(
    edge: &Arc<Edge>,
    request: &Parts,
    ask: &Ask,
    file: Arc<File>,
    flight: Option<(u32, Flight)>,
) -> Result<Response, Failure> {
    let (head, is_get) = (file.head(), request.method == Method::GET);
    let mut headers = head.headers.clone();
    headers.insert(
        header::AGE,
        (SystemClock.unix_ms().saturating_sub(head.born_unix_ms) / 1000).into(),
    );
    headers.typed_insert(AcceptRanges::bytes());
    let (status, bytes) = match judge(&request.headers, is_get, &head, file.length) {
        Verdict::Whole => (StatusCode::OK, 0..file.length),
        Verdict::Part(bytes) => {
            headers
                .typed_insert(ContentRange::bytes(bytes.clone(), file.length).expect("not empty"));
            (StatusCode::PARTIAL_CONTENT, bytes)
        }
        Verdict::NotModified => {
            headers.remove(header::CONTENT_TYPE);
            return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
        }
        Verdict::PreconditionFailed => return Ok(StatusCode::PRECONDITION_FAILED.into_response()),
        Verdict::Unsatisfiable => {
            let range = [(header::CONTENT_RANGE, format!("bytes */{}", file.length))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, range).into_response());
        }
    };
    headers.typed_insert(ContentLength(bytes.end - bytes.start));
    let known_from = if flight.is_some() { Source::Fetch } else { Source::Memory };
    let (body, source) = match &file.inline {
        _ if !is_get => (Body::empty(), known_from),
        Some(inline) => {
            let text = inline.text.slice(bytes.start as usize..bytes.end as usize);
            edge.meters.sent_bytes(Source::Memory).add(text.len());
            (text.into(), Source::Memory)
        }
        None => {
            stream_chunks(Reader::new(edge.clone(), file, ask.clone(), bytes).starting_with(flight))
                .await?
        }
    };
    mark(&mut headers, source);
    Ok((status, headers, body).into_response())
}

/// Returns once it has the first bytes, and says where those came from.
async fn stream_chunks(reader: Reader) -> Result<(Body, Source), Failure> {
    let mut viewer = Viewer { reader, announced: None };
    let (first, source) = viewer.read().await?;
    let rest = stream::try_unfold(viewer, async |mut viewer| {
        if viewer.reader.bytes.is_empty() {
            return Ok(None);
        }
        let (piece, _) =
            viewer.read().await.inspect_err(|it| note_failure(&viewer.reader.edge, it))?;
        Ok::<_, Failure>(Some((piece, viewer)))
    });
    Ok((Body::from_stream(stream::once(future::ready(Ok(first))).chain(rest)), source))
}

/// A reader of whom the policies hear.
struct Viewer {
    reader: Reader,
    announced: Option<u32>,
}

impl Viewer {
    async fn read(&mut self) -> Result<(Bytes, Source), Failure> {
        let (chunk, Reader { edge, file, ask, bytes: Range { start, end }, .. }) =
            (self.reader.chunk(), &self.reader);
        if self.announced.replace(chunk) != Some(chunk) {
            edge.watch(file, *start..file.bytes_of(chunk).end.min(*end));
            prefetch::follow(edge, file, chunk, ask);
        }
        let (piece, source) = self.reader.read().await?;
        self.reader.edge.meters.sent_bytes(source).add(piece.len());
        Ok((piece, source))
    }
}
