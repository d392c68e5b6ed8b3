//! How much of each part of the arena is free, for a picture of it.
//!
//! A hole may span hundreds of cells, so only its two edges are noted: each turns free space on or
//! off from there to the arena's end. A change then takes constant time, and a reading one pass.

use std::ops::Range;

use super::Block;

const MAX_CELLS: usize = 512;

#[derive(Clone, Copy, Default)]
struct Edges {
    /// Starts less ends.
    balance: i64,
    /// What they add to the cell's own free words.
    words: i64,
}

pub struct FreeMap {
    arena: Range<usize>,
    cell_bits: u32,
    /// With one more, for an edge at the arena's very end.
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
            let place = edge.index() - self.arena.start;
            let cell = place >> self.cell_bits;
            self.cells[cell].balance += sign;
            self.cells[cell].words += sign * (((cell + 1) << self.cell_bits) - place) as i64;
        }
    }

    /// For each cell in order, its free words and all its words.
    pub fn cells(&self) -> impl Iterator<Item = (u64, u64)> {
        let (cell_words, mut open) = (1 << self.cell_bits, 0);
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
            let [mut from, to] = [hole.at, hole.end()].map(|it| it.index() - self.arena.start);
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
