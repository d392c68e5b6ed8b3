//! A doubly linked list of blocks, threaded through their links words.
//!
//! ```text
//! links word   | offset of the previous block, or 0: 32 | of the next, or 0: 32 |
//! ```
//!
//! A block is on one list at a time: the eviction order if it is used, a size class if it is free.

use std::iter;

use epg_cache_arena::{BLOCK_LINKS_WORD, Offset, Writer};

#[derive(Clone, Copy, Default)]
pub struct List {
    first: Option<Offset>,
    last: Option<Offset>,
}

#[derive(Clone, Copy)]
struct Links {
    previous: Option<Offset>,
    next: Option<Offset>,
}

impl Links {
    fn load(writer: &Writer, block: Offset) -> Self {
        let word = writer.load(block.plus(BLOCK_LINKS_WORD));
        Self {
            previous: Offset::from_bits((word >> 32) as u32),
            next: Offset::from_bits(word as u32),
        }
    }

    fn store(self, writer: &mut Writer, block: Offset) {
        let [previous, next] = [self.previous, self.next].map(Offset::to_bits).map(u64::from);
        writer.store(block.plus(BLOCK_LINKS_WORD), previous << 32 | next);
    }
}

impl List {
    pub fn first(&self) -> Option<Offset> {
        self.first
    }

    pub fn last(&self) -> Option<Offset> {
        self.last
    }

    pub fn iter<'a>(&self, writer: &'a Writer) -> impl Iterator<Item = Offset> + use<'a> {
        iter::successors(self.first, |&block| Links::load(writer, block).next)
    }

    pub fn neighbours(writer: &Writer, block: Offset) -> [Option<Offset>; 2] {
        let Links { previous, next } = Links::load(writer, block);
        [previous, next]
    }

    pub fn push_first(&mut self, writer: &mut Writer, block: Offset) {
        Links { previous: None, next: self.first }.store(writer, block);
        self.adopt(writer, block);
    }

    pub fn remove(&mut self, writer: &mut Writer, block: Offset) {
        let Links { previous, next } = Links::load(writer, block);
        self.set_next_of(writer, previous, next);
        self.set_previous_of(writer, next, previous);
    }

    /// Points a block's neighbours at it, as is needed after it has moved with its links.
    pub fn adopt(&mut self, writer: &mut Writer, block: Offset) {
        let Links { previous, next } = Links::load(writer, block);
        self.set_next_of(writer, previous, Some(block));
        self.set_previous_of(writer, next, Some(block));
    }

    fn set_next_of(&mut self, writer: &mut Writer, block: Option<Offset>, next: Option<Offset>) {
        match block {
            Some(block) => Links { next, ..Links::load(writer, block) }.store(writer, block),
            None => self.first = next,
        }
    }

    fn set_previous_of(
        &mut self,
        writer: &mut Writer,
        block: Option<Offset>,
        previous: Option<Offset>,
    ) {
        match block {
            Some(block) => Links { previous, ..Links::load(writer, block) }.store(writer, block),
            None => self.last = previous,
        }
    }

    /// Checks that the two directions agree, and returns the blocks in order.
    #[cfg(test)]
    pub fn validate(&self, writer: &Writer) -> Vec<Offset> {
        let mut blocks = Vec::new();
        for block in self.iter(writer) {
            assert_eq!(Links::load(writer, block).previous, blocks.last().copied());
            blocks.push(block);
        }
        assert_eq!(self.last, blocks.last().copied());
        blocks
    }
}
