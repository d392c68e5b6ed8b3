//! What is known of each URL: its present version, its place in a playlist, or that it is not cached.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use hashlink::LruCache;

use super::{
    file::File,
    formats::{Playlist, Segment},
    http::Ask,
    policy::{Seconds, TitleId},
};

/// For the heads of files that are not on disk, and again for what playlists list.
const MAX_BYTES: usize = 32 << 20;
/// A file or a listed segment takes about this much, beside its texts.
const FILE_BYTES: usize = 1500;
const LISTED_BYTES: usize = 128;
/// Files that are in use or on disk stay, so one new file looks at several old ones.
const EVICTION_LOOKS: usize = 8;
/// After an answer that cannot be shared, viewers go straight to the origin for this long.
const PASSING: Duration = Duration::from_secs(2);
const MAX_PASSES: usize = 4096;

/// Whoever holds it asks the origin about a target, and the others wait for the answer.
pub type Turn = tokio::sync::Mutex<()>;

struct Listed {
    playlist: Arc<Playlist>,
    /// Of the segments that have been seen, each once.
    seen: HashSet<usize>,
    seen_bytes: u64,
    seen_seconds: Seconds,
}

pub struct Catalog {
    files: LruCache<String, Arc<File>>,
    file_bytes: usize,
    playlists: LruCache<TitleId, Listed>,
    segments: HashMap<String, (TitleId, usize)>,
    listed_bytes: usize,
    /// By target, and whether the request was personal.
    passes: LruCache<(String, bool), Instant>,
    turns: HashMap<String, Weak<Turn>>,
    /// Counts the purges, so that an answer from before one is not kept.
    pub purges: u64,
}

fn file_bytes(file: &File) -> usize {
    FILE_BYTES + 2 * file.target.len() + file.inline.as_ref().map_or(0, |it| 2 * it.text.len())
}

fn listed_bytes(playlist: &Playlist) -> usize {
    FILE_BYTES + playlist.files.iter().map(|it| LISTED_BYTES + 2 * it.0.len()).sum::<usize>()
}

impl Catalog {
    pub fn new() -> Self {
        Self {
            files: LruCache::new_unbounded(),
            file_bytes: 0,
            playlists: LruCache::new_unbounded(),
            segments: HashMap::new(),
            listed_bytes: 0,
            passes: LruCache::new(MAX_PASSES),
            turns: HashMap::new(),
            purges: 0,
        }
    }

    pub fn file(&mut self, target: &str) -> Option<Arc<File>> {
        self.files.get(target).filter(|it| !it.is_dropped()).cloned()
    }

    /// Returns the file that it replaces.
    pub fn insert(&mut self, file: Arc<File>) -> Option<Arc<File>> {
        for _ in 0..EVICTION_LOOKS {
            if self.file_bytes > MAX_BYTES
                && let Some((target, old)) = self.files.remove_lru()
            {
                if Arc::strong_count(&old) > 1 {
                    self.files.insert(target, old);
                } else {
                    self.file_bytes -= file_bytes(&old);
                }
            }
        }
        self.note_length(&file);
        self.file_bytes += file_bytes(&file);
        self.files
            .insert(file.target.clone(), file)
            .inspect(|old| self.file_bytes -= file_bytes(old))
    }

    pub fn turn(&mut self, target: &str) -> Arc<Turn> {
        if self.turns.len() == self.turns.capacity() {
            self.turns.retain(|_, it| it.strong_count() > 0);
        }
        self.turns.get(target).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turn = Arc::default();
            self.turns.insert(target.into(), Arc::downgrade(&turn));
            turn
        })
    }

    pub fn note_pass(&mut self, ask: &Ask) {
        self.passes.insert((ask.target.clone(), ask.is_personal), Instant::now());
    }

    pub fn passes(&self, ask: &Ask) -> bool {
        self.passes
            .peek(&(ask.target.clone(), ask.is_personal))
            .is_some_and(|it| it.elapsed() < PASSING)
    }

    pub fn list(&mut self, playlist: Playlist) {
        let (title, playlist) = (playlist.title, Arc::new(playlist));
        if self.playlists.get(&title).is_some() {
            return;
        }
        self.listed_bytes += listed_bytes(&playlist);
        while self.listed_bytes > MAX_BYTES
            && let Some((old_title, old)) = self.playlists.remove_lru()
        {
            self.listed_bytes -= listed_bytes(&old.playlist);
            for (target, _) in &old.playlist.files {
                if self.segments.get(target).is_some_and(|it| it.0 == old_title) {
                    self.segments.remove(target);
                }
            }
        }
        let listed = Listed {
            playlist: playlist.clone(),
            seen: HashSet::new(),
            seen_bytes: 0,
            seen_seconds: 0.0,
        };
        self.playlists.insert(title, listed);
        for (number, (target, _)) in playlist.files.iter().enumerate() {
            self.segments.insert(target.clone(), (title, number));
            self.files.peek(target).cloned().inspect(|it| self.note_length(it));
        }
    }

    pub fn segment(&self, target: &str) -> Option<Segment> {
        let (title, number) = self.segments.get(target)?;
        Some(self.playlists.peek(title)?.playlist.segment(*number))
    }

    pub fn playlist(&mut self, title: TitleId) -> Option<Arc<Playlist>> {
        self.playlists.get(&title).map(|it| it.playlist.clone())
    }

    /// In bytes a second, from the lengths of the segments so far and the times that the playlist gives them.
    pub fn rate(&mut self, title: TitleId) -> Option<f64> {
        let listed = self.playlists.get(&title).filter(|it| it.seen_seconds > 0.1)?;
        Some(listed.seen_bytes as f64 / listed.seen_seconds)
    }

    fn note_length(&mut self, file: &File) {
        if let Some(segment) = &file.segment
            && let Some(listed) = self.playlists.peek_mut(&segment.title)
            && listed.seen.insert(segment.number)
        {
            listed.seen_bytes += file.length;
            listed.seen_seconds += segment.seconds;
        }
    }

    /// Takes out every file of the titles that a target leads to. One with no query stands for all queries.
    pub fn purge(&mut self, target: &str) -> Vec<Arc<File>> {
        self.purges += 1;
        let is_meant = |it: &str| it == target || it.split('?').next() == Some(target);
        let masters = self.files.iter().filter(|(it, _)| is_meant(it));
        let variants: HashSet<_> = masters
            .filter_map(|(_, it)| it.inline.as_ref())
            .flat_map(|it| it.variants.clone())
            .collect();
        let is_meant = |it: &str| is_meant(it) || variants.contains(it);
        let title_of =
            |file: &File| file.inline.as_ref().and_then(|it| it.title).unwrap_or(file.title);
        let files = || self.files.iter().map(|(_, file)| file);
        let named = files().filter(|file| {
            is_meant(&file.target) || file.segment.as_ref().is_some_and(|it| is_meant(&it.playlist))
        });
        let mut titles: HashSet<_> = named.map(|it| title_of(it)).collect();
        titles.extend(self.segments.get(target).map(|it| it.0));
        // A file that was kept before its playlist was seen is a title of its own as well.
        let is_listed =
            |file: &File| self.segments.get(&file.target).is_some_and(|it| titles.contains(&it.0));
        let gone = Vec::from_iter(
            files().filter(|it| titles.contains(&title_of(it)) || is_listed(it)).cloned(),
        );
        for file in &gone {
            self.files.remove(&file.target);
            self.file_bytes -= file_bytes(file);
        }
        gone
    }
}
