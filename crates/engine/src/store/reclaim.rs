//! Makes room for a put, which needs one contiguous block.
//!
//! Entries differ in size, and the policy's victims lie all over the arena. So evicting enough
//! bytes often leaves many small holes (free blocks), none of which fits the new entry. Evicting
//! until one fits would throw away too much, so entries are moved instead:
//!
//! 1. Evict until the free space is enough in total. Stop as soon as any hole fits.
//! 2. Pin the largest hole, so that no other put takes it. This is the *window*.
//! 3. Grow the window by clearing away the entry that follows it. That entry moves to another hole
//!    if one fits. Otherwise it *slides* to the window's start, which shifts the window towards the
//!    next hole. The window absorbs every hole that it touches.
//!
//! ```text
//! before a slide   | window | entry | hole |
//! after it         | entry | window        |
//! ```
//!
//! In a completely full arena, each put might have to slide nearly every entry. So once sliding has
//! copied a few times the put's size, more entries are evicted instead, but only until 1/64 of the
//! arena is free. Later puts use that space, so in the long run one byte is evicted for each byte
//! that is put.

use epg_cache_arena::Clock;

use super::{
    Store,
    heap::{Block, State},
};
use crate::SLICE_WORDS;

/// The reserve is the arena's size divided by this, but at most a slice. No entry is moved until
/// the free space exceeds the put's size by the reserve. Entries that were stored one after another
/// and never read are evicted in the same order, and leave one hole. Moving one of them to gain a
/// few bytes would start to scatter them.
const RESERVE_DIVISOR: u32 = 1024;
/// The slack is the arena's size divided by this. That much may be kept free to avoid moves.
pub const SLACK_DIVISOR: u32 = 64;
/// Once sliding has copied this many times the put's size, entries are evicted instead, until the
/// slack is free.
const SLIDE_FACTOR: u64 = 2;
/// With the slack free, sliding may copy this many times the put's size. After that the window is
/// given up for another.
const SLIDE_FACTOR_WITH_SLACK: u64 = 64;
/// How many blocks at the arena's start are tried as the start of a window.
const MAX_START_BLOCKS: usize = 1024;
/// The fixed cost of a step, expressed as the number of words that could be copied in the same
/// time.
pub const STEP_WORDS: u64 = 256;

/// The state of the search for one block. The search can be paused between steps, and other puts
/// may run meanwhile.
pub struct SpaceReclaimer {
    needed_words: u32,
    window: Option<Block>,
    slid_words: u64,
    has_reached_arena_end: bool,
}

pub enum Progress {
    /// A pinned block of the size that was asked for.
    Ready(Block),
    /// The budget is spent.
    Paused,
    /// The block does not fit, even with every entry evicted.
    Impossible,
}

impl SpaceReclaimer {
    pub fn new(needed_words: u32) -> Self {
        Self { needed_words, window: None, slid_words: 0, has_reached_arena_end: false }
    }

    /// Works until it has the block, or has spent about as long as copying `budget_words` takes.
    pub fn advance(&mut self, store: &mut Store<impl Clock>, budget_words: u64) -> Progress {
        let mut spent_words = 0;
        while spent_words < budget_words {
            if let Some(block) = self.try_allocate(store) {
                return Progress::Ready(block);
            }
            let Some(moved_words) = self.step(store) else {
                self.release(store);
                return store
                    .heap
                    .allocate(self.needed_words)
                    .map_or(Progress::Impossible, Progress::Ready);
            };
            spent_words += STEP_WORDS + u64::from(moved_words);
        }
        Progress::Paused
    }

    /// Frees the window.
    pub fn release(&mut self, store: &mut Store<impl Clock>) {
        if let Some(window) = self.window.take() {
            store.heap.free(window);
        }
    }

    /// Returns a pinned block of the needed size, if the window or any hole is large enough.
    fn try_allocate(&mut self, store: &mut Store<impl Clock>) -> Option<Block> {
        self.window = self.window.map(|window| store.heap.widen(window));
        if let Some(window) = self.window.take_if(|window| window.words >= self.needed_words) {
            return Some(store.heap.trim(window, self.needed_words));
        }
        let block = store.heap.allocate(self.needed_words)?;
        self.release(store);
        Some(block)
    }

    /// Evicts an entry, moves one, or changes the window. Returns the number of words moved, or
    /// `None` if an entry had to be evicted and there was none.
    fn step(&mut self, store: &mut Store<impl Clock>) -> Option<u32> {
        let free_words = store.heap.free_words() + self.window.map_or(0, |window| window.words);
        let reserve = (store.heap.words() / RESERVE_DIVISOR).min(SLICE_WORDS as u32);
        let Some(surplus_words) =
            free_words.checked_sub(self.needed_words).filter(|&surplus| surplus >= reserve)
        else {
            return store.evict().then_some(0);
        };
        let Some(window) = self.window else {
            self.window = self.choose_window(store).map(|hole| store.heap.claim(hole));
            return Some(0);
        };
        let obstacle = store.heap.block(window.end());
        if obstacle.at == store.heap.end() && !self.has_reached_arena_end {
            self.has_reached_arena_end = true;
            self.release(store);
            return Some(0);
        }
        // A move cannot be paused, so a much larger entry stays where it is.
        let largest_move = SLICE_WORDS.max(2 * u64::from(self.needed_words));
        if obstacle.state == State::Used && u64::from(obstacle.words) <= largest_move {
            let has_slack = surplus_words >= store.heap.words() / SLACK_DIVISOR;
            if store.move_to_hole(obstacle).is_some() {
                return Some(obstacle.words);
            }
            let allowance = if has_slack { SLIDE_FACTOR_WITH_SLACK } else { SLIDE_FACTOR };
            if self.slid_words + u64::from(obstacle.words)
                <= allowance * u64::from(self.needed_words)
            {
                self.slid_words += u64::from(obstacle.words);
                self.window = Some(store.slide(window));
                return Some(obstacle.words);
            }
            if !has_slack {
                return store.evict().then_some(0);
            }
        }
        // Give up this window and start another. Each restart evicts an entry, so the search ends
        // however the arena is laid out.
        self.slid_words = 0;
        self.has_reached_arena_end = obstacle.at == store.heap.end();
        self.window = self.choose_window(store).map(|hole| store.heap.claim(hole));
        store.heap.free(window);
        store.evict().then_some(0)
    }

    /// Chooses the hole that becomes the window. That is the largest hole, unless the arena ends
    /// too soon after it: then a hole is found or made near the arena's start.
    fn choose_window(&self, store: &mut Store<impl Clock>) -> Option<Block> {
        let largest = store.heap.largest_hole()?;
        if largest.at.plus(self.needed_words) <= store.heap.end() && !self.has_reached_arena_end {
            return Some(largest);
        }
        let mut block = store.heap.block(store.heap.start());
        for _ in 0..MAX_START_BLOCKS {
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
