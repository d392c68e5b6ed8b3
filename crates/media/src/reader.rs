//! Reads a file's bytes: each chunk from memory, else from the disk, else from the origin.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    CHUNK_BYTES, cache::Edge, fetch, file::File, http::Ask, in_flight::Flight, metrics::Source,
    origin::Failure,
};

enum Opened {
    Whole(Bytes, Source),
    /// With whether somebody else has started it.
    Coming(Flight, bool),
}

/// It touches a chunk only when its caller asks for the first byte of that, which is the backpressure.
pub struct Reader {
    pub edge: Arc<Edge>,
    pub file: Arc<File>,
    pub ask: Ask,
    /// Still to be read.
    pub bytes: Range<u64>,
    opened: Option<(u32, Opened)>,
}

impl Reader {
    pub fn new(edge: Arc<Edge>, file: Arc<File>, ask: Ask, bytes: Range<u64>) -> Self {
        Self { edge, file, ask, bytes, opened: None }
    }

    /// For the flight that a lookup has started, which might be over and its chunk not kept.
    pub fn starting_with(self, flight: Option<(u32, Flight)>) -> Self {
        Self { opened: flight.map(|(chunk, it)| (chunk, Opened::Coming(it, false))), ..self }
    }

    pub fn chunk(&self) -> u32 {
        (self.bytes.start / CHUNK_BYTES) as u32
    }

    /// The next bytes, of which there must be some.
    pub async fn read(&mut self) -> Result<(Bytes, Source), Failure> {
        let (chunk, offset) = (self.chunk(), (self.bytes.start % CHUNK_BYTES) as usize);
        let mut may_retry = true;
        let (mut piece, source) = loop {
            let opened = match self.opened.take().filter(|it| it.0 == chunk) {
                Some((_, opened)) => opened,
                None => self.open(chunk).await?,
            };
            match &mut self.opened.insert((chunk, opened)).1 {
                Opened::Whole(bytes, source) => break (bytes.slice(offset..), *source),
                Opened::Coming(flight, is_joined) => match flight.piece(offset).await {
                    // It may be the other viewer's login that the origin has refused.
                    Err(Failure::Refused(_)) if *is_joined && may_retry => {
                        (self.opened, may_retry) = (None, false)
                    }
                    result => break (result?, Source::Fetch),
                },
            }
        };
        piece.truncate((self.bytes.end - self.bytes.start).min(CHUNK_BYTES) as usize);
        self.bytes.start += piece.len() as u64;
        Ok((piece, source))
    }

    async fn open(&self, chunk: u32) -> Result<Opened, Failure> {
        let Self { edge, file, .. } = self;
        if file.is_dropped() {
            return Err(Failure::Changed);
        }
        let mut may_be_on_disk = true;
        loop {
            if let Some(opened) = self.open_unless_on_disk(chunk, may_be_on_disk)? {
                return Ok(opened);
            }
            if let Some(disk) = &edge.disk
                && let Some(bytes) = disk.read(file, chunk).await
            {
                edge.keep(file, chunk, &bytes);
                return Ok(Opened::Whole(bytes, Source::Disk));
            }
            may_be_on_disk = false;
        }
    }

    fn open_unless_on_disk(
        &self,
        chunk: u32,
        may_be_on_disk: bool,
    ) -> Result<Option<Opened>, Failure> {
        let Self { edge, file, ask, .. } = self;
        // Under this lock a chunk that has been fetched is in flight, or has been offered.
        let mut flights = file.flights.lock();
        if let Some(bytes) = edge.in_memory(file, chunk) {
            drop(flights);
            edge.note_chunk(file, chunk, &bytes);
            return Ok(Some(Opened::Whole(bytes, Source::Memory)));
        }
        if may_be_on_disk && edge.is_on_disk(file, chunk) {
            return Ok(None);
        }
        if let Some(flight) = flights.get(&chunk) {
            return Ok(Some(Opened::Coming(flight.clone(), true)));
        }
        let flight = fetch::launch(edge, file, chunk, ask, None)?;
        flights.insert(chunk, flight.clone());
        Ok(Some(Opened::Coming(flight, false)))
    }
}
