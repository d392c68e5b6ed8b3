//! Tells the operator what clients do wrong. Most clients hide errors or never read them, so the
//! operator must hear too, but not of each.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const BETWEEN_REPEATS: Duration = Duration::from_secs(10);
const MAX_RECENT: usize = 16;

#[derive(Default)]
pub struct Warnings(Mutex<Vec<(String, Instant)>>);

impl Warnings {
    pub fn warn(&self, problem: String) {
        let (now, mut recent) = (Instant::now(), self.0.lock());
        recent.retain(|(_, time)| now.duration_since(*time) < BETWEEN_REPEATS);
        if recent.len() < MAX_RECENT && recent.iter().all(|(it, _)| *it != problem) {
            recent.push((problem.clone(), now));
            drop(recent);
            tracing::warn!("{problem}");
        }
    }
}
