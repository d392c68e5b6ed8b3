//! Audience retention: the measured chance that a viewer gets from one position to another, over
//! all titles.
//!
//! Positions are grouped into bands. For each band, this module counts the seconds watched in it
//! and the viewers who left in it. So a viewer who starts in the middle, or who reaches a title's
//! end, counts only for the part that was watched.

use super::Seconds;

/// Band `n` starts at `n` squared seconds. Most viewers leave early, so the early bands are narrow.
const BANDS: usize = 128;
/// Every band starts as if this much had been watched there, and viewers left once an hour.
const PRIOR_WATCHED: Seconds = 600.0;
const PRIOR_VIEWING_TIME: Seconds = 3600.0;
const HALF_LIFE: Seconds = 6.0 * 3600.0;

pub struct Retention {
    watched: [Seconds; BANDS],
    departures: [f64; BANDS],
    /// The share of viewers who get to the start of each band.
    shares: [f64; BANDS + 1],
}

fn band(position: Seconds) -> f64 {
    position.sqrt().min(BANDS as f64 - 0.001)
}

impl Retention {
    pub fn new() -> Self {
        let mut retention = Self { watched: [0.0; _], departures: [0.0; _], shares: [1.0; _] };
        retention.review(0.0);
        retention
    }

    pub fn record_watched(&mut self, from: Seconds, to: Seconds) {
        for index in band(from) as usize..=band(to) as usize {
            let [start, end] = [index, index + 1].map(|root| (root * root) as f64);
            self.watched[index] += (to.min(end) - from.max(start)).max(0.0);
        }
    }

    pub fn record_departure(&mut self, position: Seconds) {
        self.departures[band(position) as usize] += 1.0;
    }

    /// Recomputes the shares from the counts, and then decays the counts for the time that has
    /// elapsed.
    pub fn review(&mut self, elapsed: Seconds) {
        let decay = (-elapsed / HALF_LIFE).exp2();
        for index in 0..BANDS {
            let rate = (self.departures[index] + PRIOR_WATCHED / PRIOR_VIEWING_TIME)
                / (self.watched[index] + PRIOR_WATCHED);
            let stay = (-rate * (2 * index + 1) as f64).exp();
            self.shares[index + 1] = (self.shares[index] * stay).max(f64::MIN_POSITIVE);
            self.departures[index] *= decay;
            self.watched[index] *= decay;
        }
    }

    /// Of the viewers who start at the beginning, the share who reach this position.
    pub fn share(&self, position: Seconds) -> f64 {
        let band = band(position);
        let (index, part) = (band as usize, band - f64::from(band as u32));
        self.shares[index] * (1.0 - part) + self.shares[index + 1] * part
    }
}
