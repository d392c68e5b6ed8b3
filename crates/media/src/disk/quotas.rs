//! How much of each title the disk may hold: all of it, its opening, or nothing.

use std::collections::{HashMap, HashSet};

use crate::{
    CHUNK_BYTES,
    file::File,
    policy::{Seconds, Shelf, Title, TitleId, Viewings},
};

/// Of the disk: for whole titles, and for those and openings together. The rest is for what is
/// fetched ahead of viewers.
const WHOLE_SHARE: f64 = 0.8;
const GRANTED_SHARE: f64 = 0.9;
/// An opening has this much play beyond what the origin's slowness takes.
const MARGIN: Seconds = 5.0;
/// What checksums, heads and partly used blocks add to a title.
const OVERHEAD: f64 = 1.04;
const LEAST_BYTES: f64 = 16_384.0;
/// An opening's last chunk reaches past its end, and an index starts inside another.
const EXTRA_BYTES: f64 = 2.0 * CHUNK_BYTES as f64;
/// An estimate must grow by this factor to be worth a new decision between viewings.
const GROWTH: f64 = 1.02;
const MAX_TITLES: usize = 500_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Need {
    pub bytes: f64,
    /// The share that lets it play through while the rest is fetched.
    pub opening: f64,
    /// Of an MP4's index that lies beyond that.
    index_bytes: f64,
}

impl Need {
    /// For the title of this file.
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
        let fetched = bandwidth.map_or(1.0, |it| (it * title.seconds / title.bytes).min(1.0));
        let opening = (1.0 - fetched + MARGIN / title.seconds).min(1.0);
        Self { bytes: title.bytes * OVERHEAD + LEAST_BYTES, opening, index_bytes: 0.0 }
    }

    fn opening_bytes(self) -> u64 {
        self.bytes.min(self.bytes * self.opening + self.index_bytes + EXTRA_BYTES) as u64
    }

    /// An opening that no disk of this size could hold is cut short, which is better than none.
    fn within(self, bytes: u64) -> Self {
        let most = ((bytes - 1) as f64 - self.index_bytes - EXTRA_BYTES) / self.bytes;
        Self { opening: if most > 0.0 { self.opening.min(most) } else { self.opening }, ..self }
    }

    fn exceeds(self, other: Self) -> bool {
        self.bytes > other.bytes * GROWTH || self.opening > other.opening * GROWTH
    }
}

/// A call that decides something returns the titles that may now hold less.
pub struct Grants {
    pub viewings: Viewings,
    wholes: Shelf,
    openings: Shelf,
    needs: HashMap<TitleId, Need>,
    granted_bytes: u64,
}

impl Grants {
    pub fn new(disk_bytes: u64, viewings: Viewings) -> Self {
        let [whole_bytes, granted_bytes] =
            [WHOLE_SHARE, GRANTED_SHARE].map(|it| (it * disk_bytes as f64) as u64);
        let (wholes, openings) = (Shelf::new(whole_bytes), Shelf::new(granted_bytes));
        Self { viewings, wholes, openings, needs: HashMap::new(), granted_bytes }
    }

    /// The numbers of whole titles and of openings.
    pub fn titles(&self) -> [usize; 2] {
        [self.wholes.titles(), self.openings.titles()]
    }

    pub fn wholes(&self) -> HashSet<TitleId> {
        self.needs.keys().copied().filter(|&it| self.wholes.holds(it)).collect()
    }

    pub fn share(&self, title: TitleId) -> f64 {
        if self.wholes.holds(title) { 1.0 } else { self.opening_share(title) }
    }

    /// Zero for a title that has no room.
    pub fn opening_share(&self, title: TitleId) -> f64 {
        let has_room = self.wholes.holds(title) || self.openings.holds(title);
        self.needs.get(&title).filter(|_| has_room).map_or(0.0, |it| it.opening)
    }

    /// Decides only if the title is new or needs more than was thought, or has no room and needs less.
    pub fn reconsider(&mut self, title: TitleId, need: Need) -> Vec<TitleId> {
        let need = need.within(self.granted_bytes);
        let is_settled =
            |&old: &Need| !need.exceeds(old) && (!old.exceeds(need) || self.share(title) > 0.0);
        if self.needs.get(&title).is_some_and(is_settled) {
            Vec::new()
        } else {
            self.consider(title, need)
        }
    }

    pub fn consider(&mut self, title: TitleId, need: Need) -> Vec<TitleId> {
        if self.needs.len() >= MAX_TITLES && !self.needs.contains_key(&title) {
            return Vec::new();
        }
        self.needs.insert(title, need.within(self.granted_bytes));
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
            .swap(self.needs.iter().map(|(&id, it)| (id, it.bytes as u64)), &self.viewings);
        self.needs
            .keys()
            .filter(|&&it| self.wholes.holds(it))
            .for_each(|&it| _ = self.openings.remove(it));
        let others = self.needs.iter().filter(|&(&id, _)| !self.wholes.holds(id));
        let mut changed =
            self.openings.swap(others.map(|(&id, it)| (id, it.opening_bytes())), &self.viewings);
        changed.extend(self.offer_openings(demoted));
        self.needs.retain(|&id, _| {
            self.wholes.holds(id) || self.openings.holds(id) || self.viewings.of(id).last > 0
        });
        changed
    }

    fn offer_openings(&mut self, mut titles: Vec<TitleId>) -> Vec<TitleId> {
        let mut changed = self.openings.set_capacity(self.granted_bytes - self.wholes.used_bytes());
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

    fn need(bandwidth: Option<f64>) -> Need {
        Need::new(Title { id: TitleId(0), seconds: 1000.0, bytes: 100.0 * MB }, bandwidth)
    }

    #[test]
    fn an_opening_covers_what_the_origin_cannot_bring_in_time_and_five_seconds() {
        let openings = [None, Some(MB), Some(MB / 10.0), Some(MB / 20.0), Some(0.0)]
            .map(|it| need(it).opening);
        assert_eq!(openings, [0.005, 0.005, 0.005, 0.505, 1.0]);
    }

    #[test]
    fn a_title_that_loses_its_whole_copy_keeps_its_opening() {
        let (mut grants, need) =
            (Grants::new(200_000_000, Viewings::default()), need(Some(MB / 20.0)));
        let mut view = |id| {
            grants.viewings.count(TitleId(id));
            grants.consider(TitleId(id), need);
            [1, 2, 3].map(|it| grants.share(TitleId(it)))
        };
        assert_eq!(
            [view(1), view(2), view(3)],
            [[1.0, 0.0, 0.0], [1.0, 0.505, 0.0], [1.0, 0.505, 0.0]]
        );
        assert_eq!([view(2), view(2)], [[1.0, 0.505, 0.0], [0.505, 1.0, 0.0]]);
    }
}
