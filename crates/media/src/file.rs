//! One version of what a URL names.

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
    http::{Ask, Head},
    in_flight::Flight,
    policy::{Stretch, Title, TitleId},
};

/// Larger files are passed through.
pub const MAX_FILE_BYTES: u64 = 256 << 30;

/// Random, and never used again: not even for a file with the same validator, after a purge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId(pub u64);

/// A playlist is small, and is kept with its head instead of in chunks.
pub struct Inline {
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
    pub inline: Option<Inline>,
    pub container: Mutex<Container>,
    /// The chunks that are on their way from the origin.
    pub flights: Mutex<HashMap<u32, Flight>>,
    /// With the time at which the origin was last asked about it.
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
            title: segment.as_ref().map_or_else(|| TitleId::of([target.as_str()]), |it| it.title),
            target,
            length,
            variant,
            segment,
            inline: None,
            container: Mutex::default(),
            flights: Mutex::default(),
            head: Mutex::new((Arc::new(head), None)),
            is_dropped: AtomicBool::new(false),
        }
    }

    pub fn head(&self) -> Arc<Head> {
        self.head.lock().0.clone()
    }

    /// The origin was asked at this time, and this version stands. An origin that wants to be asked
    /// each time may be checking logins, so one viewer's answer does not do for those who wait.
    pub fn confirm(&self, head: Head, ask: &Ask, asked: Instant) {
        *self.head.lock() = (Arc::new(head), Some(asked).filter(|_| !ask.is_personal));
    }

    pub fn was_confirmed_since(&self, time: Instant) -> bool {
        self.head.lock().1.is_some_and(|it| it >= time)
    }

    /// Whether an answer with this head may be this file for this viewer.
    pub fn suits(&self, head: &Head, ask: &Ask) -> bool {
        head.is_shareable(ask) && head.variant(ask) == self.variant
    }

    /// From now on nothing of it is kept, and responses that need more of it fail.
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

    /// Its title, whose bytes a second are `rate` unless the file's container tells.
    pub fn title_at(&self, rate: f64) -> Title {
        let (id, length) = (self.title, self.length as f64);
        match &self.segment {
            Some(it) => Title { id, seconds: it.title_seconds, bytes: rate * it.title_seconds },
            None => Title {
                id,
                seconds: self.container.lock().seconds.unwrap_or(length / rate),
                bytes: length,
            },
        }
    }

    /// Where these bytes lie in the file's title.
    pub fn stretch(&self, bytes: Range<u64>) -> Stretch {
        let share = |byte: u64| {
            let own = byte as f64 / self.length as f64;
            self.segment.as_ref().map_or(own, |it| (it.start + own * it.seconds) / it.title_seconds)
        };
        Stretch { from: share(bytes.start), to: share(bytes.end) }
    }

    /// Whether a player needs this chunk to play this share of the title.
    pub fn is_in_opening(&self, chunk: u32, share: f64) -> bool {
        let bytes = self.bytes_of(chunk);
        let is_index = |it: &Range<u64>| it.start < bytes.end && bytes.start < it.end;
        share > 0.0 && self.container.lock().index.as_ref().is_some_and(is_index)
            || self.stretch(bytes).from < share
    }
}
