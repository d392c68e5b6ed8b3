//! Makes room for a put.
//!
//! Victims are evicted until enough is free. If that space is scattered, a hole is pinned as a
//! *window* and grown: the entry in its way moves to another hole, or else slides to the window's
//! start, until the window meets the next hole.
//!
//! In a wholly full arena that could mean sliding nearly all of it for each put. So once sliding
//! has cost a few times the put, more victims go instead, but only until a sixty-fourth of the arena
//! is free. Later puts use that space, so in the long run a byte is evicted for each byte put.

use epg_cache_arena::Clock;

use super::{
    Store,
    heap::{Block, State},
};
use crate::SLICE_WORDS;

/// Nothing moves until this share of the arena, or a slice, is spare.
/// Entries that came in a row go in a row and leave one hole, but a single move for the sake of a
/// sliver would start to scatter them.
const RESERVE_DIVISOR: u32 = 1024;
/// The share of the arena that may be kept free to save moves.
pub const SLACK_DIVISOR: u32 = 64;
/// Sliding may cost this many times the put before an eviction into the slack is preferred...
const CHEAP_SLIDING: u64 = 2;
/// ...and this many times the put before the window is given up for another.
const DEAR_SLIDING: u64 = 64;
/// How many blocks at the arena's start are tried as the seed of a window.
const SEED_TRIES: usize = 1024;
/// What a step costs apart from its copy, in words that could be copied in the same time.
pub const STEP_WORDS: u64 = 256;

/// The search for one block. It can be paused between steps, and other puts may run meanwhile.
pub struct SpaceReclaimer {
    need: u32,
    window: Option<Block>,
    slid_words: u64,
    has_met_the_end: bool,
}

pub enum Progress {
    /// A pinned block of the size that was asked for.
    Cleared(Block),
    /// The budget is spent.
    Paused,
    /// It does not fit even with every entry gone.
    Impossible,
}

impl SpaceReclaimer {
    pub fn new(need: u32) -> Self {
        Self { need, window: None, slid_words: 0, has_met_the_end: false }
    }

    /// Works until it is done, or has done about as much as copying `budget_words`.
    pub fn advance(&mut self, store: &mut Store<impl Clock>, budget_words: u64) -> Progress {
        let mut spent_words = 0;
        while spent_words < budget_words {
            if let Some(block) = self.take(store) {
                return Progress::Cleared(block);
            }
            let Some(moved_words) = self.step(store) else {
                self.release(store);
                return store
                    .heap
                    .allocate(self.need)
                    .map_or(Progress::Impossible, Progress::Cleared);
            };
            spent_words += STEP_WORDS + u64::from(moved_words);
        }
        Progress::Paused
    }

    /// Gives back the space gathered so far.
    pub fn release(&mut self, store: &mut Store<impl Clock>) {
        if let Some(window) = self.window.take() {
            store.heap.free(window);
        }
    }

    fn take(&mut self, store: &mut Store<impl Clock>) -> Option<Block> {
        self.window = self.window.map(|window| store.heap.widen(window));
        if let Some(window) = self.window.take_if(|window| window.words >= self.need) {
            return Some(store.heap.trim(window, self.need));
        }
        let block = store.heap.allocate(self.need)?;
        self.release(store);
        Some(block)
    }

    /// Returns the words that it moved, or `None` if a victim had to go and there was none.
    fn step(&mut self, store: &mut Store<impl Clock>) -> Option<u32> {
        let free_words = store.heap.free_words() + self.window.map_or(0, |window| window.words);
        let reserve = (store.heap.words() / RESERVE_DIVISOR).min(SLICE_WORDS as u32);
        let Some(spare_words) = free_words.checked_sub(self.need).filter(|&it| it >= reserve)
        else {
            return store.evict().then_some(0);
        };
        let Some(window) = self.window else {
            self.window = self.seed(store).map(|hole| store.heap.claim(hole));
            return Some(0);
        };
        let obstacle = store.heap.block(window.end());
        if obstacle.at == store.heap.end() && !self.has_met_the_end {
            self.has_met_the_end = true;
            self.release(store);
            return Some(0);
        }
        // A move cannot be paused, so a much larger entry stays where it is.
        let largest_move = SLICE_WORDS.max(2 * u64::from(self.need));
        if obstacle.state == State::Used && u64::from(obstacle.words) <= largest_move {
            let has_slack = spare_words >= store.heap.words() / SLACK_DIVISOR;
            if store.move_to_hole(obstacle).is_some() {
                return Some(obstacle.words);
            }
            let allowance = if has_slack { DEAR_SLIDING } else { CHEAP_SLIDING };
            if self.slid_words + u64::from(obstacle.words) <= allowance * u64::from(self.need) {
                self.slid_words += u64::from(obstacle.words);
                self.window = Some(store.slide(window));
                return Some(obstacle.words);
            }
            if !has_slack {
                return store.evict().then_some(0);
            }
        }
        // Every new try costs a victim, so the search ends however the arena is laid out.
        self.slid_words = 0;
        self.has_met_the_end = obstacle.at == store.heap.end();
        self.window = self.seed(store).map(|hole| store.heap.claim(hole));
        store.heap.free(window);
        store.evict().then_some(0)
    }

    /// The hole to grow: the largest, unless the arena ends too soon after it.
    fn seed(&self, store: &mut Store<impl Clock>) -> Option<Block> {
        let largest = store.heap.largest_hole()?;
        if largest.at.plus(self.need) <= store.heap.end() && !self.has_met_the_end {
            return Some(largest);
        }
        let mut block = store.heap.block(store.heap.start());
        for _ in 0..SEED_TRIES {
            let hole = match block.state {
                State::Free => Some(block),
                State::Used => store.move_to_hole(block),
                State::Pinned => None,
            };
            if hole.is_some() || block.end() == store.heap.end() {
                return hole.or(Some(largest));
            }
            block = store.heap.block(block.end());
        }
        Some(largest)
    }
}
