//! Finds the current version of the file at a target. Concurrent requests for one target are
//! coalesced into one request to the origin, which also fetches the first chunk that the requesting
//! viewer wants.

use std::{
    hash::BuildHasher,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use epg_cache_arena::{Clock, SystemClock};
use http::{StatusCode, header};
use tokio::time;

use super::{
    CHUNK_BYTES,
    cache::Cache,
    fetch,
    fetcher::BodyReader,
    file::{File, FileId, InlinePlaylist, MAX_FILE_BYTES},
    formats::ParsedPlaylist,
    http::{Extent, Head, ViewerRequest, without_query},
    in_flight::InFlightChunk,
    origin::{FetchError, OriginResponse},
};

const MAX_PLAYLIST_BYTES: usize = 4 << 20;
/// A viewer waits this many times the origin's timeout for other viewers' lookups, and as long
/// again for its own lookup, which may read a whole playlist.
const LOOKUP_TIMEOUT_FACTOR: u32 = 2;
/// After a response that cannot be shared, requests for its target go straight to the origin for
/// this long.
const HIT_FOR_MISS_TTL: Duration = Duration::from_secs(2);
/// Viewers may still be playing a stale file, so another variant cannot replace it until it has
/// been stale for this long.
const VARIANT_GRACE_MS: u64 = 600_000;

pub enum LookupResult {
    /// A cached file, with the chunk that is being fetched if the lookup requested one.
    File(Arc<File>, Option<(u32, InFlightChunk)>),
    /// A response that is for this viewer alone: the whole file, a redirect or an error. The
    /// bytes are the part of its body that has already been read.
    Relay(Box<OriginResponse>, Bytes),
    /// The viewer's own request must be sent to the origin.
    PassThrough,
}

pub async fn find(
    cache: &Arc<Cache>,
    request: &ViewerRequest,
    first_byte: u64,
) -> Result<LookupResult, FetchError> {
    let arrived = Instant::now();
    if let Some(found) = find_in_catalog(cache, request, arrived) {
        return Ok(found);
    }
    let (lock, timeout) = (
        cache.catalog.lock().lookup_lock(&request.target),
        cache.origin.timeout * LOOKUP_TIMEOUT_FACTOR,
    );
    let _guard = time::timeout(timeout, lock.lock()).await.map_err(|_| FetchError::Timeout)?;
    if let Some(found) = find_in_catalog(cache, request, arrived) {
        return Ok(found);
    }
    let (old, purges) = {
        let mut catalog = cache.catalog.lock();
        (catalog.file(&request.target), catalog.purges)
    };
    let chunk = if first_byte < MAX_FILE_BYTES { (first_byte / CHUNK_BYTES) as u32 } else { 0 };
    let lookup = OriginLookup { cache, request, old, purges };
    let found =
        time::timeout(timeout, lookup.run(chunk)).await.map_err(|_| FetchError::Timeout)??;
    match &found {
        LookupResult::File(..) => {}
        // After a redirect or an error, only the viewers who are already waiting are passed
        // through.
        LookupResult::Relay(response, _) if !response.status.is_success() => {
            cache.catalog.lock().record_pass(request, Instant::now())
        }
        _ => cache.catalog.lock().record_pass(request, Instant::now() + HIT_FOR_MISS_TTL),
    }
    Ok(found)
}

/// Returns `None` if the origin must be asked.
fn find_in_catalog(
    cache: &Cache,
    request: &ViewerRequest,
    arrived: Instant,
) -> Option<LookupResult> {
    let file = cache.catalog.lock().file(&request.target);
    if let Some(file) = file {
        let head = file.head();
        let now = SystemClock.unix_ms();
        if !file.is_usable_for(&head, request) {
            if now < head.stale_from_unix_ms() + VARIANT_GRACE_MS {
                return Some(LookupResult::PassThrough);
            }
        } else if head.is_fresh(now) && now - head.born_unix_ms < request.max_age_ms
            || file.was_revalidated_since(arrived)
        {
            return Some(LookupResult::File(file, None));
        }
    }
    cache.catalog.lock().should_pass(request, arrived).then_some(LookupResult::PassThrough)
}

fn has_playlist_extension(target: &str) -> bool {
    let path = without_query(target).to_ascii_lowercase();
    path.ends_with(".m3u8") || path.ends_with(".m3u")
}

fn has_playlist_content_type(response: &OriginResponse) -> bool {
    let content_type =
        response.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    content_type.is_some_and(|content_type| content_type.to_ascii_lowercase().contains("mpegurl"))
}

/// A response that cannot be cached can still be relayed to its own viewer, if it holds the whole
/// file.
fn relay_or_pass(mut response: OriginResponse, extent: Option<Extent>) -> LookupResult {
    if extent.is_some_and(|extent| extent.bytes == (0..extent.length)) {
        response.status = StatusCode::OK;
        response.headers.remove(header::CONTENT_RANGE);
    }
    match response.status {
        StatusCode::OK => LookupResult::Relay(response.into(), Bytes::new()),
        _ => LookupResult::PassThrough,
    }
}

/// One lookup that has to ask the origin.
struct OriginLookup<'a> {
    cache: &'a Arc<Cache>,
    request: &'a ViewerRequest,
    /// The version that is cached, if any.
    old: Option<Arc<File>>,
    /// The catalog's count of purges when the lookup began.
    purges: u64,
}

impl OriginLookup<'_> {
    async fn run(self, chunk: u32) -> Result<LookupResult, FetchError> {
        let Self { cache, request, .. } = self;
        // A cached file that this viewer cannot use stays for the other viewers, unless this
        // viewer's response replaces it.
        let old = self.old.as_ref().filter(|file| file.is_usable_for(&file.head(), request));
        let condition = old.map(|file| file.head().condition()).unwrap_or_default();
        // A playlist is requested whole, with no `Range`.
        let mut chunk = Some(chunk).filter(|_| !has_playlist_extension(&request.target));
        let response = loop {
            let bytes = chunk
                .map(|chunk| u64::from(chunk) * CHUNK_BYTES)
                .map(|start| start..start + CHUNK_BYTES);
            let response = cache.origin.get(request, bytes, condition.clone()).await?;
            chunk = match (response.status, chunk) {
                (StatusCode::RANGE_NOT_SATISFIABLE, Some(1..)) => Some(0),
                (StatusCode::PARTIAL_CONTENT, Some(_)) if has_playlist_content_type(&response) => {
                    None
                }
                _ => break response,
            };
        };
        let found = match (response.status, chunk) {
            (StatusCode::NOT_MODIFIED, _) => {
                let renewed = old.and_then(|file| {
                    let head =
                        file.head().renewed(&response.headers, response.requested_unix_ms)?;
                    file.is_usable_for(&head, request)
                        .then(|| file.mark_revalidated(head, request, response.requested_at))?;
                    Some(LookupResult::File(file.clone(), None))
                });
                renewed.unwrap_or(LookupResult::PassThrough)
            }
            (StatusCode::OK, _) if chunk.is_none() || has_playlist_content_type(&response) => {
                self.handle_playlist(response).await?
            }
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, Some(chunk)) => {
                self.handle_file(response, chunk)?
            }
            (StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE, _) => {
                LookupResult::PassThrough
            }
            _ if response.is_file_gone(request) => {
                LookupResult::Relay(response.into(), Bytes::new())
            }
            // Any other status says nothing about the file, so the cached version stays.
            _ => return Ok(LookupResult::Relay(response.into(), Bytes::new())),
        };
        if let Some(old) = old.filter(|_| !matches!(found, LookupResult::File(..))) {
            cache.drop_file(old);
        }
        Ok(found)
    }

    fn handle_file(
        &self,
        response: OriginResponse,
        chunk: u32,
    ) -> Result<LookupResult, FetchError> {
        let head = Head::new(&response.headers, response.requested_unix_ms);
        let extent = Extent::of(response.status, &response.headers);
        // With no validator, chunks from two responses could belong to different versions.
        let max_length = if head.validator().is_some() { MAX_FILE_BYTES } else { CHUNK_BYTES };
        let is_cacheable = |extent: &Extent| {
            (1..=max_length).contains(&extent.length) && head.is_shareable(self.request)
        };
        let extent = match extent {
            Some(extent) if is_cacheable(&extent) => extent,
            other => return Ok(relay_or_pass(response, other)),
        };
        let is_same_version = |old: &&Arc<File>| {
            old.length == extent.length
                && head.is_same_version(&old.head())
                && old.is_usable_for(&head, self.request)
        };
        // Some origins ignore `If-None-Match` and send the same version again.
        if let Some(old) = self.old.as_ref().filter(is_same_version) {
            old.mark_revalidated(head, self.request, response.requested_at);
            return Ok(LookupResult::File(old.clone(), None));
        }
        let file = Arc::new(self.new_file(head, &response, extent.length));
        let mut in_flight = None;
        if chunk < file.chunks() {
            // Start the fetch before the file is in the catalog, or other viewers would fetch this
            // chunk too.
            let mut in_flight_chunks = file.in_flight_chunks.lock();
            let started = fetch::spawn_fetch(
                self.cache,
                &file,
                chunk,
                self.request,
                Some(BodyReader::new(response, extent)),
            )?;
            in_flight_chunks.insert(chunk, started.clone());
            in_flight = Some((chunk, started));
        }
        self.add_to_catalog(file, in_flight)
    }

    async fn handle_playlist(
        &self,
        mut response: OriginResponse,
    ) -> Result<LookupResult, FetchError> {
        let mut text = BytesMut::new();
        while let Some(piece) = response.piece().await? {
            text.extend_from_slice(&piece);
            if text.len() > MAX_PLAYLIST_BYTES {
                return Ok(LookupResult::Relay(response.into(), text.freeze()));
            }
        }
        let text = text.freeze();
        let (variants, playlist) = match ParsedPlaylist::parse(&self.request.target, &text) {
            ParsedPlaylist::Live => return Ok(LookupResult::Relay(response.into(), text)),
            ParsedPlaylist::Master(variants) => (variants, None),
            ParsedPlaylist::OnDemand(playlist) => {
                let playlist = Arc::new(playlist);
                self.cache.catalog.lock().playlists.register(&playlist);
                (Vec::new(), Some(playlist))
            }
        };
        let head = Head::new(&response.headers, response.requested_unix_ms);
        if !head.is_shareable(self.request) {
            return Ok(LookupResult::Relay(response.into(), text));
        }
        let mut file = self.new_file(head, &response, text.len() as u64);
        file.inline = Some(InlinePlaylist { text, variants, playlist });
        self.add_to_catalog(Arc::new(file), None)
    }

    fn new_file(&self, head: Head, response: &OriginResponse, length: u64) -> File {
        let Self { cache, request, .. } = self;
        let id = FileId(std::hash::RandomState::new().hash_one(response.requested_at));
        let (variant, segment) =
            (head.variant(request), cache.catalog.lock().playlists.segment(&request.target));
        let file = File::new(id, request.target.clone(), length, (head.clone(), variant), segment);
        file.mark_revalidated(head, request, response.requested_at);
        file
    }

    /// Adds a file to the catalog and drops the version that it replaces. If the file was purged
    /// during the lookup, drops it instead and fails.
    fn add_to_catalog(
        &self,
        file: Arc<File>,
        in_flight: Option<(u32, InFlightChunk)>,
    ) -> Result<LookupResult, FetchError> {
        let mut catalog = self.cache.catalog.lock();
        let is_unpurged = !catalog.was_purged(&file, self.purges);
        let to_drop = if is_unpurged { catalog.insert(file.clone()) } else { Some(file.clone()) };
        drop(catalog);
        if let Some(to_drop) = to_drop {
            self.cache.drop_file(&to_drop);
        }
        if is_unpurged { Ok(LookupResult::File(file, in_flight)) } else { Err(FetchError::Changed) }
    }
}
