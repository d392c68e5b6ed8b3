//! The keys and values that every contender gets, and the order in which they are asked for.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;

const KEYS: usize = 20_000;
/// The usual skew of cache benchmarks, from YCSB.
const ZIPF_EXPONENT: f64 = 0.99;
const REQUESTS: usize = 1 << 20;

pub struct Workload {
    pub keys: Vec<String>,
    /// Each starts and ends with its key's index.
    pub values: Vec<Vec<u8>>,
    /// Indices of keys.
    pub requests: Vec<u32>,
}

impl Workload {
    pub fn new(value_bytes: usize) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let key =
            |index| format!("channel={}&from={}", index % 200, 1_786_924_800 + index / 200 * 3600);
        let value = |index: u32| {
            let mut filler = vec![0; value_bytes - 2 * size_of::<u32>()];
            random.fill(&mut filler[..]);
            [&index.to_le_bytes(), &filler[..], &index.to_le_bytes()].concat()
        };
        let values = (0..KEYS as u32).map(value).collect();
        let ranks = Zipf::new(KEYS as f64, ZIPF_EXPONENT).expect("a sound distribution");
        // A prime stride, so that the hot keys are not neighbours in anybody's memory.
        let request = |_| ((random.sample(ranks) as usize - 1) * 7919 % KEYS) as u32;
        Self {
            keys: (0..KEYS).map(key).collect(),
            values,
            requests: (0..REQUESTS).map(request).collect(),
        }
    }
}
