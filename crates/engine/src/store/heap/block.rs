//! What the heap knows of a block.
//!
//! ```text
//! tag word   | the policy's badge: 29 | the block before is free: 1 | state: 2 | size in words: 32 |
//! ```
//!
//! A free block repeats its size in its last word, so that the block after it can find its start.

use epg_cache_arena::{BLOCK_TAG_WORD, Offset, Writer};

use crate::eviction::BADGE_BITS;

/// A tag, links, and the size again.
pub const MIN_FREE_WORDS: u32 = 3;

const STATE_SHIFT: u32 = 32;
const FOLLOWS_FREE: u64 = 1 << 34;
const BADGE_SHIFT: u32 = u64::BITS - BADGE_BITS;

pub(super) fn badge(writer: &Writer, at: Offset) -> u32 {
    (writer.load(at.plus(BLOCK_TAG_WORD)) >> BADGE_SHIFT) as u32
}

/// Storing the block again wipes it.
pub(super) fn set_badge(writer: &mut Writer, at: Offset, badge: u32) {
    let tag = at.plus(BLOCK_TAG_WORD);
    let kept = writer.load(tag) << BADGE_BITS >> BADGE_BITS;
    writer.store(tag, u64::from(badge) << BADGE_SHIFT | kept);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Free = 0,
    /// Holds a linked entry, which may be moved or evicted.
    Used = 1,
    /// Being cleared or filled: it holds no entry, and stays where it is.
    Pinned = 2,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub at: Offset,
    pub words: u32,
    pub state: State,
}

impl Block {
    pub fn load(writer: &Writer, at: Offset) -> Self {
        let tag = writer.load(at.plus(BLOCK_TAG_WORD));
        let state = match tag >> STATE_SHIFT & 3 {
            0 => State::Free,
            1 => State::Used,
            _ => State::Pinned,
        };
        Self { at, words: tag as u32, state }
    }

    /// Where the next block starts.
    pub fn end(&self) -> Offset {
        self.at.plus(self.words)
    }

    /// The block before this one, if it is free.
    pub(super) fn hole_before(&self, writer: &Writer) -> Option<Self> {
        (writer.load(self.at.plus(BLOCK_TAG_WORD)) & FOLLOWS_FREE != 0)
            .then(|| Self::load(writer, self.at.minus(writer.load(self.at.minus(1)) as u32)))
    }

    /// Writes the tag, and tells the next block. When a block is split, store the lower part first.
    pub(super) fn store(&self, writer: &mut Writer) {
        self.store_tag(writer);
        let next_tag = self.end().plus(BLOCK_TAG_WORD);
        if self.state == State::Free {
            writer.store(self.end().minus(1), self.words.into());
            writer.store(next_tag, writer.load(next_tag) | FOLLOWS_FREE);
        } else {
            writer.store(next_tag, writer.load(next_tag) & !FOLLOWS_FREE);
        }
    }

    pub(super) fn store_tag(&self, writer: &mut Writer) {
        let tag = self.at.plus(BLOCK_TAG_WORD);
        let kept = writer.load(tag) & FOLLOWS_FREE;
        writer.store(tag, kept | (self.state as u64) << STATE_SHIFT | u64::from(self.words));
    }
}
