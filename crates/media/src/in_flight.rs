//! A chunk on its way from the origin, whose bytes any number of viewers take as they come.

use std::mem;

use bytes::Bytes;
use tokio::sync::watch;

use super::origin::Failure;

#[derive(Default)]
pub struct Progress {
    pieces: Vec<Bytes>,
    bytes: usize,
    pub failure: Option<Failure>,
}

impl Progress {
    /// The whole chunk, if this is its last piece.
    pub fn joined(&self, last: &Bytes) -> Bytes {
        let mut whole = Vec::with_capacity(self.bytes + last.len());
        self.pieces.iter().chain([last]).for_each(|it| whole.extend_from_slice(it));
        whole.into()
    }

    pub fn add(&mut self, piece: Bytes) {
        const SMALL_BYTES: usize = 4096;
        self.bytes += piece.len();
        // Or an origin that sends a byte at a time would make a long list, and pin a buffer with each.
        match self.pieces.last_mut().filter(|it| it.len() < SMALL_BYTES) {
            Some(last) => *last = [mem::take(last), piece].concat().into(),
            None => self.pieces.push(piece),
        }
    }
}

#[derive(Clone)]
pub struct Flight(watch::Receiver<Progress>);

impl Flight {
    pub fn new() -> (watch::Sender<Progress>, Self) {
        let (progress, flight) = watch::channel(Progress::default());
        (progress, Self(flight))
    }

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
