//! The results of a batch, in one buffer that is used again.

use std::ops::Range;

use epg_cache_arena::Sink;

/// The results of [`crate::Client::get_batch_into`]. Keep it for the next batch, which then needs
/// no allocation.
#[derive(Debug, Clone, Default)]
pub struct Values {
    bytes: Vec<u8>,
    /// Where each key's value lies in `bytes`, or `None` for a miss.
    ranges: Vec<Option<Range<usize>>>,
}

impl Values {
    pub fn new() -> Self {
        Self::default()
    }

    /// The value of the key with this index, or `None` if that was a miss or there is no such key.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        Some(&self.bytes[self.ranges.get(index)?.clone()?])
    }

    /// One result for each key, in order, with `None` for a miss.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> {
        (0..self.ranges.len()).map(|index| self.get(index))
    }
}

/// Where a batch puts its values. A key that gets none is a miss.
pub(crate) trait BatchValues {
    type Sink<'a>: Sink;

    /// Lets `read` copy the value of the key with this index, and keeps it if `read` returns true.
    fn fill(&mut self, index: usize, read: impl FnOnce(&mut Self::Sink<'_>) -> bool);

    fn set(&mut self, index: usize, value: Vec<u8>);

    /// Makes this hold so many misses.
    fn reset(&mut self, keys: usize);
}

impl BatchValues for Vec<Option<Vec<u8>>> {
    type Sink<'a> = Vec<u8>;

    #[inline]
    fn fill(&mut self, index: usize, read: impl FnOnce(&mut Vec<u8>) -> bool) {
        let mut value = Vec::new();
        self[index] = read(&mut value).then_some(value);
    }

    fn set(&mut self, index: usize, value: Vec<u8>) {
        self[index] = Some(value);
    }

    fn reset(&mut self, keys: usize) {
        *self = vec![None; keys];
    }
}

impl BatchValues for Values {
    type Sink<'a> = Tail<'a>;

    #[inline]
    fn fill(&mut self, index: usize, read: impl FnOnce(&mut Tail<'_>) -> bool) {
        let start = self.bytes.len();
        if read(&mut Tail { bytes: &mut self.bytes, start }) {
            self.ranges[index] = Some(start..self.bytes.len());
        } else {
            self.bytes.truncate(start);
        }
    }

    fn set(&mut self, index: usize, value: Vec<u8>) {
        self.ranges[index] = Some(self.bytes.len()..self.bytes.len() + value.len());
        self.bytes.extend_from_slice(&value);
    }

    #[inline]
    fn reset(&mut self, keys: usize) {
        self.bytes.clear();
        self.ranges.clear();
        self.ranges.resize(keys, None);
    }
}

/// The end of the buffer, after the values that are complete.
pub(crate) struct Tail<'a> {
    bytes: &'a mut Vec<u8>,
    start: usize,
}

impl Sink for Tail<'_> {
    #[inline]
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.bytes.truncate(self.start);
        self.bytes.reserve(bytes);
        self.bytes
    }
}
