//! Fetches a chunk from the origin once, however many viewers want it. The viewers receive its
//! bytes as they arrive. Every response is checked against the file's version before its bytes are
//! used.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::{
    sync::{OwnedSemaphorePermit, watch},
    time,
};

use super::{
    cache::Cache,
    fetcher::BodyReader,
    file::File,
    http::{Extent, Head, ViewerRequest},
    in_flight::{InFlightChunk, Progress},
    origin::FetchError,
};

/// How many times in a row a broken response is retried without receiving a new byte.
const MAX_RETRIES_WITHOUT_PROGRESS: u32 = 2;
/// Fetching a chunk may take this many times the origin's timeout, even if bytes keep trickling in.
const CHUNK_TIMEOUT_FACTOR: u32 = 30;

/// Starts to fetch a chunk, reading from `body` if one is given. The caller must hold the lock on
/// the file's `in_flight_chunks` and insert the result there. The fetch removes that entry itself,
/// after it has offered the chunk to the tiers.
pub fn spawn_fetch(
    cache: &Arc<Cache>,
    file: &Arc<File>,
    chunk: u32,
    request: &ViewerRequest,
    body: Option<BodyReader>,
) -> Result<InFlightChunk, FetchError> {
    let permit = cache.fetcher.try_acquire_permit()?;
    let (progress, in_flight) = InFlightChunk::new();
    let fetch = Fetch {
        cache: cache.clone(),
        file: file.clone(),
        chunk,
        request: request.clone(),
        progress,
        body,
    };
    tokio::spawn(fetch.complete(permit));
    Ok(in_flight)
}

struct Fetch {
    cache: Arc<Cache>,
    file: Arc<File>,
    chunk: u32,
    request: ViewerRequest,
    progress: watch::Sender<Progress>,
    body: Option<BodyReader>,
}

impl Fetch {
    async fn complete(mut self, _permit: OwnedSemaphorePermit) {
        let timeout = self.cache.origin.timeout * CHUNK_TIMEOUT_FACTOR;
        let result = time::timeout(timeout, self.run()).await.unwrap_or(Err(FetchError::Timeout));
        let Self { cache, file, chunk, progress, body, .. } = self;
        match &result {
            Ok(last) => {
                let whole = progress.borrow().concat_with(last);
                cache.offer_to_tiers(&file, chunk, &whole);
                if let Some(body) = body.filter(|body| !body.bytes.is_empty()) {
                    cache.fetcher.park(file.id, body);
                }
            }
            Err(FetchError::Changed) => cache.drop_file(&file),
            Err(_) => {}
        }
        file.in_flight_chunks.lock().remove(&chunk);
        progress.send_modify(|progress| match result {
            Ok(last) => progress.add(last),
            Err(error) => progress.error = Some(error),
        });
    }

    /// Publishes every piece of the chunk but the last, and returns the last. The caller publishes
    /// that one after offering the chunk to the tiers, so a reader that has the whole chunk can
    /// rely on the offer having been made.
    async fn run(&mut self) -> Result<Bytes, FetchError> {
        let wanted = self.file.bytes_of(self.chunk);
        let began = self.body.as_ref().map_or_else(Instant::now, |body| body.response.requested_at);
        let (mut next, mut retries) = (wanted.start, 0);
        loop {
            match self.read(next..wanted.end).await {
                Ok(piece) if next + piece.len() as u64 == wanted.end => {
                    // A 200 response measures the bandwidth only in its first chunk. For a later
                    // chunk it has either filled the socket buffers while parked, or had bytes to
                    // skip.
                    if self.body.as_ref().is_some_and(|body| {
                        body.response.status != StatusCode::OK || self.chunk == 0
                    }) {
                        self.cache
                            .fetcher
                            .record_transfer(wanted.end - wanted.start, began.elapsed());
                    }
                    return Ok(piece);
                }
                Ok(piece) => {
                    (next, retries) = (next + piece.len() as u64, 0);
                    self.progress.send_modify(|progress| progress.add(piece));
                }
                Err(FetchError::Broken(_)) if retries < MAX_RETRIES_WITHOUT_PROGRESS => {
                    (self.body, retries) = (None, retries + 1);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Reads some of these bytes, starting with the first.
    async fn read(&mut self, bytes: Range<u64>) -> Result<Bytes, FetchError> {
        let reusable = self.body.take().filter(|body| body.bytes.contains(&bytes.start));
        let body = match reusable.or_else(|| self.cache.fetcher.unpark(self.file.id, bytes.start)) {
            Some(body) => body,
            None => self.send_request(bytes.clone()).await?,
        };
        let body = self.body.insert(body);
        while body.bytes.start < bytes.start {
            body.take(bytes.start - body.bytes.start).await?;
        }
        body.take(bytes.end - bytes.start).await
    }

    async fn send_request(&self, bytes: Range<u64>) -> Result<BodyReader, FetchError> {
        let response =
            self.cache.origin.get(&self.request, Some(bytes.clone()), HeaderMap::new()).await?;
        match response.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {}
            StatusCode::RANGE_NOT_SATISFIABLE => return Err(FetchError::Changed),
            _ if response.is_file_gone(&self.request) => return Err(FetchError::Changed),
            status => return Err(FetchError::Refused(status)),
        }
        let head = Head::new(&response.headers, response.requested_unix_ms);
        let is_same_version = head.is_same_version(&self.file.head());
        match Extent::of(response.status, &response.headers) {
            // The response is unusable only for this viewer. `Changed` would drop the file and cut
            // the other viewers off.
            _ if is_same_version && !self.file.is_usable_for(&head, &self.request) => {
                Err(FetchError::Refused(response.status))
            }
            Some(extent) if is_same_version && extent.length == self.file.length => {
                let has_first_byte = extent.bytes.contains(&bytes.start);
                let wrong_range =
                    || FetchError::Broken("it sent another range than it was asked for".into());
                has_first_byte.then(|| BodyReader::new(response, extent)).ok_or_else(wrong_range)
            }
            _ => Err(FetchError::Changed),
        }
    }
}
