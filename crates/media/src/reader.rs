//! Reads a range of a file, taking each chunk from memory, or else from the disk, or else from the
//! origin.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    CHUNK_BYTES, cache::Cache, fetch, file::File, http::ViewerRequest, in_flight::InFlightChunk,
    metrics::Source, origin::FetchError,
};

enum OpenChunk {
    Complete(Bytes, Source),
    /// The chunk is being fetched. The flag is true if another reader started the fetch.
    InFlight(InFlightChunk, bool),
}

/// Opens a chunk only when the caller asks for that chunk's first byte, so a slow viewer applies
/// backpressure to the origin.
pub struct ChunkReader {
    pub cache: Arc<Cache>,
    pub file: Arc<File>,
    pub request: ViewerRequest,
    /// The bytes of the file that are still to be read.
    pub bytes: Range<u64>,
    open_chunk: Option<(u32, OpenChunk)>,
}

impl ChunkReader {
    pub fn new(
        cache: Arc<Cache>,
        file: Arc<File>,
        request: ViewerRequest,
        bytes: Range<u64>,
    ) -> Self {
        Self { cache, file, request, bytes, open_chunk: None }
    }

    /// Makes the reader use the fetch that a lookup has started. Otherwise, if that fetch had
    /// already finished and neither tier had kept the chunk, the reader would fetch it again.
    pub fn starting_with(self, in_flight: Option<(u32, InFlightChunk)>) -> Self {
        Self {
            open_chunk: in_flight
                .map(|(chunk, in_flight)| (chunk, OpenChunk::InFlight(in_flight, false))),
            ..self
        }
    }

    pub fn chunk(&self) -> u32 {
        (self.bytes.start / CHUNK_BYTES) as u32
    }

    /// Returns the next bytes. `self.bytes` must not be empty.
    pub async fn read(&mut self) -> Result<(Bytes, Source), FetchError> {
        let (chunk, offset) = (self.chunk(), (self.bytes.start % CHUNK_BYTES) as usize);
        let mut may_retry = true;
        let (mut piece, source) = loop {
            let open_chunk = match self.open_chunk.take().filter(|(number, _)| *number == chunk) {
                Some((_, open_chunk)) => open_chunk,
                None => self.open(chunk).await?,
            };
            match &mut self.open_chunk.insert((chunk, open_chunk)).1 {
                OpenChunk::Complete(bytes, source) => break (bytes.slice(offset..), *source),
                OpenChunk::InFlight(in_flight, is_joined) => match in_flight.piece(offset).await {
                    // The origin may have refused the credentials of the viewer who started the
                    // fetch, so retry once.
                    Err(FetchError::Refused(_)) if *is_joined && may_retry => {
                        (self.open_chunk, may_retry) = (None, false)
                    }
                    result => break (result?, Source::Fetch),
                },
            }
        };
        piece.truncate((self.bytes.end - self.bytes.start).min(CHUNK_BYTES) as usize);
        self.bytes.start += piece.len() as u64;
        Ok((piece, source))
    }

    async fn open(&self, chunk: u32) -> Result<OpenChunk, FetchError> {
        let Self { cache, file, .. } = self;
        if file.is_dropped() {
            return Err(FetchError::Changed);
        }
        let mut may_be_on_disk = true;
        loop {
            if let Some(open_chunk) = self.open_unless_on_disk(chunk, may_be_on_disk)? {
                return Ok(open_chunk);
            }
            if let Some(disk) = &cache.disk
                && let Some(bytes) = disk.read(file, chunk).await
            {
                cache.offer_to_tiers(file, chunk, &bytes);
                return Ok(OpenChunk::Complete(bytes, Source::Disk));
            }
            may_be_on_disk = false;
        }
    }

    fn open_unless_on_disk(
        &self,
        chunk: u32,
        may_be_on_disk: bool,
    ) -> Result<Option<OpenChunk>, FetchError> {
        let Self { cache, file, request, .. } = self;
        // While this lock is held, a chunk whose fetch has started is either still in flight or has
        // already been offered to the tiers.
        let mut in_flight_chunks = file.in_flight_chunks.lock();
        if let Some(bytes) = cache.in_memory(file, chunk) {
            drop(in_flight_chunks);
            cache.inspect_and_offer_to_disk(file, chunk, &bytes);
            return Ok(Some(OpenChunk::Complete(bytes, Source::Memory)));
        }
        if may_be_on_disk && cache.is_on_disk(file, chunk) {
            return Ok(None);
        }
        if let Some(in_flight) = in_flight_chunks.get(&chunk) {
            return Ok(Some(OpenChunk::InFlight(in_flight.clone(), true)));
        }
        let in_flight = fetch::spawn_fetch(cache, file, chunk, request, None)?;
        in_flight_chunks.insert(chunk, in_flight.clone());
        Ok(Some(OpenChunk::InFlight(in_flight, false)))
    }
}
