//! A chunk that is being fetched from the origin. Any number of viewers can read its bytes as they
//! arrive.

use std::mem;

use bytes::Bytes;
use tokio::sync::watch;

use super::origin::FetchError;

#[derive(Default)]
pub struct Progress {
    pieces: Vec<Bytes>,
    bytes: usize,
    pub error: Option<FetchError>,
}

impl Progress {
    /// Returns the whole chunk, given its last piece.
    pub fn concat_with(&self, last: &Bytes) -> Bytes {
        let mut whole = Vec::with_capacity(self.bytes + last.len());
        self.pieces.iter().chain([last]).for_each(|piece| whole.extend_from_slice(piece));
        whole.into()
    }

    pub fn add(&mut self, piece: Bytes) {
        const SMALL_BYTES: usize = 4096;
        self.bytes += piece.len();
        // Small pieces are merged. Otherwise an origin that sends one byte at a time would make a
        // long list, with each piece keeping a read buffer alive.
        match self.pieces.last_mut().filter(|last| last.len() < SMALL_BYTES) {
            Some(last) => *last = [mem::take(last), piece].concat().into(),
            None => self.pieces.push(piece),
        }
    }
}

#[derive(Clone)]
pub struct InFlightChunk(watch::Receiver<Progress>);

impl InFlightChunk {
    pub fn new() -> (watch::Sender<Progress>, Self) {
        let (progress, receiver) = watch::channel(Progress::default());
        (progress, Self(receiver))
    }

    /// Waits for some of the chunk's bytes from this offset on.
    pub async fn piece(&mut self, mut offset: usize) -> Result<Bytes, FetchError> {
        let progress =
            self.0.wait_for(|progress| progress.bytes > offset || progress.error.is_some()).await;
        let progress = progress.map_err(|_| FetchError::Broken("the fetch was given up".into()))?;
        for piece in &progress.pieces {
            if offset < piece.len() {
                return Ok(piece.slice(offset..));
            }
            offset -= piece.len();
        }
        Err(progress.error.clone().expect("it has no such bytes"))
    }
}
