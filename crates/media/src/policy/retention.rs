//! The measured chance that a viewer gets from one position to another, over all titles.
//!
//! For each band of positions it counts the seconds watched there and the viewers who left there.
//! So those who start in the middle, or reach a title's end, count only for what they saw.

use super::Seconds;

/// Band `n` starts at `n` squared seconds: most leave early, so the early bands are narrow.
const BANDS: usize = 128;
/// Every band starts as if this much had been watched there, and viewers left once an hour.
const PRIOR_WATCHED: Seconds = 600.0;
const PRIOR_STAY: Seconds = 3600.0;
const HALF_LIFE: Seconds = 6.0 * 3600.0;

pub struct Reach {
    watched: [Seconds; BANDS],
    left: [f64; BANDS],
    /// The share of viewers who get to the start of each band.
    shares: [f64; BANDS + 1],
}

fn band(position: Seconds) -> f64 {
    position.sqrt().min(BANDS as f64 - 0.001)
}

impl Reach {
    pub fn new() -> Self {
        let mut reach = Self { watched: [0.0; _], left: [0.0; _], shares: [1.0; _] };
        reach.review(0.0);
        reach
    }

    pub fn note_watched(&mut self, from: Seconds, to: Seconds) {
        for index in band(from) as usize..=band(to) as usize {
            let [start, end] = [index, index + 1].map(|it| (it * it) as f64);
            self.watched[index] += (to.min(end) - from.max(start)).max(0.0);
        }
    }

    pub fn note_leaving(&mut self, position: Seconds) {
        self.left[band(position) as usize] += 1.0;
    }

    /// Brings the shares up to date with the counts, and lets those fade for the time that has passed.
    pub fn review(&mut self, passed: Seconds) {
        let kept = (-passed / HALF_LIFE).exp2();
        for index in 0..BANDS {
            let rate = (self.left[index] + PRIOR_WATCHED / PRIOR_STAY)
                / (self.watched[index] + PRIOR_WATCHED);
            let stay = (-rate * (2 * index + 1) as f64).exp();
            self.shares[index + 1] = (self.shares[index] * stay).max(f64::MIN_POSITIVE);
            self.left[index] *= kept;
            self.watched[index] *= kept;
        }
    }

    /// The share of those who start at the beginning that gets here.
    pub fn share(&self, position: Seconds) -> f64 {
        let band = band(position);
        let (index, part) = (band as usize, band - f64::from(band as u32));
        self.shares[index] * (1.0 - part) + self.shares[index + 1] * part
    }
}
