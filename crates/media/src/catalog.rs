//! What is known about each target: its current version, its position in a playlist, or that
//! requests for it are passed through. The catalog also remembers recent purges, so that a response
//! that was requested before a purge is not cached after it.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Instant,
};

use hashlink::LruCache;

use super::{
    file::File,
    formats::Playlist,
    http::{ViewerRequest, decoded, without_query},
    playlists::{FILE_BYTES, LISTED_FILE_BYTES, Playlists, playlist_bytes},
    policy::TitleId,
};

/// The memory for the heads of files that are not on disk. Playlists get the same amount again.
const MAX_BYTES: usize = 32 << 20;
/// Eviction skips files that are in use or on disk. One insertion skips at most this many.
const MAX_SKIPPED: usize = 16;
const MAX_PASSES: usize = 4096;
const MAX_PURGED: usize = 4096;

/// Coalesces the lookups of one target: the holder asks the origin, and the others wait for the
/// result.
pub type LookupLock = tokio::sync::Mutex<()>;

fn playlist_of(file: &File) -> Option<&Arc<Playlist>> {
    file.inline.as_ref()?.playlist.as_ref()
}

/// Files by target, with the least recently used first.
struct Files {
    by_target: LruCache<String, Arc<File>>,
    bytes: usize,
}

impl Files {
    fn bytes_of(file: &File) -> usize {
        let inline = file.inline.as_ref().map_or(0, |inline| {
            inline.text.len()
                + inline.variants.iter().map(|name| LISTED_FILE_BYTES + name.len()).sum::<usize>()
        });
        FILE_BYTES
            + 2 * file.target.len()
            + inline
            + playlist_of(file).map_or(0, |playlist| playlist_bytes(playlist))
    }

    fn insert(&mut self, file: Arc<File>) {
        let mut skipped = 0;
        self.bytes += Self::bytes_of(&file);
        while self.bytes > MAX_BYTES
            && skipped < MAX_SKIPPED
            && let Some((target, old)) = self.by_target.remove_lru()
        {
            if Arc::strong_count(&old) > 1 {
                self.by_target.insert(target, old);
                skipped += 1;
            } else {
                self.bytes -= Self::bytes_of(&old);
            }
        }
        self.by_target.insert(file.target.clone(), file);
    }

    fn remove(&mut self, target: &str) -> Option<Arc<File>> {
        self.by_target.remove(target).inspect(|file| self.bytes -= Self::bytes_of(file))
    }
}

pub struct Catalog {
    /// Two LRU lists: the files that are stored in chunks, and the playlists.
    files: [Files; 2],
    pub playlists: Playlists,
    /// Hit-for-miss markers, keyed by the target and by whether the request had credentials. A
    /// request that arrives no later than the stored time is passed through.
    passes: LruCache<(String, bool), Instant>,
    lookup_locks: HashMap<String, Weak<LookupLock>>,
    /// The number of purges so far. A lookup reads it first, so that a response from before a purge
    /// is not cached.
    pub purges: u64,
    /// For each title, the value of `purges` after its last purge.
    purged: LruCache<TitleId, u64>,
    /// The latest value that has been evicted from `purged`.
    forgotten_purge: u64,
}

impl Catalog {
    pub fn new() -> Self {
        Self {
            files: [(); _].map(|()| Files { by_target: LruCache::new_unbounded(), bytes: 0 }),
            playlists: Playlists::new(),
            passes: LruCache::new(MAX_PASSES),
            lookup_locks: HashMap::new(),
            purges: 0,
            purged: LruCache::new_unbounded(),
            forgotten_purge: 0,
        }
    }

    pub fn file(&mut self, target: &str) -> Option<Arc<File>> {
        let file = self.files.iter_mut().find_map(|files| files.by_target.get(target).cloned())?;
        if let Some(playlist) = playlist_of(&file) {
            self.playlists.register(playlist);
        }
        Some(file).filter(|file| !file.is_dropped())
    }

    /// Adds a file, and returns the file that it replaces.
    pub fn insert(&mut self, file: Arc<File>) -> Option<Arc<File>> {
        if let Some(segment) = &file.segment {
            self.playlists.record_segment_length(segment, file.length);
        }
        let old = self.remove(&file.target);
        self.files[usize::from(file.inline.is_some())].insert(file);
        old
    }

    fn remove(&mut self, target: &str) -> Option<Arc<File>> {
        self.files.iter_mut().find_map(|files| files.remove(target))
    }

    pub fn lookup_lock(&mut self, target: &str) -> Arc<LookupLock> {
        if self.lookup_locks.len() == self.lookup_locks.capacity() {
            self.lookup_locks.retain(|_, lock| lock.strong_count() > 0);
        }
        self.lookup_locks.get(target).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            self.lookup_locks.insert(target.into(), Arc::downgrade(&lock));
            lock
        })
    }

    pub fn record_pass(&mut self, request: &ViewerRequest, until: Instant) {
        self.passes.insert((request.target.clone(), request.has_credentials), until);
    }

    pub fn should_pass(&self, request: &ViewerRequest, arrived: Instant) -> bool {
        self.passes
            .peek(&(request.target.clone(), request.has_credentials))
            .is_some_and(|&until| arrived <= until)
    }

    /// Whether this file may have been purged since `purges` had the value `since`.
    pub fn was_purged(&self, file: &File, since: u64) -> bool {
        let targets = [Some(&file.target), file.segment.as_ref().map(|segment| &segment.playlist)];
        let names =
            targets.into_iter().flatten().flat_map(|target| [target, without_query(target)]);
        let mut titles = names.map(|name| TitleId::of([&*decoded(name)])).chain([file.title]);
        self.purges > since
            && (self.forgotten_purge > since
                || titles.any(|title| self.purged.peek(&title) > Some(&since)))
    }

    /// Removes and returns every file of the titles that a target leads to. A target with no query
    /// matches its path with any query.
    pub fn purge(&mut self, target: &str) -> Vec<Arc<File>> {
        let files = || self.files.iter().flat_map(|files| &files.by_target).map(|(_, file)| file);
        let name = decoded(target);
        let matches_purge =
            |target: &str| decoded(target) == name || decoded(without_query(target)) == name;
        let masters = files()
            .filter(|file| matches_purge(&file.target))
            .filter_map(|file| file.inline.as_ref());
        let variants: HashSet<_> =
            masters.flat_map(|master| &master.variants).map(|variant| decoded(variant)).collect();
        let matches_purge =
            |target: &str| matches_purge(target) || variants.contains(&decoded(target));
        let title_of =
            |file: &File| playlist_of(file).map_or(file.title, |playlist| playlist.title);
        let named = files().filter(|file| {
            matches_purge(&file.target)
                || file.segment.as_ref().is_some_and(|segment| matches_purge(&segment.playlist))
        });
        let mut titles: HashSet<_> = named.map(|file| title_of(file)).collect();
        titles.extend(self.playlists.titles_listing(matches_purge));
        titles.extend(variants.iter().chain([&name]).map(|name| TitleId::of([&**name])));
        // A segment that was cached before its playlist was seen has a title of its own, so it must
        // be found through the playlist.
        let is_listed = |file: &File| {
            self.playlists.title_of(&file.target).is_some_and(|title| titles.contains(&title))
        };
        let removed = Vec::from_iter(
            files().filter(|file| titles.contains(&title_of(file)) || is_listed(file)).cloned(),
        );

        removed.iter().for_each(|file| _ = self.remove(&file.target));
        self.purges += 1;
        titles.into_iter().for_each(|title| _ = self.purged.insert(title, self.purges));
        while self.purged.len() > MAX_PURGED {
            self.forgotten_purge = self.purged.remove_lru().map_or(self.purges, |(_, count)| count);
        }
        removed
    }
}
