//! The state that fetches share: the limit on concurrent fetches, the origin's measured bandwidth,
//! and the responses that have unread bytes left.
//!
//! An origin that ignores `Range` sends the whole file. Its response is then *parked* after each
//! chunk, so that the fetch of a later chunk can continue reading it.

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
    origin::{FetchError, OriginResponse},
};

const MAX_FETCHES: usize = 4096;
const MAX_PARKED: usize = 256;
const PARKED_TIMEOUT: Duration = Duration::from_secs(30);
/// Each new measurement of the bandwidth multiplies the weight of the earlier ones by this.
const BANDWIDTH_DECAY: f64 = 31.0 / 32.0;

/// Reads the body of a response that is known to belong to a file, and tracks the position in that
/// file.
pub struct BodyReader {
    pub response: OriginResponse,
    /// The range of the file that this response has yet to deliver. It starts with the bytes in
    /// `unread`.
    pub bytes: Range<u64>,
    unread: Bytes,
}

impl BodyReader {
    pub fn new(response: OriginResponse, extent: Extent) -> Self {
        Self { response, bytes: extent.bytes, unread: Bytes::new() }
    }

    pub async fn take(&mut self, max_bytes: u64) -> Result<Bytes, FetchError> {
        while self.unread.is_empty() {
            let piece = self.response.piece().await?;
            self.unread =
                piece.ok_or_else(|| FetchError::Broken("its answer was too short".into()))?;
        }
        let count = max_bytes.min(self.bytes.end - self.bytes.start).min(self.unread.len() as u64);
        self.bytes.start += count;
        Ok(self.unread.copy_to_bytes(count as usize))
    }
}

pub struct Fetcher {
    permits: Arc<Semaphore>,
    parked: Mutex<Vec<(FileId, Instant, BodyReader)>>,
    /// Decayed sums of the bytes fetched and of the seconds that they took.
    measured: Mutex<(f64, f64)>,
}

impl Fetcher {
    /// `bandwidth` is the one that was measured before the last restart, if any.
    pub fn new(bandwidth: Option<f64>) -> Self {
        let measured = Mutex::new(bandwidth.map_or((0.0, 0.0), |bandwidth| (bandwidth, 1.0)));
        Self { permits: Arc::new(Semaphore::new(MAX_FETCHES)), parked: Mutex::default(), measured }
    }

    /// Takes a permit for one fetch, or fails if too many fetches are under way.
    pub fn try_acquire_permit(&self) -> Result<OwnedSemaphorePermit, FetchError> {
        self.permits.clone().try_acquire_owned().map_err(|_| FetchError::Busy)
    }

    /// The recent rate of a single fetch in bytes per second, including its round trip.
    pub fn bandwidth(&self) -> Option<f64> {
        let (bytes, seconds) = *self.measured.lock();
        (seconds > 0.0).then(|| bytes / seconds)
    }

    pub fn close_expired_responses(&self) {
        self.parked.lock().retain(|(_, since, _)| since.elapsed() < PARKED_TIMEOUT);
    }

    pub fn record_transfer(&self, bytes: u64, time: Duration) {
        let mut measured = self.measured.lock();
        let (old_bytes, old_seconds) = *measured;
        *measured = (
            old_bytes * BANDWIDTH_DECAY + bytes as f64,
            old_seconds * BANDWIDTH_DECAY + time.as_secs_f64(),
        );
    }

    pub fn park(&self, file: FileId, body: BodyReader) {
        let mut parked = self.parked.lock();
        if parked.len() == MAX_PARKED {
            parked.remove(0);
        }
        parked.push((file, Instant::now(), body));
    }

    /// Takes the parked response that will reach this byte of the file after skipping the fewest
    /// bytes.
    pub fn unpark(&self, file: FileId, byte: u64) -> Option<BodyReader> {
        let mut parked = self.parked.lock();
        let candidates = parked
            .iter()
            .enumerate()
            .filter(|(_, (id, _, body))| *id == file && body.bytes.contains(&byte));
        let (index, _) = candidates.max_by_key(|(_, (_, _, body))| body.bytes.start)?;
        Some(parked.remove(index).2)
    }
}
