//! The periodic pass that gathers scattered free space at the arena's end.
//!
//! A pass may move every entry, so it starts only when that is worth it: a good share of the arena
//! is in scattered holes, and as much has been freed since the last pass.

use epg_cache_arena::Clock;

use super::{Store, heap::State, reclaim::STEP_WORDS};
use crate::SLICE_WORDS;

/// The most words that a pass may have to move for each word that it gathers.
const WORTHWHILE_COST: u64 = 16;

#[derive(Default)]
pub struct Compaction {
    is_under_way: bool,
    freed_words_at_last_start: u64,
}

impl Compaction {
    /// Does one slice, if a pass is due or under way. Returns whether more is left.
    pub fn advance(&mut self, store: &mut Store<impl Clock>) -> bool {
        if !self.is_under_way && self.is_due(store) {
            self.is_under_way = true;
            self.freed_words_at_last_start = store.freed_words();
            store.heap.bookmark = store.heap.start();
        }
        let mut spent_words = 0;
        while self.is_under_way && spent_words < SLICE_WORDS {
            spent_words += STEP_WORDS + u64::from(step(store));
            self.is_under_way = store.heap.bookmark != store.heap.end();
        }
        self.is_under_way
    }

    fn is_due(&self, store: &Store<impl Clock>) -> bool {
        let heap = &store.heap;
        let scattered = heap.free_words() - heap.largest_hole().map_or(0, |hole| hole.words);
        let gain = u64::from(scattered).min(store.freed_words() - self.freed_words_at_last_start);
        gain > 0 && gain * WORTHWHILE_COST >= u64::from(heap.words() - heap.free_words())
    }
}

/// Takes the bookmark past one block, and returns the words moved.
fn step(store: &mut Store<impl Clock>) -> u32 {
    let block = store.heap.block(store.heap.bookmark);
    let next = store.heap.block(block.end());
    // An entry larger than a slice stays: moving it would hold up puts, and its readers.
    if block.state == State::Free
        && next.state == State::Used
        && u64::from(next.words) <= SLICE_WORDS
    {
        let window = store.heap.claim(block);
        let window = store.slide(window);
        store.heap.bookmark = store.heap.free(window).at;
        next.words
    } else {
        store.heap.bookmark = next.at;
        0
    }
}
