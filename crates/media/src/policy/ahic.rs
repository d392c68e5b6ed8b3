//! The adaptive hybrid interval cache of Li, Yang and Xi (2008).
//!
//! The chunks between two successive viewers of a title form an *interval*, and the shortest
//! intervals are kept. The *threshold* is the mean time between the viewers of the hottest titles.
//! The openings of those titles rank equally with an interval of that length, and they share the
//! memory that shorter intervals are expected to leave free.

use super::{Map, Seconds, TitleId, TitleRange, audience::Audience};

const PERIOD: Seconds = 300.0;
/// The weight of the old estimate in exponential smoothing. The latest period's sample has the
/// rest.
const SMOOTHING: f64 = 0.5;

pub struct Ahic {
    hot_titles: usize,
    capacity_bytes: f64,
    period_began: Seconds,
    threshold: Option<Seconds>,
    interval_bytes: Option<f64>,
    /// The share of each hot title that is its opening.
    openings: Map<TitleId, f64>,
}

fn smooth(estimate: &mut Option<f64>, sample: f64) -> f64 {
    *estimate.insert(estimate.map_or(sample, |old| SMOOTHING * old + (1.0 - SMOOTHING) * sample))
}

impl Ahic {
    /// With no hot titles this is plain interval caching.
    pub fn new(hot_titles: usize, capacity_bytes: u64, now: Seconds) -> Self {
        Self {
            hot_titles,
            capacity_bytes: capacity_bytes as f64,
            period_began: now,
            threshold: None,
            interval_bytes: None,
            openings: Map::default(),
        }
    }

    /// If a period has ended, estimates again the threshold and the split of memory between
    /// intervals and openings.
    pub fn review(&mut self, audience: &mut Audience, now: Seconds) {
        let period = now - self.period_began;
        if period < PERIOD {
            return;
        }
        self.period_began = now;
        self.openings.clear();
        let mut hottest = audience.take_counts();
        hottest.sort_unstable_by(|a, b| b.cmp(a));
        hottest.truncate(self.hot_titles);
        if hottest.is_empty() {
            return;
        }
        let gaps = hottest.iter().map(|&(count, _)| period / f64::from(count));
        let threshold = smooth(&mut self.threshold, gaps.sum::<f64>() / hottest.len() as f64);
        let mut short_bytes = 0.0;
        for title_audience in audience.title_audiences() {
            let positions = Vec::from_iter(title_audience.behind(1.0, now).map(|run| run.next));
            let intervals = positions.windows(2).map(|pair| pair[0] - pair[1]);
            let short = intervals.filter(|share| share * title_audience.title.seconds < threshold);
            short_bytes += short.sum::<f64>() * title_audience.title.bytes;
        }
        let spare_bytes = self.capacity_bytes - smooth(&mut self.interval_bytes, short_bytes);
        let each_bytes = spare_bytes / hottest.len() as f64;
        let title_audiences = hottest.iter().filter_map(|&(_, id)| audience.title_audience(id));
        self.openings.extend(title_audiences.map(|title_audience| {
            (title_audience.title.id, each_bytes / title_audience.title.bytes)
        }));
    }

    /// The length of the interval that a chunk is in, or the threshold if the chunk is in a hot
    /// title's opening and that is shorter. Returns `None` if neither applies.
    pub fn interval(
        &self,
        audience: &Audience,
        title: TitleId,
        chunk: TitleRange,
        (read_at, now): (Seconds, Seconds),
    ) -> Option<Seconds> {
        let title_audience = audience.title_audience(title)?;
        let follower = title_audience.behind(chunk.to, now).next();
        let to_follower = follower.map(|run| {
            (chunk.from - run.next).max(0.0) * title_audience.title.seconds / run.pace + now
                - read_at
        });
        let is_opening = self.openings.get(&title).is_some_and(|&end| chunk.to <= end);
        to_follower.into_iter().chain(self.threshold.filter(|_| is_opening)).reduce(f64::min)
    }
}
