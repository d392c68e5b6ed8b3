//! The periodic pass that gathers scattered free space at the arena's end.
//!
//! A pass may move every entry, so it starts only when that is worthwhile: the scattered holes add
//! up to at least 1/16 of the used space, and at least as much has been freed since the last pass
//! began.

use epg_cache_arena::Clock;

use super::{Store, heap::State, reclaim::STEP_WORDS};
use crate::SLICE_WORDS;

/// The most words that a pass may have to move for each word that it gathers.
const MAX_MOVED_PER_GAINED: u64 = 16;

#[derive(Default)]
pub struct Compaction {
    is_under_way: bool,
    freed_words_at_last_start: u64,
}

impl<C: Clock> Store<C> {
    /// Does one slice of a pass, if one is due or under way. Returns whether more is left.
    pub(super) fn advance_compaction(&mut self) -> bool {
        if !self.compaction.is_under_way && self.is_compaction_due() {
            self.compaction =
                Compaction { is_under_way: true, freed_words_at_last_start: self.freed_words };
            self.heap.cursor = self.heap.start();
        }
        let mut spent_words = 0;
        while self.compaction.is_under_way && spent_words < SLICE_WORDS {
            spent_words += STEP_WORDS + u64::from(step(self));
            self.compaction.is_under_way = self.heap.cursor != self.heap.end();
        }
        self.compaction.is_under_way
    }

    fn is_compaction_due(&self) -> bool {
        let heap = &self.heap;
        let scattered = heap.free_words() - heap.largest_hole().map_or(0, |hole| hole.words);
        let freed = self.freed_words - self.compaction.freed_words_at_last_start;
        let gain = u64::from(scattered).min(freed);
        gain > 0 && gain * MAX_MOVED_PER_GAINED >= u64::from(heap.words() - heap.free_words())
    }
}

/// Advances the cursor past one block, and returns the number of words moved.
fn step(store: &mut Store<impl Clock>) -> u32 {
    let block = store.heap.block(store.heap.cursor);
    let next = store.heap.block(block.end());
    // An entry larger than a slice is not moved, because that would delay puts and its readers.
    if block.state == State::Free
        && next.state == State::Used
        && u64::from(next.words) <= SLICE_WORDS
    {
        let window = store.heap.claim(block);
        let window = store.slide(window);
        store.heap.cursor = store.heap.free(window).at;
        next.words
    } else {
        store.heap.cursor = next.at;
        0
    }
}
