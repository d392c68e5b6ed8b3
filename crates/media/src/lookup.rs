//! Finds the version that a URL names now. Viewers who come together share one question to the origin,
//! and its answer is the first chunk that they want.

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
    cache::Edge,
    fetch,
    fetcher::Tap,
    file::{File, FileId, Inline, MAX_FILE_BYTES},
    formats::Listing,
    http::{Ask, Extent, Head, without_query},
    in_flight::Flight,
    origin::{Answer, Failure},
};

const MAX_PLAYLIST_BYTES: usize = 4 << 20;
/// A viewer waits for others' questions, or for a playlist, for this many of the origin's timeouts.
const TIMEOUTS_FOR_A_TURN: u32 = 2;
/// After an answer that cannot be shared, viewers go straight to the origin for this long.
const PASSING: Duration = Duration::from_secs(2);
/// A stale file may still be playing, so for this long no other variant takes its place.
const VARIANT_STAYS_MS: u64 = 600_000;

pub enum Found {
    /// With the chunk that is on its way, if the origin had to be asked for one.
    File(Arc<File>, Option<(u32, Flight)>),
    /// The origin's answer for the whole file, or its refusal, which is for this viewer alone. With
    /// the bytes that have been read from it.
    Answer(Box<Answer>, Bytes),
    /// The viewer's own request must go to the origin.
    Nothing,
}

pub async fn find(edge: &Arc<Edge>, ask: &Ask, first_byte: u64) -> Result<Found, Failure> {
    let arrived = Instant::now();
    if let Some(found) = known(edge, ask, arrived) {
        return Ok(found);
    }
    let (turn, longest) =
        (edge.catalog.lock().turn(&ask.target), edge.origin.timeout * TIMEOUTS_FOR_A_TURN);
    let _turn = time::timeout(longest, turn.lock()).await.map_err(|_| Failure::Stalled)?;
    if let Some(found) = known(edge, ask, arrived) {
        return Ok(found);
    }
    let (old, purges) = {
        let mut catalog = edge.catalog.lock();
        (catalog.file(&ask.target), catalog.purges)
    };
    let chunk = if first_byte < MAX_FILE_BYTES { (first_byte / CHUNK_BYTES) as u32 } else { 0 };
    let question = Question { edge, ask, old, purges };
    let found =
        time::timeout(longest, question.ask(chunk)).await.map_err(|_| Failure::Stalled)??;
    match &found {
        Found::File(..) => {}
        // Only those who are waiting now go for themselves.
        Found::Answer(answer, _) if !answer.status.is_success() => {
            edge.catalog.lock().note_pass(ask, Instant::now())
        }
        _ => edge.catalog.lock().note_pass(ask, Instant::now() + PASSING),
    }
    Ok(found)
}

/// `None` if the origin must be asked.
fn known(edge: &Edge, ask: &Ask, arrived: Instant) -> Option<Found> {
    let file = edge.catalog.lock().file(&ask.target);
    if let Some(file) = file {
        let head = file.head();
        let now = SystemClock.unix_ms();
        if !file.suits(&head, ask) {
            if now < head.stale_from_unix_ms() + VARIANT_STAYS_MS {
                return Some(Found::Nothing);
            }
        } else if head.is_fresh(now) && now - head.born_unix_ms < ask.max_age_ms
            || file.was_confirmed_since(arrived)
        {
            return Some(Found::File(file, None));
        }
    }
    edge.catalog.lock().passes(ask, arrived).then_some(Found::Nothing)
}

fn names_a_playlist(target: &str) -> bool {
    let path = without_query(target).to_ascii_lowercase();
    path.ends_with(".m3u8") || path.ends_with(".m3u")
}

fn is_a_playlist(answer: &Answer) -> bool {
    let kind = answer.headers.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok());
    kind.is_some_and(|it| it.to_ascii_lowercase().contains("mpegurl"))
}

/// An answer that cannot be kept still does for its own viewer, if it holds the whole file.
fn passed_on(mut answer: Answer, extent: Option<Extent>) -> Found {
    if extent.is_some_and(|it| it.bytes == (0..it.length)) {
        answer.status = StatusCode::OK;
        answer.headers.remove(header::CONTENT_RANGE);
    }
    match answer.status {
        StatusCode::OK => Found::Answer(answer.into(), Bytes::new()),
        _ => Found::Nothing,
    }
}

struct Question<'a> {
    edge: &'a Arc<Edge>,
    ask: &'a Ask,
    old: Option<Arc<File>>,
    purges: u64,
}

impl Question<'_> {
    async fn ask(self, chunk: u32) -> Result<Found, Failure> {
        let Self { edge, ask, .. } = self;
        // One that does not suit this viewer stays for the others, unless this one's replaces it.
        let old = self.old.as_ref().filter(|it| it.suits(&it.head(), ask));
        let condition = old.map(|it| it.head().condition()).unwrap_or_default();
        // A playlist is asked for whole.
        let mut chunk = Some(chunk).filter(|_| !names_a_playlist(&ask.target));
        let answer = loop {
            let bytes = chunk.map(|it| u64::from(it) * CHUNK_BYTES).map(|it| it..it + CHUNK_BYTES);
            let answer = edge.origin.get(ask, bytes, condition.clone()).await?;
            chunk = match (answer.status, chunk) {
                (StatusCode::RANGE_NOT_SATISFIABLE, Some(1..)) => Some(0),
                (StatusCode::PARTIAL_CONTENT, Some(_)) if is_a_playlist(&answer) => None,
                _ => break answer,
            };
        };
        let found = match (answer.status, chunk) {
            (StatusCode::NOT_MODIFIED, _) => {
                let renewed = old.and_then(|file| {
                    let head = file.head().renewed(&answer.headers, answer.asked_unix_ms)?;
                    file.suits(&head, ask).then(|| file.confirm(head, ask, answer.asked))?;
                    Some(Found::File(file.clone(), None))
                });
                renewed.unwrap_or(Found::Nothing)
            }
            (StatusCode::OK, _) if chunk.is_none() || is_a_playlist(&answer) => {
                self.playlist(answer).await?
            }
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, Some(chunk)) => {
                self.file(answer, chunk)?
            }
            (StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE, _) => Found::Nothing,
            _ if answer.says_gone(ask) => Found::Answer(answer.into(), Bytes::new()),
            // That says nothing of the file.
            _ => return Ok(Found::Answer(answer.into(), Bytes::new())),
        };
        if let Some(old) = old.filter(|_| !matches!(found, Found::File(..))) {
            edge.drop_file(old);
        }
        Ok(found)
    }

    fn file(&self, answer: Answer, chunk: u32) -> Result<Found, Failure> {
        let head = Head::new(&answer.headers, answer.asked_unix_ms);
        let extent = Extent::of(answer.status, &answer.headers);
        // With no validator, parts of two answers could be of two versions.
        let most = if head.validator().is_some() { MAX_FILE_BYTES } else { CHUNK_BYTES };
        let is_kept = |it: &Extent| (1..=most).contains(&it.length) && head.is_shareable(self.ask);
        let extent = match extent {
            Some(extent) if is_kept(&extent) => extent,
            other => return Ok(passed_on(answer, other)),
        };
        let is_same = |old: &&Arc<File>| {
            old.length == extent.length
                && head.is_same_version(&old.head())
                && old.suits(&head, self.ask)
        };
        // Some origins ignore conditions.
        if let Some(old) = self.old.as_ref().filter(is_same) {
            old.confirm(head, self.ask, answer.asked);
            return Ok(Found::File(old.clone(), None));
        }
        let file = Arc::new(self.describe(head, &answer, extent.length));
        let mut flight = None;
        if chunk < file.chunks() {
            // Before others can see the file, or they would fetch this chunk too.
            let mut flights = file.flights.lock();
            let launched =
                fetch::launch(self.edge, &file, chunk, self.ask, Some(Tap::new(answer, extent)))?;
            flights.insert(chunk, launched.clone());
            flight = Some((chunk, launched));
        }
        self.enter(file, flight)
    }

    async fn playlist(&self, mut answer: Answer) -> Result<Found, Failure> {
        let mut text = BytesMut::new();
        while let Some(piece) = answer.piece().await? {
            text.extend_from_slice(&piece);
            if text.len() > MAX_PLAYLIST_BYTES {
                return Ok(Found::Answer(answer.into(), text.freeze()));
            }
        }
        let text = text.freeze();
        let (variants, playlist) = match Listing::parse(&self.ask.target, &text) {
            Listing::Live => return Ok(Found::Answer(answer.into(), text)),
            Listing::Master(variants) => (variants, None),
            Listing::OnDemand(playlist) => {
                let playlist = Arc::new(playlist);
                self.edge.catalog.lock().playlists.list(&playlist);
                (Vec::new(), Some(playlist))
            }
        };
        let head = Head::new(&answer.headers, answer.asked_unix_ms);
        if !head.is_shareable(self.ask) {
            return Ok(Found::Answer(answer.into(), text));
        }
        let mut file = self.describe(head, &answer, text.len() as u64);
        file.inline = Some(Inline { text, variants, playlist });
        self.enter(Arc::new(file), None)
    }

    fn describe(&self, head: Head, answer: &Answer, length: u64) -> File {
        let Self { edge, ask, .. } = self;
        let id = FileId(std::hash::RandomState::new().hash_one(answer.asked));
        let (variant, segment) =
            (head.variant(ask), edge.catalog.lock().playlists.segment(&ask.target));
        let file = File::new(id, ask.target.clone(), length, (head.clone(), variant), segment);
        file.confirm(head, ask, answer.asked);
        file
    }

    fn enter(&self, file: Arc<File>, flight: Option<(u32, Flight)>) -> Result<Found, Failure> {
        let mut catalog = self.edge.catalog.lock();
        let is_in_time = !catalog.was_purged(&file, self.purges);
        let gone = if is_in_time { catalog.insert(file.clone()) } else { Some(file.clone()) };
        drop(catalog);
        if let Some(gone) = gone {
            self.edge.drop_file(&gone);
        }
        if is_in_time { Ok(Found::File(file, flight)) } else { Err(Failure::Changed) }
    }
}
