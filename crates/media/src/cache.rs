//! The state that the proxy's tasks share, and the operations that involve both memory and disk.
//!
//! Locks are taken in this order, and none is held across an `await`: first a file's
//! `in_flight_chunks`, then one of the catalog, the memory and the disk, then a file's head or
//! container.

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
    disk::{Disk, SpaceNeeded},
    fetcher::Fetcher,
    file::{File, FileId},
    metrics::Metrics,
    origin::Origin,
    policy::{MemoryTier, Seconds, Title, TitleId},
};

/// The memory that a chunk takes in addition to its bytes.
const CHUNK_OVERHEAD_BYTES: u64 = 256;
/// Players probe a file by reading its first few bytes. A read shorter than this does not count as
/// a viewing.
const PROBE_BYTES: u64 = 512;
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(500);

/// The index of a file within its title, and the index of a chunk within that file.
pub type ChunkPosition = (usize, u32);

pub struct Cache {
    pub origin: Origin,
    pub fetcher: Fetcher,
    pub catalog: Mutex<Catalog>,
    pub memory: Mutex<MemoryTier<(FileId, u32), Bytes>>,
    pub disk: Option<Disk>,
    /// The position and time of the latest read of each title that is being prefetched.
    pub prefetching: Mutex<HashMap<TitleId, (ChunkPosition, Instant)>>,
    pub metrics: Metrics,
    pub warnings: Arc<Warnings>,
    /// The bytes per second to assume for a title that does not state its bitrate.
    pub default_rate: f64,
    pub started_at: Instant,
}

impl Cache {
    pub fn now(&self) -> Seconds {
        self.started_at.elapsed().as_secs_f64()
    }

    pub fn title(&self, file: &File) -> Title {
        let playlist_rate = file
            .segment
            .as_ref()
            .and_then(|segment| self.catalog.lock().playlists.rate(segment.title));
        file.title_with_rate(playlist_rate.unwrap_or(self.default_rate))
    }

    /// Tells the eviction policies that a viewer is about to read these bytes, which lie within one
    /// chunk.
    pub fn record_read(&self, file: &File, bytes: Range<u64>) {
        if bytes.start == 0 && bytes.end < PROBE_BYTES.min(file.length) {
            return;
        }
        let (title, title_range) = (self.title(file), file.title_range(bytes));
        self.memory.lock().record_read(title, title_range, self.now());
        if let Some(disk) = self.disk.as_ref().filter(|_| title_range.from == 0.0) {
            disk.count_viewing(title.id, SpaceNeeded::of(file, title, self.fetcher.bandwidth()));
        }
    }

    pub fn in_memory(&self, file: &File, chunk: u32) -> Option<Bytes> {
        self.memory.lock().get((file.id, chunk), self.now()).cloned()
    }

    pub fn is_on_disk(&self, file: &File, chunk: u32) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.holds(file, chunk))
    }

    /// Offers a chunk to both tiers.
    pub fn offer_to_tiers(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        let byte_range = file.bytes_of(chunk);
        let value = (bytes.clone(), bytes.len() as u64 + CHUNK_OVERHEAD_BYTES);
        let mut memory = self.memory.lock();
        if !file.is_dropped() {
            memory.offer(
                (file.id, chunk),
                value,
                (file.title, file.title_range(byte_range)),
                self.now(),
            );
        }
        drop(memory);
        self.inspect_and_offer_to_disk(file, chunk, bytes);
        // A player seeks to an MP4's index at once, so the chunk with the index may have arrived
        // before the first chunk, which says where the index is.
        let next_box = file
            .container
            .lock()
            .next_box_offset()
            .filter(|&offset| chunk == 0 && offset < file.length);
        if let Some(other) = next_box.map(|offset| (offset / CHUNK_BYTES) as u32)
            && let Some(bytes) = self.in_memory(file, other)
        {
            self.inspect_and_offer_to_disk(file, other, &bytes);
        }
    }

    /// Reads the container's metadata from a chunk, and offers the chunk to the disk.
    pub fn inspect_and_offer_to_disk(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        if file.segment.is_none() {
            file.container.lock().inspect_chunk(file.bytes_of(chunk).start, bytes, file.length);
        }
        // A file with no validator is not stored, because it could be neither completed nor
        // revalidated after a restart.
        if let Some(disk) = self.disk.as_ref().filter(|_| file.head().validator().is_some()) {
            disk.offer(
                file,
                chunk,
                bytes,
                SpaceNeeded::of(file, self.title(file), self.fetcher.bandwidth()),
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

    /// Runs the periodic work of both tiers and of the fetcher. Never returns.
    pub async fn maintain(&self) {
        loop {
            time::sleep(MAINTENANCE_INTERVAL).await;
            while self.memory.lock().maintain(self.now()) {
                task::yield_now().await;
            }
            self.fetcher.close_expired_responses();
            if let Some(disk) = &self.disk {
                disk.maintain(self.fetcher.bandwidth());
            }
        }
    }
}
