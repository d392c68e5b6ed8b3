//! Tracks how much of each part of the arena is free, so that a memory map can be drawn.
//!
//! The arena is divided into equal cells. A hole may span hundreds of them, so only its two edges
//! are recorded, as in a difference array: the start marks everything after it as free, and the end
//! cancels that. An update then takes constant time, and reading the map takes one pass.

use std::ops::Range;

use super::Block;

const MAX_CELLS: usize = 512;

#[derive(Clone, Copy, Default)]
struct Edges {
    /// The number of holes that start in this cell, minus the number that end in it.
    balance: i64,
    /// The free words that those edges add to this cell. It may be negative.
    words: i64,
}

pub struct FreeMap {
    arena: Range<usize>,
    cell_bits: u32,
    /// There is one extra cell, for an edge at the very end of the arena.
    cells: Vec<Edges>,
}

impl FreeMap {
    pub fn new(arena: Range<usize>) -> Self {
        let cell_bits = arena.len().div_ceil(MAX_CELLS).next_power_of_two().ilog2();
        Self { cells: vec![Edges::default(); (arena.len() >> cell_bits) + 1], arena, cell_bits }
    }

    /// `sign` is 1 for a new hole, and -1 for one that is gone.
    pub fn note(&mut self, hole: Block, sign: i64) {
        for (edge, sign) in [(hole.at, sign), (hole.end(), -sign)] {
            let position = edge.index() - self.arena.start;
            let cell = position >> self.cell_bits;
            self.cells[cell].balance += sign;
            self.cells[cell].words += sign * (((cell + 1) << self.cell_bits) - position) as i64;
        }
    }

    /// Returns each cell's free words and total words, in order.
    pub fn cells(&self) -> impl Iterator<Item = (u64, u64)> {
        let cell_words = 1 << self.cell_bits;
        let mut open = 0;
        self.arena.clone().step_by(cell_words).zip(&self.cells).map(move |(start, edges)| {
            let free = open * cell_words as i64 + edges.words;
            open += edges.balance;
            (free as u64, cell_words.min(self.arena.end - start) as u64)
        })
    }

    #[cfg(test)]
    pub fn validate(&self, holes: &[Block]) {
        let mut expected = vec![0; self.cells().count()];
        for hole in holes {
            let [mut from, to] = [hole.at, hole.end()].map(|edge| edge.index() - self.arena.start);
            while from < to {
                let cell = from >> self.cell_bits;
                let next = to.min((cell + 1) << self.cell_bits);
                expected[cell] += (next - from) as u64;
                from = next;
            }
        }
        assert!(self.cells().map(|(free, _)| free).eq(expected));
    }
}
