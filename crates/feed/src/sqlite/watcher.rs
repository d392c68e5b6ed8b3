//! Polls the files, and invalidates what has changed.
//!
//! File timestamps have a limited resolution, so a second commit just after a first could leave the
//! files' state the same. A state is therefore *stable* only once its timestamps are old enough.
//! Until then, every poll counts as a change. With no hook, a change drops all tables. With one,
//! the hook's tables say what to drop.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;

use super::{
    files::{Files, State},
    hook_reader::{HookReader, Look},
    unreadable,
};
use crate::{
    FeedError,
    changes::{ChangeSink, TableSet},
};

/// How long a writer may keep the hook's tables from being read, before all that it may have
/// changed is dropped.
const WRITER_TIMEOUT: Duration = Duration::from_millis(250);

pub struct Poll {
    pub state: State,
    pub is_stable: bool,
    /// False if a commit may be waiting to be reported by a later poll.
    pub is_complete: bool,
    /// Whether the hook covers every table, so that an unstable state drops nothing.
    pub is_exact: bool,
}

#[derive(Default)]
struct Progress {
    /// The last state whose changes were all reported, or `None` if it was too recent to be stable.
    stable_state: Option<State>,
    hook: Option<HookReader>,
    /// Since when each look at the hook's tables has been disturbed, while there may be something
    /// to report.
    disturbed_since: Option<Instant>,
}

pub struct Watcher {
    pub files: Arc<Files>,
    pub sink: ChangeSink,
    progress: Mutex<Progress>,
}

impl Watcher {
    pub fn new(files: Arc<Files>, sink: ChangeSink) -> Self {
        Self { files, sink, progress: Mutex::default() }
    }

    pub fn has_hook(&self) -> bool {
        self.progress.lock().hook.is_some()
    }

    /// Reports changes through the hook from now on. `start` must read the files' state itself, so
    /// that no poll comes between that and its first look.
    pub fn use_hook(&self, start: impl FnOnce() -> Option<HookReader>) {
        let mut progress = self.progress.lock();
        let Some(hook) = start() else { return };
        *progress = Progress { hook: Some(hook), ..Progress::default() };
        // The reader starts after every commit so far, and some of those may not have been
        // reported.
        self.sink.invalidate(&TableSet::All);
    }

    pub fn poll(&self) -> Result<Poll, FeedError> {
        let mut progress = self.progress.lock();
        let before = SystemTime::now();
        let state = self
            .files
            .state()
            .inspect_err(|_| self.sink.invalidate(&TableSet::All))
            .map_err(unreadable)?;
        let is_unchanged =
            progress.stable_state.as_ref().is_some_and(|old| state.is_unchanged_since(old));
        let is_complete = is_unchanged || self.report_change(&mut progress, &state);
        let is_stable = !state.is_recent(before) && !state.is_recent(SystemTime::now());
        progress.stable_state = (is_stable && is_complete).then(|| state.clone());
        let is_exact =
            progress.hook.as_ref().is_some_and(|hook| hook.coverage.uncovered == TableSet::NONE);
        Ok(Poll { state, is_stable, is_complete, is_exact })
    }

    /// Returns whether all commits so far have been reported.
    fn report_change(&self, progress: &mut Progress, state: &State) -> bool {
        let Some((hook, catalog)) = progress.hook.as_mut().zip(self.sink.catalog()) else {
            self.sink.invalidate(&TableSet::All);
            return true;
        };
        let mut changes = hook.coverage.uncovered.clone();
        let disturbed_since = progress.disturbed_since.take();
        let is_complete = match hook.look(state, &catalog).unwrap_or(Look::Disturbed(TableSet::All))
        {
            Look::Changed(changed) => {
                changes.add(&changed);
                true
            }
            Look::Disturbed(TableSet::Tables(tables)) if tables.is_empty() => true,
            Look::Disturbed(perhaps_changed) => {
                let since =
                    progress.disturbed_since.insert(disturbed_since.unwrap_or_else(Instant::now));
                let has_timed_out = since.elapsed() >= WRITER_TIMEOUT;
                if has_timed_out {
                    changes.add(&perhaps_changed);
                    hook.forget(&perhaps_changed);
                    // The schema is read again, which also reports a file that is damaged.
                    progress.hook.take_if(|_| perhaps_changed == TableSet::All);
                }
                has_timed_out
            }
            Look::CoverageChanged => {
                (progress.hook, changes) = (None, TableSet::All);
                true
            }
        };
        self.sink.invalidate(&changes);
        is_complete
    }
}
