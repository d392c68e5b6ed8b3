//! Fetches the rest of a title while its opening plays, where the origin is slower than the play.
//!
//! What comes early waits on the disk, or in memory if that is full, and goes when the viewers have.
//! A title has one such task, which follows its latest read. Afterwards it completes the opening.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time;

use super::{
    CHUNK_BYTES,
    cache::{Edge, Place},
    disk::Disk,
    file::File,
    http::Ask,
    lookup::{self, Found},
    policy::TitleId,
    reader::Reader,
};

/// More would only share the same slow origin.
const MAX_TITLES: usize = 16;
/// An origin is slow unless it has this many times a title's bitrate.
const ENOUGH: f64 = 1.1;
/// A title that nobody has read for this long is no longer watched.
const SILENCE: Duration = Duration::from_secs(30);
const REST: Duration = Duration::from_millis(100);
const AFTER_A_FAILURE: Duration = Duration::from_secs(2);
/// The share of the memory that one title's early chunks may take.
const MEMORY_DIVISOR: u64 = 4;

/// A viewer reads this chunk.
pub fn follow(edge: &Arc<Edge>, file: &File, chunk: u32, ask: &Ask) {
    let Some(disk) = &edge.disk else { return };
    let read = ((file.segment.as_ref().map_or(0, |it| it.number), chunk), Instant::now());
    if let Some(latest) = edge.followed.lock().get_mut(&file.title) {
        return *latest = read;
    }
    let title = edge.title(file);
    let is_slow =
        edge.fetcher.bandwidth().is_some_and(|it| it < ENOUGH * title.bytes / title.seconds);
    if !is_slow || disk.share(title.id) == 0.0 {
        return;
    }
    let targets = match file.segment {
        None => vec![file.target.clone()],
        Some(_) => {
            let Some(playlist) = edge.catalog.lock().playlists.get(title.id) else { return };
            playlist.files.iter().map(|(target, _)| target.clone()).collect()
        }
    };
    let mut titles = edge.followed.lock();
    if titles.len() < MAX_TITLES && titles.insert(title.id, read).is_none() {
        let ask = Ask { max_age_ms: u64::MAX, ..ask.clone() };
        tokio::spawn(Task { edge: edge.clone(), title: title.id, targets, ask, file: None }.run());
    }
}

struct Task {
    edge: Arc<Edge>,
    title: TitleId,
    targets: Vec<String>,
    ask: Ask,
    /// The one that it last looked up.
    file: Option<Arc<File>>,
}

impl Task {
    async fn run(mut self) {
        let edge = self.edge.clone();
        let Some(disk) = &edge.disk else { return };
        disk.set_watched(self.title, true);
        while self.viewer().is_some() {
            self.keep_ahead(disk).await;
            self.complete_opening(disk).await;
        }
        disk.set_watched(self.title, false);
        edge.followed.lock().remove(&self.title);
    }

    fn viewer(&self) -> Option<Place> {
        let (place, time) = *self.edge.followed.lock().get(&self.title)?;
        (time.elapsed() < SILENCE).then_some(place)
    }

    /// Until nobody watches.
    async fn keep_ahead(&mut self, disk: &Disk) {
        let most_in_memory =
            self.edge.memory.lock().capacity_bytes() / MEMORY_DIVISOR / CHUNK_BYTES;
        let (mut done, mut early) = ((0, 0)..(0, 0), Vec::<(Arc<File>, Place)>::new());
        while let Some(viewer) = self.viewer() {
            if !(done.start..=done.end).contains(&viewer) {
                (done, early) = (viewer..viewer, Vec::new());
            }
            early.retain(|it| it.1 > viewer);
            let in_memory = early.iter().filter(|(file, place)| !disk.holds(file, place.1)).count();
            if in_memory as u64 >= most_in_memory || done.end.0 >= self.targets.len() {
                time::sleep(REST).await;
            } else if let Some((file, next)) = self.fetch(done.end, disk).await {
                early.push((file, done.end));
                done.end = next;
            } else {
                time::sleep(AFTER_A_FAILURE).await;
            }
        }
    }

    /// Until it is whole, a viewer comes, or a fetch fails.
    async fn complete_opening(&mut self, disk: &Disk) {
        let mut place = (0, 0);
        while place.0 < self.targets.len() && self.viewer().is_none() && disk.has_room() {
            let Some((file, next)) = self.fetch(place, disk).await else { return };
            if file.stretch(file.bytes_of(place.1)).to >= disk.opening_share(self.title) {
                break;
            }
            place = next;
        }
    }

    /// Gets a chunk unless the disk has it, and returns its file and the next place.
    async fn fetch(&mut self, (number, chunk): Place, disk: &Disk) -> Option<(Arc<File>, Place)> {
        self.ask.target.clone_from(&self.targets[number]);
        let at_hand =
            self.file.take().filter(|it| it.target == self.ask.target && !it.is_dropped());
        let (file, flight) = match at_hand {
            Some(file) => (file, None),
            None => match lookup::find(&self.edge, &self.ask, u64::from(chunk) * CHUNK_BYTES)
                .await
                .ok()?
            {
                Found::File(file, flight) if file.inline.is_none() => (file, flight),
                _ => return None,
            },
        };
        if !disk.holds(&file, chunk) {
            let reader = Reader::new(
                self.edge.clone(),
                file.clone(),
                self.ask.clone(),
                file.bytes_of(chunk),
            );
            let mut reader = reader.starting_with(flight);
            while !reader.bytes.is_empty() {
                reader.read().await.ok()?;
            }
        }
        let next = if chunk + 1 < file.chunks() { (number, chunk + 1) } else { (number + 1, 0) };
        Some((self.file.insert(file).clone(), next))
    }
}
