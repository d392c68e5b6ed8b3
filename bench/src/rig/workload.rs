//! The keys and values that every contender gets, and the order in which they are asked for.

use std::{cell::Cell, iter};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use rand_distr::Zipf;

pub const KEYS: usize = 20_000;
/// The keys of a typical web page.
pub const PAGE_KEYS: usize = 9;
/// The usual skew of cache benchmarks, from YCSB.
const ZIPF_EXPONENT: f64 = 0.99;
const REQUESTS: usize = 1 << 20;

pub fn key(index: usize) -> String {
    format!("channel={}&from={}", index % 200, 1_786_924_800 + index / 200 * 3600)
}

/// An endless sequence of indices below `count`, with a Zipf distribution and a fixed seed.
pub fn zipf(count: usize) -> impl Iterator<Item = usize> {
    let ranks = Zipf::new(count as f64, ZIPF_EXPONENT).expect("a count above zero");
    let mut random = StdRng::seed_from_u64(2);
    // Multiply by a prime, so that the hot keys are not neighbours in any contender's memory.
    iter::repeat_with(move || (random.sample(ranks) as usize - 1) * 7919 % count)
}

pub struct Workload {
    pub keys: Vec<String>,
    /// Each value starts and ends with its key's index.
    pub values: Vec<Vec<u8>>,
    value_bytes: usize,
    requests: Vec<u32>,
    next_request: Cell<usize>,
}

impl Workload {
    pub fn new(value_bytes: usize) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let value = |index: u32| {
            let mut filler = vec![0; value_bytes - 2 * size_of::<u32>()];
            random.fill(&mut filler[..]);
            [&index.to_le_bytes(), &filler[..], &index.to_le_bytes()].concat()
        };
        Self {
            keys: (0..KEYS).map(key).collect(),
            values: (0..KEYS as u32).map(value).collect(),
            value_bytes,
            requests: zipf(KEYS).take(REQUESTS).map(|index| index as u32).collect(),
            next_request: Cell::new(0),
        }
    }

    /// Starts the requests again, so that each turn gets the same ones.
    pub fn rewind(&self) {
        self.next_request.set(0);
    }

    /// Puts the same requests in another order.
    pub fn shuffle(&mut self, seed: u64) {
        self.requests.shuffle(&mut StdRng::seed_from_u64(seed));
    }

    /// The index of the key to ask for.
    #[inline]
    pub fn next(&self) -> usize {
        self.requests[self.next_request.replace(self.next_request.get() + 1) % REQUESTS] as usize
    }

    pub fn check(&self, index: usize, value: Option<&[u8]>) -> Result<()> {
        ensure!(value == Some(&self.values[index]), "a miss or the wrong bytes came back");
        Ok(())
    }

    /// Checks only the value's length and both ends. Timed loops use this, because comparing every
    /// byte would cost as much as the hit itself.
    #[inline]
    pub fn check_ends(&self, index: usize, value: &[u8]) -> Result<()> {
        let index_bytes = (index as u32).to_le_bytes();
        ensure!(
            value.len() == self.value_bytes
                && value.starts_with(&index_bytes)
                && value.ends_with(&index_bytes),
            "the wrong bytes came back"
        );
        Ok(())
    }
}
