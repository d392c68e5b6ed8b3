//! Which title each listed segment belongs to, and the bitrates that the segments have shown.

use std::{collections::HashMap, sync::Arc};

use hashlink::LruCache;

use super::{
    formats::{Playlist, Segment},
    policy::{Seconds, TitleId},
};

const MAX_BYTES: usize = 32 << 20;
const MAX_RATES: usize = 100_000;
/// A file or a listed segment takes about this much, beside its texts.
pub const FILE_BYTES: usize = 1500;
pub const LISTED_BYTES: usize = 128;

pub fn listed_bytes(playlist: &Playlist) -> usize {
    FILE_BYTES + playlist.files.iter().map(|it| LISTED_BYTES + 2 * it.0.len()).sum::<usize>()
}

pub struct Playlists {
    playlists: LruCache<TitleId, Arc<Playlist>>,
    segments: HashMap<String, (TitleId, usize)>,
    listed_bytes: usize,
    /// The bytes and the play of the segments that each title has had.
    rates: LruCache<TitleId, (f64, Seconds)>,
}

impl Playlists {
    pub fn new() -> Self {
        Self {
            playlists: LruCache::new_unbounded(),
            segments: HashMap::new(),
            listed_bytes: 0,
            rates: LruCache::new(MAX_RATES),
        }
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

    pub fn get(&mut self, title: TitleId) -> Option<Arc<Playlist>> {
        self.playlists.get(&title).cloned()
    }

    /// In bytes a second, from the lengths of the segments so far and the times that the playlist gives them.
    pub fn rate(&mut self, title: TitleId) -> Option<f64> {
        self.rates.get(&title).filter(|it| it.1 > 0.1).map(|(bytes, seconds)| bytes / seconds)
    }

    pub fn measure(&mut self, segment: &Segment, length: u64) {
        let (bytes, seconds) = self.rates.remove(&segment.title).unwrap_or_default();
        self.rates.insert(segment.title, (bytes + length as f64, seconds + segment.seconds));
    }

    pub fn titles_listing(&self, is_meant: impl Fn(&str) -> bool) -> impl Iterator<Item = TitleId> {
        self.segments.iter().filter(move |(target, _)| is_meant(target)).map(|(_, it)| it.0)
    }

    pub fn title_of(&self, target: &str) -> Option<TitleId> {
        self.segments.get(target).map(|it| it.0)
    }
}
