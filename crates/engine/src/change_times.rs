//! When the database's latest changes were reported. A grace counts from then, and not from the
//! later moment at which the engine notices that an entry is stale.

use std::{collections::VecDeque, time::Duration};

use epg_cache_arena::{Moment, Tick};

/// Changes that are this close together share the time of the first.
const RESOLUTION: Duration = Duration::from_millis(5);
/// That reaches back for over a minute, and a sweep notices every change well before.
const MAX_TIMES: usize = 16_384;

#[derive(Default)]
pub struct ChangeTimes(VecDeque<(Tick, Moment)>);

impl ChangeTimes {
    pub fn note(&mut self, tick: Tick, time: Moment) {
        if self.0.back().is_none_or(|&(_, last)| time < last || time >= last.after(RESOLUTION)) {
            if self.0.len() == MAX_TIMES {
                self.0.pop_front();
            }
            self.0.push_back((tick, time));
        }
    }

    /// Returns a time no later than that of the change at this tick, if one is still known.
    pub fn of(&self, tick: Tick) -> Option<Moment> {
        let index = self.0.partition_point(|&(noted, _)| noted <= tick).checked_sub(1)?;
        Some(self.0[index].1)
    }
}
