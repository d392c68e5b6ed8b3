//! The holes (free blocks), on segregated free lists: one list for each size class.
//!
//! Small sizes have a class each. Above them every power of two is cut into 32 classes, so the
//! blocks of a class differ by at most 3%. A bitmap of the classes in use finds a good fit in
//! constant time, as in the TLSF allocator.

use epg_cache_arena::Writer;

use super::{Block, map::FreeMap};
use crate::list::List;

const SPLIT_BITS: u32 = 5;
const CLASSES: usize = ((u32::BITS - SPLIT_BITS + 1) << SPLIT_BITS) as usize;
/// The most blocks of one class that a search examines.
const MAX_PROBES: usize = 4;

fn class_of(words: u32) -> usize {
    let shift = words.ilog2().saturating_sub(SPLIT_BITS);
    ((shift << SPLIT_BITS) + (words >> shift)) as usize
}

pub struct Holes {
    lists: Box<[List; CLASSES]>,
    in_use: [u64; CLASSES.div_ceil(64)],
    count: u32,
    words: u32,
    pub map: FreeMap,
}

impl Holes {
    pub fn new(map: FreeMap) -> Self {
        Self {
            lists: Box::new([List::default(); CLASSES]),
            in_use: [0; _],
            count: 0,
            words: 0,
            map,
        }
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn words(&self) -> u32 {
        self.words
    }

    pub fn insert(&mut self, writer: &mut Writer, hole: Block) {
        let class = class_of(hole.words);
        self.lists[class].push_first(writer, hole.at);
        self.in_use[class / 64] |= 1 << (class % 64);
        self.count += 1;
        self.words += hole.words;
        self.map.note(hole, 1);
    }

    pub fn remove(&mut self, writer: &mut Writer, hole: Block) {
        let class = class_of(hole.words);
        self.lists[class].remove(writer, hole.at);
        if self.lists[class].first().is_none() {
            self.in_use[class / 64] &= !(1 << (class % 64));
        }
        self.count -= 1;
        self.words -= hole.words;
        self.map.note(hole, -1);
    }

    /// Finds a hole of at least `words`, and prefers one that is only a little larger.
    pub fn find_fit(&self, writer: &Writer, words: u32) -> Option<Block> {
        let class = class_of(words);
        let in_class = self.first_few_in(writer, class).find(|hole| hole.words >= words);
        in_class.or_else(|| self.first_few_in(writer, self.first_in_use_from(class + 1)?).next())
    }

    /// The largest hole, to within the width of a class.
    pub fn largest(&self, writer: &Writer) -> Option<Block> {
        let index = self.in_use.iter().rposition(|&bits| bits != 0)?;
        let class = index * 64 + self.in_use[index].ilog2() as usize;
        self.first_few_in(writer, class).max_by_key(|hole| hole.words)
    }

    fn first_few_in<'a>(
        &self,
        writer: &'a Writer,
        class: usize,
    ) -> impl Iterator<Item = Block> + 'a {
        self.lists[class].iter(writer).take(MAX_PROBES).map(|at| Block::load(writer, at))
    }

    fn first_in_use_from(&self, class: usize) -> Option<usize> {
        (class / 64..self.in_use.len()).find_map(|index| {
            let below = if index == class / 64 { class % 64 } else { 0 };
            let bits = self.in_use[index] >> below << below;
            (bits != 0).then(|| index * 64 + bits.trailing_zeros() as usize)
        })
    }

    /// Checks the lists, and returns the holes in the order of the arena.
    #[cfg(test)]
    pub fn validate(&self, writer: &Writer) -> Vec<Block> {
        let mut holes = Vec::new();
        for (class, list) in self.lists.iter().enumerate() {
            assert_eq!(self.in_use[class / 64] >> (class % 64) & 1 == 1, list.first().is_some());
            for at in list.validate(writer) {
                holes.push(Block::load(writer, at));
                assert_eq!(class_of(Block::load(writer, at).words), class);
            }
        }
        assert_eq!(holes.len(), self.count as usize);
        assert_eq!(holes.iter().map(|hole| hole.words).sum::<u32>(), self.words);
        self.map.validate(&holes);
        holes.sort_by_key(|hole| hole.at);
        holes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_ascend_with_size_and_cover_every_size() {
        assert!((1..100_000).all(|words| class_of(words + 1) - class_of(words) <= 1));
        assert_eq!(class_of(63), 63);
        assert_eq!(class_of(u32::MAX), CLASSES - 1);
    }
}
