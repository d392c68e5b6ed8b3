//! Problems that did not fail a call. Each is logged through `tracing`. The latest are also kept
//! for the wrappers in other languages, whose programs have their own logs.

use std::{
    collections::VecDeque,
    sync::Mutex,
    time::{Duration, Instant},
};

use super::lock;
use crate::{Error, Key};

const MAX_KEPT: usize = 16;
/// While a database is down every load fails, so each function's failures are logged only this often.
const LOADER_FAILURE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Warnings {
    kept: Mutex<VecDeque<String>>,
    /// The page and function ids whose loader failures were logged lately, and when.
    loader_failures: Mutex<Vec<((u32, u32), Instant)>>,
}

impl Warnings {
    pub fn warn(&self, warning: String) {
        tracing::warn!("{warning}");
        let mut kept = lock(&self.kept);
        if !kept.contains(&warning) {
            if kept.len() == MAX_KEPT {
                kept.pop_front();
            }
            kept.push_back(warning);
        }
    }

    pub fn not_cached(&self, key: &Key, error: &Error) {
        // An unavailable daemon is logged once by the supervisor, and not for each key.
        if !matches!(error, Error::Unavailable(_)) {
            self.warn(format!(
                "page {}, func {}: not cached: {error}",
                key.page_id(),
                key.func_id()
            ));
        }
    }

    /// Logs a loader's error that its caller does not get, because a cached value stood in.
    pub fn loader_failed(&self, key: &Key, describe_error: impl FnOnce() -> String) {
        let function @ (page_id, func_id) = (key.page_id(), key.func_id());
        let mut logged = lock(&self.loader_failures);
        logged.retain(|(_, time)| time.elapsed() < LOADER_FAILURE_INTERVAL);
        if logged.len() == MAX_KEPT || logged.iter().any(|(other, _)| *other == function) {
            return;
        }
        logged.push((function, Instant::now()));
        drop(logged);
        self.warn(format!(
            "page {page_id}, func {func_id}: the loader failed, so the previous value is served: {}",
            describe_error()
        ));
    }

    pub fn take(&self) -> Option<String> {
        lock(&self.kept).pop_front()
    }
}
