//! A cached file: one version of the resource at a URL. Its id, length and title never change.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Instant,
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    CHUNK_BYTES,
    formats::{Container, Playlist, Segment},
    http::{Head, ViewerRequest},
    in_flight::InFlightChunk,
    policy::{Title, TitleId, TitleRange},
};

/// Larger files are passed through.
pub const MAX_FILE_BYTES: u64 = 256 << 30;

/// A random id that is never reused, not even for a file with the same validator after a purge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId(pub u64);

/// The body of a playlist. Playlists are small, so they are stored with their heads instead of in
/// chunks.
pub struct InlinePlaylist {
    pub text: Bytes,
    pub variants: Vec<String>,
    pub playlist: Option<Arc<Playlist>>,
}

pub struct File {
    pub id: FileId,
    pub target: String,
    pub length: u64,
    /// See [`Head::variant`].
    pub variant: [u8; 32],
    pub title: TitleId,
    pub segment: Option<Segment>,
    pub inline: Option<InlinePlaylist>,
    pub container: Mutex<Container>,
    /// The chunks that are being fetched from the origin.
    pub in_flight_chunks: Mutex<HashMap<u32, InFlightChunk>>,
    /// The head, and the time of the last request to the origin that other viewers may rely on.
    head: Mutex<(Arc<Head>, Option<Instant>)>,
    is_dropped: AtomicBool,
}

impl File {
    pub fn new(
        id: FileId,
        target: String,
        length: u64,
        (head, variant): (Head, [u8; 32]),
        segment: Option<Segment>,
    ) -> Self {
        Self {
            id,
            title: segment
                .as_ref()
                .map_or_else(|| TitleId::of([target.as_str()]), |segment| segment.title),
            target,
            length,
            variant,
            segment,
            inline: None,
            container: Mutex::default(),
            in_flight_chunks: Mutex::default(),
            head: Mutex::new((Arc::new(head), None)),
            is_dropped: AtomicBool::new(false),
        }
    }

    pub fn head(&self) -> Arc<Head> {
        self.head.lock().0.clone()
    }

    /// Records that a request sent at `requested_at` confirmed this version. Viewers who were
    /// waiting may rely on that, unless the request had credentials: an origin that demands
    /// revalidation on every request may be checking each viewer's login.
    pub fn mark_revalidated(&self, head: Head, request: &ViewerRequest, requested_at: Instant) {
        *self.head.lock() =
            (Arc::new(head), Some(requested_at).filter(|_| !request.has_credentials));
    }

    pub fn was_revalidated_since(&self, time: Instant) -> bool {
        self.head.lock().1.is_some_and(|revalidated_at| revalidated_at >= time)
    }

    /// Whether a response with this head may be shared with this request, and is the same variant
    /// as this file.
    pub fn is_usable_for(&self, head: &Head, request: &ViewerRequest) -> bool {
        head.is_shareable(request) && head.variant(request) == self.variant
    }

    /// After this call no chunk of the file is cached, and responses that need another chunk fail.
    pub fn mark_dropped(&self) {
        self.is_dropped.store(true, SeqCst);
    }

    pub fn is_dropped(&self) -> bool {
        self.is_dropped.load(SeqCst)
    }

    pub fn chunks(&self) -> u32 {
        self.length.div_ceil(CHUNK_BYTES) as u32
    }

    pub fn bytes_of(&self, chunk: u32) -> Range<u64> {
        let start = u64::from(chunk) * CHUNK_BYTES;
        start..self.length.min(start + CHUNK_BYTES)
    }

    /// Returns the file's title. `rate`, in bytes per second, is used to estimate the size of a
    /// playlist's title, or the duration of a file whose container does not give one.
    pub fn title_with_rate(&self, rate: f64) -> Title {
        let (id, length) = (self.title, self.length as f64);
        match &self.segment {
            Some(segment) => {
                Title { id, seconds: segment.title_seconds, bytes: rate * segment.title_seconds }
            }
            None => Title {
                id,
                seconds: self.container.lock().seconds.unwrap_or(length / rate),
                bytes: length,
            },
        }
    }

    /// Where these bytes lie in the file's title.
    pub fn title_range(&self, bytes: Range<u64>) -> TitleRange {
        let share = |byte: u64| {
            let file_share = byte as f64 / self.length as f64;
            self.segment.as_ref().map_or(file_share, |segment| {
                (segment.start + file_share * segment.seconds) / segment.title_seconds
            })
        };
        TitleRange { from: share(bytes.start), to: share(bytes.end) }
    }

    /// Whether a player needs this chunk in order to play the first `share` of the title.
    pub fn is_in_opening(&self, chunk: u32, share: f64) -> bool {
        let bytes = self.bytes_of(chunk);
        let overlaps_chunk =
            |index: &Range<u64>| index.start < bytes.end && bytes.start < index.end;
        share > 0.0 && self.container.lock().index.as_ref().is_some_and(overlaps_chunk)
            || self.title_range(bytes).from < share
    }
}
