//! Fetches a chunk once, however many viewers want it. They get its bytes as those come.
//!
//! An origin that ignores `Range` sends the whole file. Its answer is then *parked* after each chunk,
//! so that the fetch of a later one reads on.

use std::{
    mem,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time,
};

use super::{
    edge::Edge,
    file::{File, FileId},
    http::{Ask, Extent, Head},
    origin::{Answer, Failure},
};

const MAX_FLIGHTS: usize = 4096;
const MAX_PARKED: usize = 256;
const LONGEST_PARKING: Duration = Duration::from_secs(30);
/// Requests that may go by without a new byte, for a chunk whose answer breaks off.
const FRUITLESS_TRIES: u32 = 2;
/// A chunk may take this many times the origin's timeout, however steadily it trickles.
const TIMEOUTS_FOR_A_CHUNK: u32 = 30;
/// The share of the past that outlasts each new measurement of the bandwidth.
const BANDWIDTH_KEPT: f64 = 31.0 / 32.0;

#[derive(Default)]
struct Progress {
    pieces: Vec<Bytes>,
    bytes: usize,
    failure: Option<Failure>,
}

#[derive(Clone)]
pub struct Flight(watch::Receiver<Progress>);

impl Flight {
    /// Waits for some of the chunk's bytes from this offset on.
    pub async fn piece(&mut self, mut offset: usize) -> Result<Bytes, Failure> {
        let progress = self.0.wait_for(|it| it.bytes > offset || it.failure.is_some()).await;
        let progress = progress.map_err(|_| Failure::Broken("the fetch was given up".into()))?;
        for piece in &progress.pieces {
            if offset < piece.len() {
                return Ok(piece.slice(offset..));
            }
            offset -= piece.len();
        }
        Err(progress.failure.clone().expect("it has no such bytes"))
    }
}

/// An answer that is known to be of a file, and how far it has been read.
pub struct Tap {
    answer: Answer,
    /// Of the file: those that are still to come, starting with `unread`.
    bytes: Range<u64>,
    unread: Bytes,
}

impl Tap {
    pub fn new(answer: Answer, extent: Extent) -> Self {
        Self { answer, bytes: extent.bytes, unread: Bytes::new() }
    }

    async fn take(&mut self, most: u64) -> Result<Bytes, Failure> {
        while self.unread.is_empty() {
            let piece = self.answer.piece().await?;
            self.unread =
                piece.ok_or_else(|| Failure::Broken("its answer was too short".into()))?;
        }
        let count = most.min(self.bytes.end - self.bytes.start).min(self.unread.len() as u64);
        self.bytes.start += count;
        Ok(self.unread.copy_to_bytes(count as usize))
    }
}

pub struct Fetcher {
    places: Arc<Semaphore>,
    parked: Mutex<Vec<(FileId, Instant, Tap)>>,
    /// Bytes, and the seconds that they took.
    measured: Mutex<(f64, f64)>,
}

impl Fetcher {
    /// With the bandwidth that an earlier run has measured.
    pub fn new(bandwidth: Option<f64>) -> Self {
        let measured = Mutex::new(bandwidth.map_or((0.0, 0.0), |it| (it, 1.0)));
        Self { places: Arc::new(Semaphore::new(MAX_FLIGHTS)), parked: Mutex::default(), measured }
    }

    /// The bytes a second at which one fetch after another has lately come, with their round trips.
    pub fn bandwidth(&self) -> Option<f64> {
        let (bytes, seconds) = *self.measured.lock();
        (seconds > 0.0).then(|| bytes / seconds)
    }

    pub fn close_old_answers(&self) {
        self.parked.lock().retain(|(_, since, _)| since.elapsed() < LONGEST_PARKING);
    }

    fn measure(&self, bytes: u64, time: Duration) {
        let mut measured = self.measured.lock();
        let (old_bytes, old_seconds) = *measured;
        *measured = (
            old_bytes * BANDWIDTH_KEPT + bytes as f64,
            old_seconds * BANDWIDTH_KEPT + time.as_secs_f64(),
        );
    }

    fn park(&self, file: FileId, tap: Tap) {
        let mut parked = self.parked.lock();
        if parked.len() == MAX_PARKED {
            parked.remove(0);
        }
        parked.push((file, Instant::now(), tap));
    }

    /// The answer that is the nearest before this byte.
    fn unpark(&self, file: FileId, byte: u64) -> Option<Tap> {
        let mut parked = self.parked.lock();
        let fitting =
            parked.iter().enumerate().filter(|(_, it)| it.0 == file && it.2.bytes.contains(&byte));
        let (index, _) = fitting.max_by_key(|(_, it)| it.2.bytes.start)?;
        Some(parked.remove(index).2)
    }
}

/// Starts to fetch a chunk, from `tap` if there is one. The caller holds the lock on the file's
/// flights and enters this one, which takes itself out once the tiers have been offered the chunk.
pub fn launch(
    edge: &Arc<Edge>,
    file: &Arc<File>,
    chunk: u32,
    ask: &Ask,
    tap: Option<Tap>,
) -> Result<Flight, Failure> {
    let place = edge.fetcher.places.clone().try_acquire_owned().map_err(|_| Failure::Busy)?;
    let (progress, flight) = watch::channel(Progress::default());
    let mut fetch =
        Fetch { edge: edge.clone(), file: file.clone(), chunk, ask: ask.clone(), progress, tap };
    tokio::spawn(async move {
        let longest = fetch.edge.origin.timeout * TIMEOUTS_FOR_A_CHUNK;
        let result = time::timeout(longest, fetch.run()).await.unwrap_or(Err(Failure::Stalled));
        let Fetch { edge, file, progress, tap, .. } = fetch;
        match &result {
            Ok(last) => {
                let mut whole = Vec::with_capacity(progress.borrow().bytes + last.len());
                progress
                    .borrow()
                    .pieces
                    .iter()
                    .chain([last])
                    .for_each(|it| whole.extend_from_slice(it));
                edge.keep(&file, chunk, &whole.into());
                tap.into_iter()
                    .filter(|it| !it.bytes.is_empty())
                    .for_each(|it| edge.fetcher.park(file.id, it));
            }
            Err(Failure::Changed) => edge.drop_file(&file),
            Err(_) => {}
        }
        file.flights.lock().remove(&chunk);
        progress.send_modify(|progress| match result {
            Ok(last) => progress.add(last),
            Err(failure) => progress.failure = Some(failure),
        });
        drop(place);
    });
    Ok(Flight(flight))
}

impl Progress {
    fn add(&mut self, piece: Bytes) {
        const SMALL_BYTES: usize = 4096;
        self.bytes += piece.len();
        // Or an origin that sends a byte at a time would make a long list, and pin a buffer with each.
        match self.pieces.last_mut().filter(|it| it.len() < SMALL_BYTES) {
            Some(last) => *last = [mem::take(last), piece].concat().into(),
            None => self.pieces.push(piece),
        }
    }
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
            // Some origins hide a file from a login that has expired.
            StatusCode::NOT_FOUND if self.ask.is_personal => {
                return Err(Failure::Refused(answer.status));
            }
            StatusCode::NOT_FOUND | StatusCode::GONE | StatusCode::RANGE_NOT_SATISFIABLE => {
                return Err(Failure::Changed);
            }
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
