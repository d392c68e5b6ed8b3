//! Fetches a chunk once, however many viewers want it. They get its bytes as those come.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::{
    sync::{OwnedSemaphorePermit, watch},
    time,
};

use super::{
    cache::Edge,
    fetcher::Tap,
    file::File,
    http::{Ask, Extent, Head},
    in_flight::{Flight, Progress},
    origin::Failure,
};

/// Requests that may go by without a new byte, for a chunk whose answer breaks off.
const FRUITLESS_TRIES: u32 = 2;
/// A chunk may take this many times the origin's timeout, however steadily it trickles.
const TIMEOUTS_FOR_A_CHUNK: u32 = 30;

/// Starts to fetch a chunk, from `tap` if there is one. The caller holds the lock on the file's
/// flights and enters this one, which takes itself out once the tiers have been offered the chunk.
pub fn launch(
    edge: &Arc<Edge>,
    file: &Arc<File>,
    chunk: u32,
    ask: &Ask,
    tap: Option<Tap>,
) -> Result<Flight, Failure> {
    let place = edge.fetcher.take_place()?;
    let (progress, flight) = Flight::new();
    let fetch =
        Fetch { edge: edge.clone(), file: file.clone(), chunk, ask: ask.clone(), progress, tap };
    tokio::spawn(fetch.complete(place));
    Ok(flight)
}

struct Fetch {
    edge: Arc<Edge>,
    file: Arc<File>,
    chunk: u32,
    ask: Ask,
    progress: watch::Sender<Progress>,
    tap: Option<Tap>,
}

impl Fetch {
    async fn complete(mut self, _place: OwnedSemaphorePermit) {
        let longest = self.edge.origin.timeout * TIMEOUTS_FOR_A_CHUNK;
        let result = time::timeout(longest, self.run()).await.unwrap_or(Err(Failure::Stalled));
        let Self { edge, file, chunk, progress, tap, .. } = self;
        match &result {
            Ok(last) => {
                let whole = progress.borrow().joined(last);
                edge.keep(&file, chunk, &whole);
                if let Some(tap) = tap.filter(|it| !it.bytes.is_empty()) {
                    edge.fetcher.park(file.id, tap);
                }
            }
            Err(Failure::Changed) => edge.drop_file(&file),
            Err(_) => {}
        }
        file.flights.lock().remove(&chunk);
        progress.send_modify(|progress| match result {
            Ok(last) => progress.add(last),
            Err(failure) => progress.failure = Some(failure),
        });
    }

    /// Returns the last piece, which nobody has yet: whoever has all of a chunk may count on its
    /// having been offered to the tiers.
    async fn run(&mut self) -> Result<Bytes, Failure> {
        let wanted = self.file.bytes_of(self.chunk);
        let began = self.tap.as_ref().map_or_else(Instant::now, |it| it.answer.asked);
        let (mut next, mut fruitless) = (wanted.start, 0);
        loop {
            match self.read(next..wanted.end).await {
                Ok(piece) if next + piece.len() as u64 == wanted.end => {
                    // A whole file's answer has had time to fill the buffers, or bytes to skip.
                    if self
                        .tap
                        .as_ref()
                        .is_some_and(|it| it.answer.status != StatusCode::OK || self.chunk == 0)
                    {
                        self.edge.fetcher.measure(wanted.end - wanted.start, began.elapsed());
                    }
                    return Ok(piece);
                }
                Ok(piece) => {
                    (next, fruitless) = (next + piece.len() as u64, 0);
                    self.progress.send_modify(|it| it.add(piece));
                }
                Err(Failure::Broken(_)) if fruitless < FRUITLESS_TRIES => {
                    (self.tap, fruitless) = (None, fruitless + 1);
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Some of these bytes, from the first on.
    async fn read(&mut self, bytes: Range<u64>) -> Result<Bytes, Failure> {
        let at_hand = self.tap.take().filter(|it| it.bytes.contains(&bytes.start));
        let tap = match at_hand.or_else(|| self.edge.fetcher.unpark(self.file.id, bytes.start)) {
            Some(tap) => tap,
            None => self.request(bytes.clone()).await?,
        };
        let tap = self.tap.insert(tap);
        while tap.bytes.start < bytes.start {
            tap.take(bytes.start - tap.bytes.start).await?;
        }
        tap.take(bytes.end - bytes.start).await
    }

    async fn request(&self, bytes: Range<u64>) -> Result<Tap, Failure> {
        let answer = self.edge.origin.get(&self.ask, Some(bytes.clone()), HeaderMap::new()).await?;
        match answer.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {}
            StatusCode::RANGE_NOT_SATISFIABLE => return Err(Failure::Changed),
            _ if answer.says_gone(&self.ask) => return Err(Failure::Changed),
            status => return Err(Failure::Refused(status)),
        }
        let head = Head::new(&answer.headers, answer.asked_unix_ms);
        let is_same = head.is_same_version(&self.file.head());
        match Extent::of(answer.status, &answer.headers) {
            // That is this viewer's matter, and must not cut the others off.
            _ if is_same && !self.file.suits(&head, &self.ask) => {
                Err(Failure::Refused(answer.status))
            }
            Some(extent) if is_same && extent.length == self.file.length => {
                let is_right = extent.bytes.contains(&bytes.start);
                let wrong =
                    || Failure::Broken("it sent another range than it was asked for".into());
                is_right.then(|| Tap::new(answer, extent)).ok_or_else(wrong)
            }
            _ => Err(Failure::Changed),
        }
    }
}
