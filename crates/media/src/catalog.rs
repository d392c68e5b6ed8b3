//! What is known of each URL: its present version, its place in a playlist, or that it is not cached.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Instant,
};

use hashlink::LruCache;

use super::{
    file::File,
    formats::Playlist,
    http::{Ask, decoded, without_query},
    playlists::{FILE_BYTES, LISTED_BYTES, Playlists, listed_bytes},
    policy::TitleId,
};

/// For the heads of files that are not on disk, and again for playlists.
const MAX_BYTES: usize = 32 << 20;
/// Files that are in use or on disk stay, so one new file looks at several old ones.
const MOST_SPARED: usize = 16;
const MAX_PASSES: usize = 4096;
const MAX_PURGED: usize = 4096;

/// Whoever holds it asks the origin about a target, and the others wait for the answer.
pub type Turn = tokio::sync::Mutex<()>;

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
    pub playlists: Playlists,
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
            playlists: Playlists::new(),
            passes: LruCache::new(MAX_PASSES),
            turns: HashMap::new(),
            purges: 0,
            purged: LruCache::new_unbounded(),
            forgotten_purge: 0,
        }
    }

    pub fn file(&mut self, target: &str) -> Option<Arc<File>> {
        let file = self.files.iter_mut().find_map(|it| it.all.get(target).cloned())?;
        if let Some(playlist) = playlist_of(&file) {
            self.playlists.list(playlist);
        }
        Some(file).filter(|it| !it.is_dropped())
    }

    /// Returns the file that it replaces.
    pub fn insert(&mut self, file: Arc<File>) -> Option<Arc<File>> {
        if let Some(segment) = &file.segment {
            self.playlists.measure(segment, file.length);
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

    /// Whether a purge since this count may have meant this file.
    pub fn was_purged(&self, file: &File, since: u64) -> bool {
        let targets = [Some(&file.target), file.segment.as_ref().map(|it| &it.playlist)];
        let names = targets.into_iter().flatten().flat_map(|it| [it, without_query(it)]);
        let mut titles = names.map(|it| TitleId::of([&*decoded(it)])).chain([file.title]);
        self.purges > since
            && (self.forgotten_purge > since
                || titles.any(|it| self.purged.peek(&it) > Some(&since)))
    }

    /// Takes out every file of the titles that a target leads to. One with no query stands for all queries.
    pub fn purge(&mut self, target: &str) -> Vec<Arc<File>> {
        let files = || self.files.iter().flat_map(|it| &it.all).map(|(_, file)| file);
        let name = decoded(target);
        let is_meant = |it: &str| decoded(it) == name || decoded(without_query(it)) == name;
        let masters = files().filter(|it| is_meant(&it.target)).filter_map(|it| it.inline.as_ref());
        let variants: HashSet<_> =
            masters.flat_map(|it| &it.variants).map(|it| decoded(it)).collect();
        let is_meant = |it: &str| is_meant(it) || variants.contains(&decoded(it));
        let title_of = |file: &File| playlist_of(file).map_or(file.title, |it| it.title);
        let named = files().filter(|file| {
            is_meant(&file.target) || file.segment.as_ref().is_some_and(|it| is_meant(&it.playlist))
        });
        let mut titles: HashSet<_> = named.map(|it| title_of(it)).collect();
        titles.extend(self.playlists.titles_listing(is_meant));
        titles.extend(variants.iter().chain([&name]).map(|it| TitleId::of([&**it])));
        // A file that was kept before its playlist was seen is a title of its own as well.
        let is_listed = |file: &File| {
            self.playlists.title_of(&file.target).is_some_and(|it| titles.contains(&it))
        };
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
