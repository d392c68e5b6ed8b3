//! What the proxy's tasks share, and the steps that concern both tiers.
//!
//! Locks are taken in this order, and none is held across an `await`: a file's flights, then one of
//! the catalog, the memory and the disk, then a file's head or container.

use std::{
    collections::HashMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use epg_cache_net::Warnings;
use parking_lot::Mutex;
use tokio::{task, time};

use super::{
    CHUNK_BYTES,
    catalog::Catalog,
    disk::{Disk, Need},
    fetcher::Fetcher,
    file::{File, FileId},
    metrics::Meters,
    origin::Origin,
    policy::{Memory, Seconds, Title, TitleId},
};

/// What a chunk takes in memory beside its bytes.
const CHUNK_OVERHEAD_BYTES: u64 = 256;
/// Players probe with a few bytes, which is no viewing.
const PROBE_BYTES: u64 = 512;
const MAINTENANCE: Duration = Duration::from_millis(500);

/// A file's number in its title, and a chunk's in that file.
pub type Place = (usize, u32);

pub struct Edge {
    pub origin: Origin,
    pub fetcher: Fetcher,
    pub catalog: Mutex<Catalog>,
    pub memory: Mutex<Memory<(FileId, u32), Bytes>>,
    pub disk: Option<Disk>,
    /// The latest read of each title that is being fetched ahead.
    pub followed: Mutex<HashMap<TitleId, (Place, Instant)>>,
    pub meters: Meters,
    pub warnings: Arc<Warnings>,
    /// Bytes a second, for a title that does not tell its own.
    pub usual_rate: f64,
    pub began: Instant,
}

impl Edge {
    pub fn now(&self) -> Seconds {
        self.began.elapsed().as_secs_f64()
    }

    pub fn title(&self, file: &File) -> Title {
        let listed =
            file.segment.as_ref().and_then(|it| self.catalog.lock().playlists.rate(it.title));
        file.title_at(listed.unwrap_or(self.usual_rate))
    }

    /// A viewer is about to read these bytes, which lie in one chunk.
    pub fn watch(&self, file: &File, bytes: Range<u64>) {
        if bytes.start == 0 && bytes.end < PROBE_BYTES.min(file.length) {
            return;
        }
        let (title, stretch) = (self.title(file), file.stretch(bytes));
        self.memory.lock().watch(title, stretch, self.now());
        if let Some(disk) = self.disk.as_ref().filter(|_| stretch.from == 0.0) {
            disk.count_viewing(title.id, Need::of(file, title, self.fetcher.bandwidth()));
        }
    }

    pub fn in_memory(&self, file: &File, chunk: u32) -> Option<Bytes> {
        self.memory.lock().get((file.id, chunk), self.now()).cloned()
    }

    pub fn is_on_disk(&self, file: &File, chunk: u32) -> bool {
        self.disk.as_ref().is_some_and(|it| it.holds(file, chunk))
    }

    /// Offers a chunk to both tiers.
    pub fn keep(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        let place = file.bytes_of(chunk);
        let value = (bytes.clone(), bytes.len() as u64 + CHUNK_OVERHEAD_BYTES);
        let mut memory = self.memory.lock();
        if !file.is_dropped() {
            memory.offer((file.id, chunk), value, (file.title, file.stretch(place)), self.now());
        }
        drop(memory);
        self.note_chunk(file, chunk, bytes);
        // A player jumps to an MP4's index at once, so that may have come before the first chunk has.
        let wanted =
            file.container.lock().wanted_byte().filter(|&it| chunk == 0 && it < file.length);
        if let Some(other) = wanted.map(|it| (it / CHUNK_BYTES) as u32)
            && let Some(bytes) = self.in_memory(file, other)
        {
            self.note_chunk(file, other, &bytes);
        }
    }

    /// Learns from a chunk that is at hand, and offers it to the disk.
    pub fn note_chunk(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        if file.segment.is_none() {
            file.container.lock().learn(file.bytes_of(chunk).start, bytes, file.length);
        }
        // A file with no validator could not be completed or confirmed after a restart.
        if let Some(disk) = self.disk.as_ref().filter(|_| file.head().validator().is_some()) {
            disk.offer(
                file,
                chunk,
                bytes,
                Need::of(file, self.title(file), self.fetcher.bandwidth()),
            );
        }
    }

    pub fn drop_file(&self, file: &File) {
        file.mark_dropped();
        let mut memory = self.memory.lock();
        (0..file.chunks()).for_each(|chunk| memory.remove((file.id, chunk)));
        drop(memory);
        if let Some(disk) = &self.disk {
            disk.remove(file);
        }
    }

    /// Never ends.
    pub async fn maintain(&self) {
        loop {
            time::sleep(MAINTENANCE).await;
            while self.memory.lock().maintain(self.now()) {
                task::yield_now().await;
            }
            self.fetcher.close_old_answers();
            if let Some(disk) = &self.disk {
                disk.maintain(self.fetcher.bandwidth());
            }
        }
    }
}
