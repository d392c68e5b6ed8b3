//! The adaptive hybrid interval cache of Li, Yang and Xi (2008).
//!
//! The chunks between two successive viewers of a title form an *interval*, and the shortest
//! intervals are kept. The openings of the hottest titles rank with an interval of the *threshold*,
//! which is the mean time between those titles' viewers. They share the memory that the intervals
//! under the threshold are expected to leave.

use super::{Map, Seconds, Stretch, TitleId, audience::Audience};

const PERIOD: Seconds = 300.0;
/// The weight of the old estimate against a period's own figure.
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

fn smooth(estimate: &mut Option<f64>, figure: f64) -> f64 {
    *estimate.insert(estimate.map_or(figure, |it| SMOOTHING * it + (1.0 - SMOOTHING) * figure))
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

    /// Estimates the threshold and the split again, if a period has ended.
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
        for crowd in audience.crowds() {
            let positions = Vec::from_iter(crowd.behind(1.0, now).map(|it| it.next));
            let intervals = positions.windows(2).map(|pair| pair[0] - pair[1]);
            let short = intervals.filter(|share| share * crowd.title.seconds < threshold);
            short_bytes += short.sum::<f64>() * crowd.title.bytes;
        }
        let left_bytes = self.capacity_bytes - smooth(&mut self.interval_bytes, short_bytes);
        let each_bytes = left_bytes / hottest.len() as f64;
        let crowds = hottest.iter().filter_map(|&(_, id)| audience.crowd(id));
        self.openings.extend(crowds.map(|it| (it.title.id, each_bytes / it.title.bytes)));
    }

    /// The length of the interval that a chunk is in or ranks with, if any.
    pub fn interval(
        &self,
        audience: &Audience,
        title: TitleId,
        chunk: Stretch,
        (read_at, now): (Seconds, Seconds),
    ) -> Option<Seconds> {
        let crowd = audience.crowd(title)?;
        let follower = crowd.behind(chunk.to, now).next();
        let own = follower.map(|it| {
            (chunk.from - it.next).max(0.0) * crowd.title.seconds / it.pace + now - read_at
        });
        let is_opening = self.openings.get(&title).is_some_and(|&end| chunk.to <= end);
        own.into_iter().chain(self.threshold.filter(|_| is_opening)).reduce(f64::min)
    }
}
