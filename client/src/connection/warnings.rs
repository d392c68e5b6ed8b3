//! Problems that did not fail a call. Each is logged through `tracing`. The latest are also kept
//! for the wrappers in other languages, whose programs have their own logs.

use std::{collections::VecDeque, sync::Mutex};

use super::lock;
use crate::{Error, Key};

const MAX_KEPT: usize = 16;

#[derive(Default)]
pub struct Warnings(Mutex<VecDeque<String>>);

impl Warnings {
    pub fn warn(&self, warning: String) {
        tracing::warn!("{warning}");
        let mut kept = lock(&self.0);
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

    pub fn take(&self) -> Option<String> {
        lock(&self.0).pop_front()
    }
}
