//! The periodic frequency prognosis of Li, Wu and Chen (1999), which chooses titles for the disk.
//!
//! Viewings are counted in periods, and only the last two count, so that old fame holds no room.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Map, TitleId};

/// A title needs more viewings than this in a period before it displaces another.
const THRESHOLD: u32 = 1;
const MAX_TITLES: usize = 500_000;
/// The most titles that are looked at to make room for one within a period.
const MAX_VICTIMS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Counts {
    pub present: u32,
    pub last: u32,
    /// In the period before the last.
    pub earlier: u32,
}

impl Counts {
    fn score(self) -> u32 {
        self.present.saturating_add(self.last)
    }

    /// For the period that has just begun.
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
        self.titles.retain(|_, it| *it != Counts::default());
    }

    /// By its share of the viewings, since a part of a period cannot be set against a whole one.
    fn is_rising(&self, title: TitleId) -> bool {
        let (own, all) = (self.of(title), self.total);
        u64::from(own.present) * u64::from(all.last.max(1))
            > u64::from(own.last) * u64::from(all.present)
    }
}

/// Room for titles. A call that makes room returns the titles that lost theirs.
#[derive(Default)]
pub struct Shelf {
    capacity_bytes: u64,
    used_bytes: u64,
    /// The size of each, and its score when it was last offered.
    held: Map<TitleId, (u64, u32)>,
    order: BTreeSet<(u32, TitleId)>,
}

impl Shelf {
    pub fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, ..Self::default() }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn titles(&self) -> usize {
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
        let mut gone = Vec::new();
        while let Some(&(_, title)) =
            self.order.first().filter(|_| self.used_bytes > capacity_bytes)
        {
            self.remove(title);
            gone.push(title);
        }
        gone
    }

    /// Call it after each viewing, and when a title's size has changed. Any title gets room that is
    /// free, or whose holder has had no viewing for two periods.
    pub fn offer(&mut self, title: TitleId, bytes: u64, viewings: &Viewings) -> Vec<TitleId> {
        let (was_held, counts) = (self.remove(title), viewings.of(title));
        let may_displace = was_held || counts.present > THRESHOLD && viewings.is_rising(title);
        // Or a title that nobody views would outlast one whose viewings are steady.
        let least_kept = if may_displace { counts.score() } else { counts.score().min(1) };
        let lesser = self.order.range(..(least_kept, TitleId(0))).take(MAX_VICTIMS);
        let falling = lesser.clone().filter(|it| !viewings.is_rising(it.1));
        let rising =
            lesser.filter(|it| viewings.is_rising(it.1) && it.0 + THRESHOLD < counts.score());
        match self.victims(bytes, falling.chain(rising).map(|it| it.1)) {
            Some(victims) => {
                victims.iter().for_each(|&it| _ = self.remove(it));
                self.insert(title, bytes, viewings);
                victims
            }
            None => Vec::from_iter(was_held.then_some(title)),
        }
    }

    /// Call it when a period has ended. Of the other titles, with their sizes, those that are rising
    /// take the place of titles with a lower forecast.
    pub fn swap(
        &mut self,
        others: impl Iterator<Item = (TitleId, u64)>,
        viewings: &Viewings,
    ) -> Vec<TitleId> {
        self.held.iter_mut().for_each(|(&id, (_, score))| *score = viewings.of(id).score());
        self.order = self.held.iter().map(|(&id, &(_, score))| (score, id)).collect();
        let forecast = |title| viewings.of(title).forecast();
        let mut outgoing = BTreeSet::from_iter(self.held.keys().map(|&it| (forecast(it), it)));
        let is_rising = |it: Counts| it.last > it.earlier && it.forecast() > THRESHOLD.into();
        let mut incoming =
            Vec::from_iter(others.filter(|&(it, _)| !self.holds(it) && is_rising(viewings.of(it))));
        incoming.sort_unstable_by_key(|&(it, _)| (-forecast(it), it));
        let mut gone = Vec::new();
        for (title, bytes) in incoming {
            let lesser = outgoing.range(..(forecast(title), TitleId(0))).take(MAX_VICTIMS);
            let Some(victims) = self.victims(bytes, lesser.map(|it| it.1)) else { continue };
            for &victim in &victims {
                self.remove(victim);
                outgoing.remove(&(forecast(victim), victim));
            }
            self.insert(title, bytes, viewings);
            gone.extend(victims);
        }
        gone
    }

    /// The first candidates that would leave room for this much; `None` if all of them would not.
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
