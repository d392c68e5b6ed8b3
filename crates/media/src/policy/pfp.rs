//! The periodic frequency prognosis of Li, Wu and Chen (1999), which chooses titles for the disk.
//!
//! Viewings are counted in periods, and only the last two periods count, so a title that was
//! popular long ago holds no space. `Counts` and `Viewings` are part of the on-disk format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Map, TitleId};

/// A title needs more viewings than this in a period before it displaces another.
const THRESHOLD: u32 = 1;
const MAX_TITLES: usize = 500_000;
/// The most titles that are considered for eviction to make space for one title.
const MAX_VICTIMS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Counts {
    /// The viewings in the current period.
    pub present: u32,
    /// The viewings in the previous period.
    pub last: u32,
    /// The viewings in the period before that.
    pub earlier: u32,
}

impl Counts {
    fn score(self) -> u32 {
        self.present.saturating_add(self.last)
    }

    /// The forecast of viewings for the period that has just begun.
    fn forecast(self) -> i64 {
        2 * i64::from(self.last) - i64::from(self.earlier)
    }

    fn end_period(&mut self) {
        *self = Self { present: 0, last: self.present, earlier: self.last };
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Viewings {
    titles: Map<TitleId, Counts>,
    total: Counts,
}

impl Viewings {
    pub fn count(&mut self, title: TitleId) {
        self.total.present = self.total.present.saturating_add(1);
        if self.titles.len() < MAX_TITLES || self.titles.contains_key(&title) {
            let counts = self.titles.entry(title).or_default();
            counts.present = counts.present.saturating_add(1);
        }
    }

    pub fn of(&self, title: TitleId) -> Counts {
        self.titles.get(&title).copied().unwrap_or_default()
    }

    pub fn end_period(&mut self) {
        self.total.end_period();
        self.titles.values_mut().for_each(Counts::end_period);
        self.titles.retain(|_, counts| *counts != Counts::default());
    }

    /// Whether the title's share of all viewings is higher than in the previous period. Shares are
    /// compared because the count of an unfinished period cannot be compared with that of a whole
    /// one.
    fn is_rising(&self, title: TitleId) -> bool {
        let (own, all) = (self.of(title), self.total);
        u64::from(own.present) * u64::from(all.last.max(1))
            > u64::from(own.last) * u64::from(all.present)
    }
}

/// Decides which titles fit in a given amount of space. It holds only their ids and sizes. Each
/// method that frees space returns the titles that it evicted.
#[derive(Default)]
pub struct PfpCache {
    capacity_bytes: u64,
    used_bytes: u64,
    /// The size of each title, and its score when it was last offered or a period ended.
    held: Map<TitleId, (u64, u32)>,
    order: BTreeSet<(u32, TitleId)>,
}

impl PfpCache {
    pub fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, ..Self::default() }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn title_count(&self) -> usize {
        self.held.len()
    }

    pub fn holds(&self, title: TitleId) -> bool {
        self.held.contains_key(&title)
    }

    pub fn remove(&mut self, title: TitleId) -> bool {
        let Some((bytes, score)) = self.held.remove(&title) else { return false };
        self.used_bytes -= bytes;
        self.order.remove(&(score, title))
    }

    fn insert(&mut self, title: TitleId, bytes: u64, viewings: &Viewings) {
        let score = viewings.of(title).score();
        self.held.insert(title, (bytes, score));
        self.order.insert((score, title));
        self.used_bytes += bytes;
    }

    pub fn set_capacity(&mut self, capacity_bytes: u64) -> Vec<TitleId> {
        self.capacity_bytes = capacity_bytes;
        let mut evicted = Vec::new();
        while let Some(&(_, title)) =
            self.order.first().filter(|_| self.used_bytes > capacity_bytes)
        {
            self.remove(title);
            evicted.push(title);
        }
        evicted
    }

    /// Tries to admit a title. Call it after each viewing, and when a title's size has changed. Any
    /// title may take free space, or the space of a title that has had no viewing for two periods.
    pub fn offer(&mut self, title: TitleId, bytes: u64, viewings: &Viewings) -> Vec<TitleId> {
        let (was_held, counts) = (self.remove(title), viewings.of(title));
        let may_displace = was_held || counts.present > THRESHOLD && viewings.is_rising(title);
        // Any viewed title may displace one with a score of zero. Otherwise a title that nobody
        // views would keep out one whose viewings are steady.
        let min_protected_score = if may_displace { counts.score() } else { counts.score().min(1) };
        let lower = self.order.range(..(min_protected_score, TitleId(0))).take(MAX_VICTIMS);
        let falling = lower.clone().filter(|&&(_, id)| !viewings.is_rising(id));
        let rising = lower
            .filter(|&&(score, id)| viewings.is_rising(id) && score + THRESHOLD < counts.score());
        match self.victims(bytes, falling.chain(rising).map(|&(_, id)| id)) {
            Some(victims) => {
                victims.iter().for_each(|&victim| _ = self.remove(victim));
                self.insert(title, bytes, viewings);
                victims
            }
            None => Vec::from_iter(was_held.then_some(title)),
        }
    }

    /// Call it when a period has ended. `others` are candidate titles with their sizes. Those that
    /// are rising replace titles with a lower forecast.
    pub fn swap(
        &mut self,
        others: impl Iterator<Item = (TitleId, u64)>,
        viewings: &Viewings,
    ) -> Vec<TitleId> {
        self.held.iter_mut().for_each(|(&id, (_, score))| *score = viewings.of(id).score());
        self.order = self.held.iter().map(|(&id, &(_, score))| (score, id)).collect();
        let forecast = |title| viewings.of(title).forecast();
        let mut outgoing = BTreeSet::from_iter(self.held.keys().map(|&id| (forecast(id), id)));
        let is_rising =
            |counts: Counts| counts.last > counts.earlier && counts.forecast() > THRESHOLD.into();
        let mut incoming =
            Vec::from_iter(others.filter(|&(id, _)| !self.holds(id) && is_rising(viewings.of(id))));
        incoming.sort_unstable_by_key(|&(id, _)| (-forecast(id), id));
        let mut evicted = Vec::new();
        for (title, bytes) in incoming {
            let lower = outgoing.range(..(forecast(title), TitleId(0))).take(MAX_VICTIMS);
            let Some(victims) = self.victims(bytes, lower.map(|&(_, id)| id)) else { continue };
            for &victim in &victims {
                self.remove(victim);
                outgoing.remove(&(forecast(victim), victim));
            }
            self.insert(title, bytes, viewings);
            evicted.extend(victims);
        }
        evicted
    }

    /// Returns the first candidates whose eviction would leave space for `bytes`, or `None` if
    /// evicting all of them would not.
    fn victims(
        &self,
        bytes: u64,
        mut candidates: impl Iterator<Item = TitleId>,
    ) -> Option<Vec<TitleId>> {
        let (mut victims, mut used_bytes) = (Vec::new(), self.used_bytes);
        while used_bytes.saturating_add(bytes) > self.capacity_bytes {
            let victim = candidates.next()?;
            used_bytes -= self.held[&victim].0;
            victims.push(victim);
        }
        Some(victims)
    }
}
