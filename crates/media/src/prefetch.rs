//! Prefetches the rest of a title while its opening plays, if the origin is slower than playback.
//!
//! Prefetched chunks wait on the disk, or in memory if the disk is full, and may be evicted once
//! the viewers have left. A title has at most one prefetch task, which follows the title's latest
//! read. When the viewers have left, the task fetches whatever is missing from the title's opening.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time;

use super::{
    CHUNK_BYTES,
    cache::{Cache, ChunkPosition},
    disk::Disk,
    file::File,
    http::ViewerRequest,
    lookup::{self, LookupResult},
    policy::TitleId,
    reader::ChunkReader,
};

/// The most titles that are prefetched at once. More would only share the same slow origin.
const MAX_TITLES: usize = 16;
/// An origin counts as slow unless its bandwidth is at least this many times the title's bitrate.
const MIN_BANDWIDTH_FACTOR: f64 = 1.1;
/// A title that nobody has read for this long is no longer watched.
const VIEWER_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// One title's prefetched chunks that are not on disk may take the memory's capacity divided by
/// this.
const MEMORY_DIVISOR: u64 = 4;

/// Records that a viewer is reading this chunk, and starts a prefetch task if the title needs one.
pub fn on_read(cache: &Arc<Cache>, file: &File, chunk: u32, request: &ViewerRequest) {
    let Some(disk) = &cache.disk else { return };
    let read = ((file.segment.as_ref().map_or(0, |segment| segment.number), chunk), Instant::now());
    if let Some(latest) = cache.prefetching.lock().get_mut(&file.title) {
        return *latest = read;
    }
    let title = cache.title(file);
    let is_slow = cache
        .fetcher
        .bandwidth()
        .is_some_and(|bandwidth| bandwidth < MIN_BANDWIDTH_FACTOR * title.bytes / title.seconds);
    if !is_slow || disk.share(title.id) == 0.0 {
        return;
    }
    let targets = match file.segment {
        None => vec![file.target.clone()],
        Some(_) => {
            let Some(playlist) = cache.catalog.lock().playlists.get(title.id) else { return };
            playlist.files.iter().map(|(target, _)| target.clone()).collect()
        }
    };
    let mut titles = cache.prefetching.lock();
    if titles.len() < MAX_TITLES && titles.insert(title.id, read).is_none() {
        let request = ViewerRequest { max_age_ms: u64::MAX, ..request.clone() };
        tokio::spawn(
            PrefetchTask { cache: cache.clone(), title: title.id, targets, request, file: None }
                .run(),
        );
    }
}

struct PrefetchTask {
    cache: Arc<Cache>,
    title: TitleId,
    targets: Vec<String>,
    request: ViewerRequest,
    /// The file that the task last looked up.
    file: Option<Arc<File>>,
}

impl PrefetchTask {
    async fn run(mut self) {
        let cache = self.cache.clone();
        let Some(disk) = &cache.disk else { return };
        disk.set_watched(self.title, true);
        while self.viewer_position().is_some() {
            self.stay_ahead_of_viewer(disk).await;
            self.complete_opening(disk).await;
        }
        disk.set_watched(self.title, false);
        cache.prefetching.lock().remove(&self.title);
    }

    /// The position of the title's latest read, or `None` if nobody is watching any more.
    fn viewer_position(&self) -> Option<ChunkPosition> {
        let (position, time) = *self.cache.prefetching.lock().get(&self.title)?;
        (time.elapsed() < VIEWER_TIMEOUT).then_some(position)
    }

    /// Fetches the chunks after the viewer's position, until nobody is watching.
    async fn stay_ahead_of_viewer(&mut self, disk: &Disk) {
        let max_in_memory =
            self.cache.memory.lock().capacity_bytes() / MEMORY_DIVISOR / CHUNK_BYTES;
        let (mut done, mut prefetched) = ((0, 0)..(0, 0), Vec::<(Arc<File>, ChunkPosition)>::new());
        while let Some(viewer) = self.viewer_position() {
            if !(done.start..=done.end).contains(&viewer) {
                (done, prefetched) = (viewer..viewer, Vec::new());
            }
            prefetched.retain(|(_, position)| *position > viewer);
            let in_memory =
                prefetched.iter().filter(|(file, position)| !disk.holds(file, position.1)).count();
            if in_memory as u64 >= max_in_memory || done.end.0 >= self.targets.len() {
                time::sleep(POLL_INTERVAL).await;
            } else if let Some((file, next)) = self.fetch(done.end, disk).await {
                prefetched.push((file, done.end));
                done.end = next;
            } else {
                time::sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Fetches the title's opening until that is complete, a viewer arrives, the disk is full or a
    /// fetch fails.
    async fn complete_opening(&mut self, disk: &Disk) {
        let mut position = (0, 0);
        while position.0 < self.targets.len() && self.viewer_position().is_none() && disk.has_room()
        {
            let Some((file, next)) = self.fetch(position, disk).await else { return };
            if file.title_range(file.bytes_of(position.1)).to >= disk.opening_share(self.title) {
                break;
            }
            position = next;
        }
    }

    /// Fetches a chunk unless the disk has it. Returns the chunk's file and the next position.
    async fn fetch(
        &mut self,
        (number, chunk): ChunkPosition,
        disk: &Disk,
    ) -> Option<(Arc<File>, ChunkPosition)> {
        self.request.target.clone_from(&self.targets[number]);
        let reusable = self
            .file
            .take()
            .filter(|file| file.target == self.request.target && !file.is_dropped());
        let (file, in_flight) = match reusable {
            Some(file) => (file, None),
            None => match lookup::find(&self.cache, &self.request, u64::from(chunk) * CHUNK_BYTES)
                .await
                .ok()?
            {
                LookupResult::File(file, in_flight) if file.inline.is_none() => (file, in_flight),
                _ => return None,
            },
        };
        if !disk.holds(&file, chunk) {
            let reader = ChunkReader::new(
                self.cache.clone(),
                file.clone(),
                self.request.clone(),
                file.bytes_of(chunk),
            );
            let mut reader = reader.starting_with(in_flight);
            while !reader.bytes.is_empty() {
                reader.read().await.ok()?;
            }
        }
        let next = if chunk + 1 < file.chunks() { (number, chunk + 1) } else { (number + 1, 0) };
        Some((self.file.insert(file).clone(), next))
    }
}
