//! What is known of each URL: its present version, its place in a playlist, or that it is not cached.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Instant,
};

use hashlink::LruCache;

use super::{
    file::File,
    formats::{Playlist, Segment},
    http::{Ask, without_query},
    policy::{Seconds, TitleId},
};

/// For the heads of files that are not on disk, again for playlists, and again for what those list.
const MAX_BYTES: usize = 32 << 20;
/// A file or a listed segment takes about this much, beside its texts.
const FILE_BYTES: usize = 1500;
const LISTED_BYTES: usize = 128;
/// Files that are in use or on disk stay, so one new file looks at several old ones.
const MOST_SPARED: usize = 16;
const MAX_PASSES: usize = 4096;
const MAX_PURGED: usize = 4096;
const MAX_RATES: usize = 100_000;

/// Whoever holds it asks the origin about a target, and the others wait for the answer.
pub type Turn = tokio::sync::Mutex<()>;

fn listed_bytes(playlist: &Playlist) -> usize {
    FILE_BYTES + playlist.files.iter().map(|it| LISTED_BYTES + 2 * it.0.len()).sum::<usize>()
}

fn playlist_of(file: &File) -> Option<&Arc<Playlist>> {
    file.inline.as_ref()?.playlist.as_ref()
}

/// By target, with the least recently used first.
struct Files {
    all: LruCache<String, Arc<File>>,
    bytes: usize,
}

impl Files {
    fn bytes_of(file: &File) -> usize {
        let inline = file.inline.as_ref().map_or(0, |it| {
            it.text.len() + it.variants.iter().map(|name| LISTED_BYTES + name.len()).sum::<usize>()
        });
        FILE_BYTES
            + 2 * file.target.len()
            + inline
            + playlist_of(file).map_or(0, |it| listed_bytes(it))
    }

    fn insert(&mut self, file: Arc<File>) {
        let mut spared = 0;
        self.bytes += Self::bytes_of(&file);
        while self.bytes > MAX_BYTES
            && spared < MOST_SPARED
            && let Some((target, old)) = self.all.remove_lru()
        {
            if Arc::strong_count(&old) > 1 {
                self.all.insert(target, old);
                spared += 1;
            } else {
                self.bytes -= Self::bytes_of(&old);
            }
        }
        self.all.insert(file.target.clone(), file);
    }

    fn remove(&mut self, target: &str) -> Option<Arc<File>> {
        self.all.remove(target).inspect(|it| self.bytes -= Self::bytes_of(it))
    }
}

pub struct Catalog {
    /// Those in chunks, and playlists.
    files: [Files; 2],
    playlists: LruCache<TitleId, Arc<Playlist>>,
    segments: HashMap<String, (TitleId, usize)>,
    listed_bytes: usize,
    /// The bytes and the play of the segments that each title has had.
    rates: LruCache<TitleId, (f64, Seconds)>,
    /// By target, and whether the request was personal: who arrives until then is passed through.
    passes: LruCache<(String, bool), Instant>,
    turns: HashMap<String, Weak<Turn>>,
    /// Counts the purges, so that an answer from before one is not kept.
    pub purges: u64,
    /// The count after each title's last purge, and the latest count that has been forgotten.
    purged: LruCache<TitleId, u64>,
    forgotten_purge: u64,
}

impl Catalog {
    pub fn new() -> Self {
        Self {
            files: [(); _].map(|()| Files { all: LruCache::new_unbounded(), bytes: 0 }),
            playlists: LruCache::new_unbounded(),
            segments: HashMap::new(),
            listed_bytes: 0,
            rates: LruCache::new(MAX_RATES),
            passes: LruCache::new(MAX_PASSES),
            turns: HashMap::new(),
            purges: 0,
            purged: LruCache::new_unbounded(),
            forgotten_purge: 0,
        }
    }

    pub fn file(&mut self, target: &str) -> Option<Arc<File>> {
        let file = self.files.iter_mut().find_map(|it| it.all.get(target).cloned())?;
        playlist_of(&file).inspect(|it| self.list(it));
        Some(file).filter(|it| !it.is_dropped())
    }

    /// Returns the file that it replaces.
    pub fn insert(&mut self, file: Arc<File>) -> Option<Arc<File>> {
        if let Some(segment) = &file.segment {
            let (bytes, seconds) = self.rates.remove(&segment.title).unwrap_or_default();
            self.rates
                .insert(segment.title, (bytes + file.length as f64, seconds + segment.seconds));
        }
        let old = self.remove(&file.target);
        self.files[usize::from(file.inline.is_some())].insert(file);
        old
    }

    fn remove(&mut self, target: &str) -> Option<Arc<File>> {
        self.files.iter_mut().find_map(|it| it.remove(target))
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

    pub fn note_pass(&mut self, ask: &Ask, until: Instant) {
        self.passes.insert((ask.target.clone(), ask.is_personal), until);
    }

    pub fn passes(&self, ask: &Ask, arrived: Instant) -> bool {
        self.passes.peek(&(ask.target.clone(), ask.is_personal)).is_some_and(|&it| arrived <= it)
    }

    pub fn list(&mut self, playlist: &Arc<Playlist>) {
        if self.playlists.get(&playlist.title).is_some() {
            return;
        }
        self.listed_bytes += listed_bytes(playlist);
        while self.listed_bytes > MAX_BYTES
            && let Some((title, old)) = self.playlists.remove_lru()
        {
            self.listed_bytes -= listed_bytes(&old);
            for (target, _) in &old.files {
                if self.segments.get(target).is_some_and(|it| it.0 == title) {
                    self.segments.remove(target);
                }
            }
        }
        self.playlists.insert(playlist.title, playlist.clone());
        for (number, (target, _)) in playlist.files.iter().enumerate() {
            self.segments.insert(target.clone(), (playlist.title, number));
        }
    }

    pub fn segment(&mut self, target: &str) -> Option<Segment> {
        let (title, number) = self.segments.get(target)?;
        Some(self.playlists.get(title)?.segment(*number))
    }

    pub fn playlist(&mut self, title: TitleId) -> Option<Arc<Playlist>> {
        self.playlists.get(&title).cloned()
    }

    /// In bytes a second, from the lengths of the segments so far and the times that the playlist gives them.
    pub fn rate(&mut self, title: TitleId) -> Option<f64> {
        self.rates.get(&title).filter(|it| it.1 > 0.1).map(|(bytes, seconds)| bytes / seconds)
    }

    /// Whether a purge since this count may have meant this file.
    pub fn was_purged(&self, file: &File, since: u64) -> bool {
        let targets = [Some(&file.target), file.segment.as_ref().map(|it| &it.playlist)];
        let names = targets.into_iter().flatten().flat_map(|it| [it, without_query(it)]);
        let mut titles = names.map(|it| TitleId::of([it])).chain([file.title]);
        self.purges > since
            && (self.forgotten_purge > since
                || titles.any(|it| self.purged.peek(&it) > Some(&since)))
    }

    /// Takes out every file of the titles that a target leads to. One with no query stands for all queries.
    pub fn purge(&mut self, target: &str) -> Vec<Arc<File>> {
        let files = || self.files.iter().flat_map(|it| &it.all).map(|(_, file)| file);
        let is_meant = |it: &str| it == target || without_query(it) == target;
        let masters = files().filter(|it| is_meant(&it.target)).filter_map(|it| it.inline.as_ref());
        let variants: HashSet<_> =
            masters.flat_map(|it| &it.variants).map(String::as_str).collect();
        let is_meant = |it: &str| is_meant(it) || variants.contains(it);
        let title_of = |file: &File| playlist_of(file).map_or(file.title, |it| it.title);
        let named = files().filter(|file| {
            is_meant(&file.target) || file.segment.as_ref().is_some_and(|it| is_meant(&it.playlist))
        });
        let mut titles: HashSet<_> = named.map(|it| title_of(it)).collect();
        titles.extend(self.segments.get(target).map(|it| it.0));
        titles.extend(variants.iter().chain([&target]).map(|&it| TitleId::of([it])));
        // A file that was kept before its playlist was seen is a title of its own as well.
        let is_listed =
            |file: &File| self.segments.get(&file.target).is_some_and(|it| titles.contains(&it.0));
        let gone = Vec::from_iter(
            files().filter(|it| titles.contains(&title_of(it)) || is_listed(it)).cloned(),
        );

        gone.iter().for_each(|it| _ = self.remove(&it.target));
        self.purges += 1;
        titles.into_iter().for_each(|it| _ = self.purged.insert(it, self.purges));
        while self.purged.len() > MAX_PURGED {
            self.forgotten_purge = self.purged.remove_lru().map_or(self.purges, |it| it.1);
        }
        gone
    }
}
