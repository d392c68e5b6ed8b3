//! Maps each segment of a known playlist to its title, and measures each title's bitrate from its
//! segments.

use std::{collections::HashMap, sync::Arc};

use hashlink::LruCache;

use super::{
    formats::{Playlist, Segment},
    policy::{Seconds, TitleId},
};

const MAX_BYTES: usize = 32 << 20;
const MAX_RATES: usize = 100_000;
/// The approximate memory that a file takes, apart from its strings.
pub const FILE_BYTES: usize = 1500;
/// The same for one file that a playlist lists.
pub const LISTED_FILE_BYTES: usize = 128;

pub fn playlist_bytes(playlist: &Playlist) -> usize {
    FILE_BYTES
        + playlist
            .files
            .iter()
            .map(|(target, _)| LISTED_FILE_BYTES + 2 * target.len())
            .sum::<usize>()
}

pub struct Playlists {
    playlists: LruCache<TitleId, Arc<Playlist>>,
    /// For each segment's target, its title and its index in the playlist.
    segments: HashMap<String, (TitleId, usize)>,
    playlist_bytes: usize,
    /// For each title, the total bytes and playing time of the segments that have been seen.
    rates: LruCache<TitleId, (f64, Seconds)>,
}

impl Playlists {
    pub fn new() -> Self {
        Self {
            playlists: LruCache::new_unbounded(),
            segments: HashMap::new(),
            playlist_bytes: 0,
            rates: LruCache::new(MAX_RATES),
        }
    }

    pub fn register(&mut self, playlist: &Arc<Playlist>) {
        if self.playlists.get(&playlist.title).is_some() {
            return;
        }
        self.playlist_bytes += playlist_bytes(playlist);
        while self.playlist_bytes > MAX_BYTES
            && let Some((title, old)) = self.playlists.remove_lru()
        {
            self.playlist_bytes -= playlist_bytes(&old);
            for (target, _) in &old.files {
                if self.segments.get(target).is_some_and(|(owner, _)| *owner == title) {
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

    /// A title's rate in bytes per second, from the lengths of the segments seen so far and the
    /// durations that the playlist gives them.
    pub fn rate(&mut self, title: TitleId) -> Option<f64> {
        self.rates
            .get(&title)
            .filter(|(_, seconds)| *seconds > 0.1)
            .map(|(bytes, seconds)| bytes / seconds)
    }

    pub fn record_segment_length(&mut self, segment: &Segment, length: u64) {
        let (bytes, seconds) = self.rates.remove(&segment.title).unwrap_or_default();
        self.rates.insert(segment.title, (bytes + length as f64, seconds + segment.seconds));
    }

    pub fn titles_listing(
        &self,
        matches_target: impl Fn(&str) -> bool,
    ) -> impl Iterator<Item = TitleId> {
        self.segments
            .iter()
            .filter(move |(target, _)| matches_target(target))
            .map(|(_, (title, _))| *title)
    }

    pub fn title_of(&self, target: &str) -> Option<TitleId> {
        self.segments.get(target).map(|(title, _)| *title)
    }
}
