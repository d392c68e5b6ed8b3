//! A block's header, which is one tag word. These are boundary tags, as in many allocators.
//!
//! ```text
//! tag word   | policy bits: 29 | the block before is free: 1 | state: 2 | size in words: 32 |
//! ```
//!
//! A free block repeats its size in its last word, so that the block after it can find its start.

use epg_cache_arena::{BLOCK_TAG_WORD, Offset, Writer};

use crate::eviction::POLICY_BITS;

/// A free block needs room for its tag, its links, and the copy of its size.
pub const MIN_FREE_WORDS: u32 = 3;

const STATE_SHIFT: u32 = 32;
const FOLLOWS_FREE: u64 = 1 << 34;
const POLICY_BITS_SHIFT: u32 = u64::BITS - POLICY_BITS;

pub(super) fn policy_bits(writer: &Writer, at: Offset) -> u32 {
    (writer.load(at.plus(BLOCK_TAG_WORD)) >> POLICY_BITS_SHIFT) as u32
}

/// Sets the policy's bits in a block's tag. [`Block::store`] and [`Block::store_tag`] clear them.
pub(super) fn set_policy_bits(writer: &mut Writer, at: Offset, policy_bits: u32) {
    let tag = at.plus(BLOCK_TAG_WORD);
    let kept = writer.load(tag) << POLICY_BITS >> POLICY_BITS;
    writer.store(tag, u64::from(policy_bits) << POLICY_BITS_SHIFT | kept);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Free = 0,
    /// Holds a linked entry, which may be moved or evicted.
    Used = 1,
    /// The block is reserved for a put or a move. It holds no published entry, and is never moved.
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

    /// Writes the tag, and records in the next block's tag whether this block is free. When a block
    /// is split, store the lower part first.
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
