//! A doubly linked list of blocks, threaded through their links words.
//!
//! ```text
//! links word   | offset of the previous block, or 0: 32 | of the next, or 0: 32 |
//! ```
//!
//! A block is on one list at a time: a list of the eviction policy if the block is used, or the
//! free list of its size class if it is free.

use std::iter;

use epg_cache_arena::{BLOCK_LINKS_WORD, Offset, Writer};

/// Gives access to each block's links word.
pub trait Links {
    fn links(&self, at: Offset) -> u64;
    fn set_links(&mut self, at: Offset, word: u64);
}

impl Links for Writer {
    fn links(&self, at: Offset) -> u64 {
        self.load(at.plus(BLOCK_LINKS_WORD))
    }

    fn set_links(&mut self, at: Offset, word: u64) {
        self.store(at.plus(BLOCK_LINKS_WORD), word);
    }
}

#[derive(Clone, Copy, Default)]
pub struct List {
    first: Option<Offset>,
    last: Option<Offset>,
}

#[derive(Clone, Copy)]
struct Neighbours {
    previous: Option<Offset>,
    next: Option<Offset>,
}

impl Neighbours {
    fn load(blocks: &impl Links, block: Offset) -> Self {
        let word = blocks.links(block);
        Self {
            previous: Offset::from_bits((word >> 32) as u32),
            next: Offset::from_bits(word as u32),
        }
    }

    fn store(self, blocks: &mut impl Links, block: Offset) {
        let [previous, next] = [self.previous, self.next].map(Offset::to_bits).map(u64::from);
        blocks.set_links(block, previous << 32 | next);
    }
}

impl List {
    pub fn first(&self) -> Option<Offset> {
        self.first
    }

    pub fn last(&self) -> Option<Offset> {
        self.last
    }

    pub fn iter<'a, L: Links>(&self, blocks: &'a L) -> impl Iterator<Item = Offset> + use<'a, L> {
        iter::successors(self.first, |&block| Neighbours::load(blocks, block).next)
    }

    pub fn neighbours(blocks: &impl Links, block: Offset) -> [Option<Offset>; 2] {
        let Neighbours { previous, next } = Neighbours::load(blocks, block);
        [previous, next]
    }

    pub fn push_first(&mut self, blocks: &mut impl Links, block: Offset) {
        Neighbours { previous: None, next: self.first }.store(blocks, block);
        self.relink(blocks, block);
    }

    pub fn push_last(&mut self, blocks: &mut impl Links, block: Offset) {
        Neighbours { previous: self.last, next: None }.store(blocks, block);
        self.relink(blocks, block);
    }

    pub fn remove(&mut self, blocks: &mut impl Links, block: Offset) {
        let Neighbours { previous, next } = Neighbours::load(blocks, block);
        self.set_next_of(blocks, previous, next);
        self.set_previous_of(blocks, next, previous);
    }

    /// Makes a block's neighbours point to it. This is needed after the block has been moved
    /// together with its links word.
    pub fn relink(&mut self, blocks: &mut impl Links, block: Offset) {
        let Neighbours { previous, next } = Neighbours::load(blocks, block);
        self.set_next_of(blocks, previous, Some(block));
        self.set_previous_of(blocks, next, Some(block));
    }

    fn set_next_of(
        &mut self,
        blocks: &mut impl Links,
        block: Option<Offset>,
        next: Option<Offset>,
    ) {
        match block {
            Some(block) => {
                Neighbours { next, ..Neighbours::load(blocks, block) }.store(blocks, block)
            }
            None => self.first = next,
        }
    }

    fn set_previous_of(
        &mut self,
        blocks: &mut impl Links,
        block: Option<Offset>,
        previous: Option<Offset>,
    ) {
        match block {
            Some(block) => {
                Neighbours { previous, ..Neighbours::load(blocks, block) }.store(blocks, block)
            }
            None => self.last = previous,
        }
    }

    /// Checks that the two directions agree, and returns the blocks in order.
    #[cfg(test)]
    pub fn validate(&self, blocks: &impl Links) -> Vec<Offset> {
        let mut order = Vec::new();
        for block in self.iter(blocks) {
            assert_eq!(Neighbours::load(blocks, block).previous, order.last().copied());
            order.push(block);
        }
        assert_eq!(self.last, order.last().copied());
        order
    }
}
