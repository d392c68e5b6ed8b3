//! The allocator: it divides the arena into blocks, and splits, merges and moves them.
//!
//! Blocks cover the arena without gaps, and a pinned one-word block marks its end. A free block is
//! called a *hole*. Holes are merged at once, so no two are adjacent. Nothing here decides which
//! entry to evict.
//!
//! | module | job |
//! |---|---|
//! | `block` | a block's header: its size, its state and the policy's bits |
//! | `holes` | the free lists |
//! | `map` | how much of each part of the arena is free, for the memory map |

mod block;
mod holes;
mod map;

use epg_cache_arena::{Offset, Segment, Writer};

pub use self::block::{Block, State};
use self::{block::MIN_FREE_WORDS, holes::Holes, map::FreeMap};
use crate::{
    WORD_BYTES,
    eviction::{Entries, EntryInfo},
    list::Links,
};

pub struct Heap {
    writer: Writer,
    holes: Holes,
    start: Offset,
    /// The pinned one-word block that marks the arena's end.
    end: Offset,
    /// The position of the compaction pass. When blocks merge, the heap keeps it at a block's
    /// start.
    pub cursor: Offset,
}

impl Heap {
    pub fn new(mut writer: Writer) -> Self {
        let arena = writer.segment().geometry().arena();
        let (start, end) = (arena.start, arena.end.minus(1));
        Block { at: end, words: 1, state: State::Pinned }.store_tag(&mut writer);
        let holes = Holes::new(FreeMap::new(start.index()..end.index()));
        let mut heap = Self { writer, holes, start, end, cursor: start };
        heap.free(Block { at: start, words: heap.words(), state: State::Pinned });
        heap
    }

    #[inline]
    pub fn segment(&self) -> &Segment {
        self.writer.segment()
    }

    /// Gives access to the index and to the contents of entries. Only the heap may write a block's
    /// tag.
    #[inline]
    pub fn writer(&self) -> &Writer {
        &self.writer
    }

    #[inline]
    pub fn writer_mut(&mut self) -> &mut Writer {
        &mut self.writer
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    pub fn end(&self) -> Offset {
        self.end
    }

    pub fn words(&self) -> u32 {
        (self.end.index() - self.start.index()) as u32
    }

    pub fn free_words(&self) -> u32 {
        self.holes.words()
    }

    pub fn hole_count(&self) -> u32 {
        self.holes.count()
    }

    pub fn free_map(&self) -> &FreeMap {
        &self.holes.map
    }

    pub fn largest_hole(&self) -> Option<Block> {
        self.holes.largest(&self.writer)
    }

    pub fn block(&self, at: Offset) -> Block {
        Block::load(&self.writer, at)
    }

    /// Pins a block of `words`, cut from a hole that fits well.
    pub fn allocate(&mut self, words: u32) -> Option<Block> {
        let hole = self.holes.find_fit(&self.writer, words)?;
        Some(self.cut_from(hole, words))
    }

    /// Pins the first `words` of a hole.
    pub fn cut_from(&mut self, hole: Block, words: u32) -> Block {
        let block = self.claim(hole);
        self.trim(block, words)
    }

    /// Pins a whole hole.
    pub fn claim(&mut self, hole: Block) -> Block {
        self.holes.remove(&mut self.writer, hole);
        self.store(Block { state: State::Pinned, ..hole })
    }

    /// Shrinks a block to `words` and frees the rest, unless the rest is too small to be a hole.
    pub fn trim(&mut self, block: Block, words: u32) -> Block {
        let surplus = block.words - words;
        if surplus < MIN_FREE_WORDS {
            return block;
        }
        let kept = self.store(Block { words, ..block });
        self.free(Block { at: kept.end(), words: surplus, ..block });
        kept
    }

    /// Marks a pinned block as holding an entry.
    pub fn occupy(&mut self, block: Block) {
        Block { state: State::Used, ..block }.store_tag(&mut self.writer);
    }

    /// Frees a block, and returns the hole that it is part of after merging with its neighbours.
    pub fn free(&mut self, block: Block) -> Block {
        let hole = self.merge(block, State::Free);
        self.holes.insert(&mut self.writer, hole);
        hole
    }

    /// Grows a pinned block by the holes on either side of it.
    pub fn widen(&mut self, window: Block) -> Block {
        self.merge(window, State::Pinned)
    }

    /// Moves the entry that follows a pinned block to that block's start. Returns the pinned block
    /// in its new position, after the entry.
    pub fn slide(&mut self, window: Block) -> Block {
        let obstacle = self.block(window.end());
        let words = self.writer.entry(obstacle.at).words();
        self.writer.relocate(obstacle.at, window.at);
        let moved = self.store(Block { at: window.at, words, state: State::Used });
        let words = window.words + obstacle.words - words;
        self.store(Block { at: moved.end(), words, state: State::Pinned })
    }

    fn merge(&mut self, mut block: Block, state: State) -> Block {
        let after = self.block(block.end());
        if after.state == State::Free {
            self.holes.remove(&mut self.writer, after);
            block.words += after.words;
        }
        if let Some(before) = block.hole_before(&self.writer) {
            self.holes.remove(&mut self.writer, before);
            block = Block { words: before.words + block.words, ..before };
        }
        self.store(Block { state, ..block })
    }

    fn store(&mut self, block: Block) -> Block {
        block.store(&mut self.writer);
        if (block.at..block.end()).contains(&self.cursor) {
            self.cursor = block.at;
        }
        block
    }

    /// Checks the tags against each other and the free lists, and returns all blocks in order.
    #[cfg(test)]
    pub fn validate(&self) -> Vec<Block> {
        let mut blocks: Vec<Block> = Vec::new();
        loop {
            let block = self.block(blocks.last().map_or(self.start, Block::end));
            let hole_before =
                blocks.last().copied().filter(|previous| previous.state == State::Free);
            assert_eq!(block.hole_before(&self.writer), hole_before);
            assert!(block.state != State::Free || hole_before.is_none(), "holes touch");
            if block.at == self.end {
                break;
            }
            assert!(block.words >= MIN_FREE_WORDS && block.end() <= self.end);
            blocks.push(block);
        }
        let holes: Vec<_> =
            blocks.iter().copied().filter(|block| block.state == State::Free).collect();
        assert_eq!(self.holes.validate(&self.writer), holes);
        assert!(self.cursor == self.end || blocks.iter().any(|block| block.at == self.cursor));
        blocks
    }
}

impl Links for Heap {
    fn links(&self, at: Offset) -> u64 {
        self.writer.links(at)
    }

    fn set_links(&mut self, at: Offset, word: u64) {
        self.writer.set_links(at, word);
    }
}

impl Entries for Heap {
    fn info(&self, at: Offset) -> EntryInfo {
        let entry = self.writer.entry(at);
        let bytes = u64::from(entry.words()) * WORD_BYTES;
        EntryInfo {
            hash: entry.hash().bits(),
            function: entry.function(),
            bytes,
            charged_bytes: bytes,
        }
    }

    fn policy_bits(&self, at: Offset) -> u32 {
        block::policy_bits(&self.writer, at)
    }

    fn set_policy_bits(&mut self, at: Offset, policy_bits: u32) {
        block::set_policy_bits(&mut self.writer, at, policy_bits);
    }
}
