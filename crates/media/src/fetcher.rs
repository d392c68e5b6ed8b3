//! What fetches share: their places, the origin's bandwidth, and the answers that can be read on.
//!
//! An origin that ignores `Range` sends the whole file. Its answer is then *parked* after each chunk,
//! so that the fetch of a later one reads on.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    file::FileId,
    http::Extent,
    origin::{Answer, Failure},
};

const MAX_FLIGHTS: usize = 4096;
const MAX_PARKED: usize = 256;
const LONGEST_PARKING: Duration = Duration::from_secs(30);
/// The share of the past that outlasts each new measurement of the bandwidth.
const BANDWIDTH_KEPT: f64 = 31.0 / 32.0;

/// An answer that is known to be of a file, and how far it has been read.
pub struct Tap {
    pub answer: Answer,
    /// Of the file: those that are still to come, starting with `unread`.
    pub bytes: Range<u64>,
    unread: Bytes,
}

impl Tap {
    pub fn new(answer: Answer, extent: Extent) -> Self {
        Self { answer, bytes: extent.bytes, unread: Bytes::new() }
    }

    pub async fn take(&mut self, most: u64) -> Result<Bytes, Failure> {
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

    /// One of the places for fetches that are under way.
    pub fn take_place(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.places.clone().try_acquire_owned().map_err(|_| Failure::Busy)
    }

    /// The bytes a second at which one fetch after another has lately come, with their round trips.
    pub fn bandwidth(&self) -> Option<f64> {
        let (bytes, seconds) = *self.measured.lock();
        (seconds > 0.0).then(|| bytes / seconds)
    }

    pub fn close_old_answers(&self) {
        self.parked.lock().retain(|(_, since, _)| since.elapsed() < LONGEST_PARKING);
    }

    pub fn measure(&self, bytes: u64, time: Duration) {
        let mut measured = self.measured.lock();
        let (old_bytes, old_seconds) = *measured;
        *measured = (
            old_bytes * BANDWIDTH_KEPT + bytes as f64,
            old_seconds * BANDWIDTH_KEPT + time.as_secs_f64(),
        );
    }

    pub fn park(&self, file: FileId, tap: Tap) {
        let mut parked = self.parked.lock();
        if parked.len() == MAX_PARKED {
            parked.remove(0);
        }
        parked.push((file, Instant::now(), tap));
    }

    /// The answer that is the nearest before this byte.
    pub fn unpark(&self, file: FileId, byte: u64) -> Option<Tap> {
        let mut parked = self.parked.lock();
        let fitting =
            parked.iter().enumerate().filter(|(_, it)| it.0 == file && it.2.bytes.contains(&byte));
        let (index, _) = fitting.max_by_key(|(_, it)| it.2.bytes.start)?;
        Some(parked.remove(index).2)
    }
}
