//! Decides each title's quota on the disk: the whole title, its opening, or nothing.

use std::collections::{HashMap, HashSet};

use crate::{
    CHUNK_BYTES,
    file::File,
    policy::{PfpCache, Seconds, Title, TitleId, Viewings},
};

/// The share of the disk for whole titles.
const WHOLE_SHARE: f64 = 0.8;
/// The share of the disk for whole titles and openings together. The rest is for prefetched chunks.
const QUOTA_SHARE: f64 = 0.9;
/// An opening holds this much playing time in addition to what makes up for a slow origin.
const OPENING_MARGIN: Seconds = 5.0;
/// Checksums, heads and partly used blocks make a title take this factor more space, plus
/// `OVERHEAD_BYTES`.
const OVERHEAD_FACTOR: f64 = 1.04;
const OVERHEAD_BYTES: f64 = 16_384.0;
/// Allows for two partly needed chunks: the one in which an opening ends, and the one in which an
/// MP4's index starts.
const EXTRA_BYTES: f64 = 2.0 * CHUNK_BYTES as f64;
/// Between viewings, a title's quota is decided again only if its estimate changes by this factor.
const GROWTH_FACTOR: f64 = 1.02;
const MAX_TITLES: usize = 500_000;

/// An estimate of the disk space that a title needs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SpaceNeeded {
    pub bytes: f64,
    /// The share of the title that must be on disk for it to play without stalling while the rest
    /// is fetched.
    pub opening: f64,
    /// The size of an MP4's index, if that is not at the start of the file and so not part of
    /// `opening`.
    index_bytes: f64,
}

impl SpaceNeeded {
    /// Estimates the space for the title that this file belongs to.
    pub fn of(file: &File, title: Title, bandwidth: Option<f64>) -> Self {
        let need = Self::new(title, bandwidth);
        let Some(index) = file.container.lock().index.clone() else { return need };
        let index_bytes = (index.end.min(file.length) - index.start) as f64;
        match index.start < CHUNK_BYTES {
            true => Self { opening: (need.opening + index_bytes / title.bytes).min(1.0), ..need },
            false => Self { index_bytes, ..need },
        }
    }

    /// With bitrate r and bandwidth b, an opening is 1 − b/r of the title (Feng, Wang and Deng).
    fn new(title: Title, bandwidth: Option<f64>) -> Self {
        let fetched =
            bandwidth.map_or(1.0, |bandwidth| (bandwidth * title.seconds / title.bytes).min(1.0));
        let opening = (1.0 - fetched + OPENING_MARGIN / title.seconds).min(1.0);
        Self { bytes: title.bytes * OVERHEAD_FACTOR + OVERHEAD_BYTES, opening, index_bytes: 0.0 }
    }

    fn opening_bytes(self) -> u64 {
        self.bytes.min(self.bytes * self.opening + self.index_bytes + EXTRA_BYTES) as u64
    }

    /// Shortens an opening that would not fit in `bytes`, because part of an opening is better than
    /// none.
    fn capped_at(self, bytes: u64) -> Self {
        let max_share = ((bytes - 1) as f64 - self.index_bytes - EXTRA_BYTES) / self.bytes;
        Self {
            opening: if max_share > 0.0 { self.opening.min(max_share) } else { self.opening },
            ..self
        }
    }

    fn exceeds(self, other: Self) -> bool {
        self.bytes > other.bytes * GROWTH_FACTOR || self.opening > other.opening * GROWTH_FACTOR
    }
}

/// The quotas of all titles. Each method that changes them returns the titles whose quota may have
/// shrunk.
pub struct Quotas {
    pub viewings: Viewings,
    wholes: PfpCache,
    openings: PfpCache,
    needs: HashMap<TitleId, SpaceNeeded>,
    quota_bytes: u64,
}

impl Quotas {
    pub fn new(disk_bytes: u64, viewings: Viewings) -> Self {
        let [whole_bytes, quota_bytes] =
            [WHOLE_SHARE, QUOTA_SHARE].map(|share| (share * disk_bytes as f64) as u64);
        let (wholes, openings) = (PfpCache::new(whole_bytes), PfpCache::new(quota_bytes));
        Self { viewings, wholes, openings, needs: HashMap::new(), quota_bytes }
    }

    /// The numbers of whole titles and of openings.
    pub fn title_counts(&self) -> [usize; 2] {
        [self.wholes.title_count(), self.openings.title_count()]
    }

    pub fn whole_titles(&self) -> HashSet<TitleId> {
        self.needs.keys().copied().filter(|&title| self.wholes.holds(title)).collect()
    }

    pub fn share(&self, title: TitleId) -> f64 {
        if self.wholes.holds(title) { 1.0 } else { self.opening_share(title) }
    }

    /// The share of the title that is its opening, or zero if the title has no quota.
    pub fn opening_share(&self, title: TitleId) -> f64 {
        let has_room = self.wholes.holds(title) || self.openings.holds(title);
        self.needs.get(&title).filter(|_| has_room).map_or(0.0, |need| need.opening)
    }

    /// Calls [`Self::consider`] only if the title is new, needs more than was estimated, or has no
    /// quota and needs less than was estimated.
    pub fn reconsider(&mut self, title: TitleId, need: SpaceNeeded) -> Vec<TitleId> {
        let need = need.capped_at(self.quota_bytes);
        let is_unchanged = |&old: &SpaceNeeded| {
            !need.exceeds(old) && (!old.exceeds(need) || self.share(title) > 0.0)
        };
        if self.needs.get(&title).is_some_and(is_unchanged) {
            Vec::new()
        } else {
            self.consider(title, need)
        }
    }

    /// Tries to give a title a quota for a whole copy, or else for its opening.
    pub fn consider(&mut self, title: TitleId, need: SpaceNeeded) -> Vec<TitleId> {
        if self.needs.len() >= MAX_TITLES && !self.needs.contains_key(&title) {
            return Vec::new();
        }
        self.needs.insert(title, need.capped_at(self.quota_bytes));
        let mut demoted = self.wholes.offer(title, need.bytes as u64, &self.viewings);
        if self.wholes.holds(title) {
            self.openings.remove(title);
        } else {
            demoted.push(title);
        }
        self.offer_openings(demoted)
    }

    pub fn end_period(&mut self) -> Vec<TitleId> {
        self.viewings.end_period();
        let demoted = self
            .wholes
            .swap(self.needs.iter().map(|(&id, need)| (id, need.bytes as u64)), &self.viewings);
        self.needs
            .keys()
            .filter(|&&title| self.wholes.holds(title))
            .for_each(|&title| _ = self.openings.remove(title));
        let others = self.needs.iter().filter(|&(&id, _)| !self.wholes.holds(id));
        let mut changed = self
            .openings
            .swap(others.map(|(&id, need)| (id, need.opening_bytes())), &self.viewings);
        changed.extend(self.offer_openings(demoted));
        self.needs.retain(|&id, _| {
            self.wholes.holds(id) || self.openings.holds(id) || self.viewings.of(id).last > 0
        });
        changed
    }

    fn offer_openings(&mut self, mut titles: Vec<TitleId>) -> Vec<TitleId> {
        let mut changed = self.openings.set_capacity(self.quota_bytes - self.wholes.used_bytes());
        titles.dedup();
        for &title in &titles {
            changed.extend(self.openings.offer(
                title,
                self.needs[&title].opening_bytes(),
                &self.viewings,
            ));
        }
        changed.extend(titles);
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: f64 = 1e6;

    fn need(bandwidth: Option<f64>) -> SpaceNeeded {
        SpaceNeeded::new(Title { id: TitleId(0), seconds: 1000.0, bytes: 100.0 * MB }, bandwidth)
    }

    #[test]
    fn an_opening_covers_what_the_origin_cannot_bring_in_time_and_five_seconds() {
        let openings = [None, Some(MB), Some(MB / 10.0), Some(MB / 20.0), Some(0.0)]
            .map(|bandwidth| need(bandwidth).opening);
        assert_eq!(openings, [0.005, 0.005, 0.005, 0.505, 1.0]);
    }

    #[test]
    fn a_title_that_loses_its_whole_copy_keeps_its_opening() {
        let (mut quotas, need) =
            (Quotas::new(200_000_000, Viewings::default()), need(Some(MB / 20.0)));
        let mut view = |id| {
            quotas.viewings.count(TitleId(id));
            quotas.consider(TitleId(id), need);
            [1, 2, 3].map(|id| quotas.share(TitleId(id)))
        };
        assert_eq!(
            [view(1), view(2), view(3)],
            [[1.0, 0.0, 0.0], [1.0, 0.505, 0.0], [1.0, 0.505, 0.0]]
        );
        assert_eq!([view(2), view(2)], [[1.0, 0.505, 0.0], [0.505, 1.0, 0.0]]);
    }
}
