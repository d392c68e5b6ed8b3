//! Logs warnings, such as clients' mistakes, with a rate limit. Most clients hide errors or never
//! read them, so the operator must be told too. Within `REPEAT_INTERVAL`, each warning is logged
//! once, and at most `MAX_RECENT` different ones are logged.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const REPEAT_INTERVAL: Duration = Duration::from_secs(10);
const MAX_RECENT: usize = 16;

#[derive(Default)]
pub struct Warnings(Mutex<Vec<(String, Instant)>>);

impl Warnings {
    pub fn warn(&self, problem: String) {
        let (now, mut recent) = (Instant::now(), self.0.lock());
        recent.retain(|(_, time)| now.duration_since(*time) < REPEAT_INTERVAL);
        if recent.len() < MAX_RECENT && recent.iter().all(|(logged, _)| *logged != problem) {
            recent.push((problem.clone(), now));
            drop(recent);
            tracing::warn!("{problem}");
        }
    }
}
