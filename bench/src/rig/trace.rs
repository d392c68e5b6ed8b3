//! Traces of requests, and their replay through the engine's policies.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use epg_cache_arena::Function;
use epg_cache_engine::{Object, Policy, Simulation};
use flate2::bufread::MultiGzDecoder;

use super::workload;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const MAX_TEXT_BYTES: u64 = 16 << 30;

pub struct Trace {
    pub name: String,
    /// The key of each request. Keys are numbered in the order of their first appearance.
    pub requests: Vec<u32>,
    /// The size of each key's object, in bytes.
    pub sizes: Vec<u32>,
}

pub struct Replay {
    pub miss_ratio: f64,
    /// The number of objects in the cache at the end.
    pub objects: usize,
}

impl Trace {
    /// Reads rows of `key,size`, with or without a header and gzip. A key keeps its first size.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.file_prefix().unwrap_or_default().to_string_lossy().into();
        let open = || {
            let mut file = BufReader::new(File::open(path)?);
            match file.fill_buf()?.starts_with(GZIP_MAGIC) {
                true => Self::parse(name, MultiGzDecoder::new(file)),
                false => Self::parse(name, file),
            }
        };
        open().with_context(|| format!("cannot read the trace {}", path.display()))
    }

    fn parse(name: String, text: impl Read) -> Result<Self> {
        let mut rows = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .trim(csv::Trim::All)
            .from_reader(text.take(MAX_TEXT_BYTES));
        let (mut numbers, mut requests, mut sizes) = (HashMap::new(), Vec::new(), Vec::new());
        for (index, row) in rows.byte_records().enumerate() {
            let row = row?;
            let size = row.get(1).map(String::from_utf8_lossy).unwrap_or_default();
            if row.as_slice().is_empty() || index == 0 && size.eq_ignore_ascii_case("size") {
                continue;
            }
            let size = size.parse().ok().filter(|_| row.len() == 2).with_context(|| {
                format!("row {} is not `key,size`, with a size in bytes under 4 GiB", index + 1)
            })?;
            requests.push(*numbers.entry(row[0].to_vec()).or_insert_with(|| {
                sizes.push(size);
                sizes.len() as u32 - 1
            }));
        }
        ensure!(rows.get_ref().limit() > 0, "it has over {MAX_TEXT_BYTES} bytes");
        ensure!(!requests.is_empty(), "it has no requests");
        Ok(Self { name, requests, sizes })
    }

    pub fn made_up() -> Self {
        const KEYS: usize = 50_000;
        let requests = workload::zipf(KEYS).take(6 * KEYS).map(|key| key as u32).collect();
        let sizes = (0..KEYS as u32).map(|key| 256 << (key % 5)).collect();
        Self { name: "made-up".into(), requests, sizes }
    }

    /// The cache sizes to try: 2%, 10% and 30% of the total size of the trace's objects.
    pub fn capacities(&self) -> [u64; 3] {
        let footprint: u64 = self.sizes.iter().copied().map(u64::from).sum();
        [2, 10, 30].map(|percent| footprint * percent / 100)
    }

    /// Simulates a cache on this trace. The capacity counts only the objects' own bytes. Every miss
    /// is followed by a put, and all loads have the same cost.
    pub fn replay(&self, policy: Policy, capacity_bytes: u64) -> Replay {
        let (mut cache, mut misses) = (Simulation::unsampled(policy, capacity_bytes), 0u64);
        let function = Function { page_id: 0, func_id: 0 };
        for &key in &self.requests {
            if !cache.read(key) {
                misses += 1;
                cache.put(Object { key, function, bytes: self.sizes[key as usize] }, None, ());
            }
        }
        let objects = (0..self.sizes.len() as u32).filter_map(|key| cache.metadata(key)).count();
        Replay { miss_ratio: misses as f64 / self.requests.len() as f64, objects }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Trace> {
        Trace::parse(String::new(), text.as_bytes())
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        for text in [
            "key,size\na,10\nb,20\na,30\n",
            "a,10\nb,20\na,30",
            "\u{feff}Key,Size\r\n\"a\",10\r\n\r\nb , 20\r\na,30\r\n,\r\n",
        ] {
            let trace = parse(text).unwrap();
            assert_eq!((trace.requests, trace.sizes), (vec![0, 1, 0], vec![10, 20]));
        }
    }

    #[test]
    fn an_error_names_the_row() {
        for (text, expected_error) in [
            ("key,size\n", "no requests"),
            ("a,1\nb\n", "row 2"),
            ("a,1\nb,-1\n", "row 2"),
            ("17,4,1024\n", "row 1"),
        ] {
            assert!(parse(text).err().unwrap().to_string().contains(expected_error), "{text}");
        }
    }

    #[test]
    fn lru_counts_bytes_and_leaves_out_what_is_larger_than_the_cache() {
        // `c` takes the place of `b`, which was used least recently.
        let trace = parse("a,40\nb,60\na,0\nhuge,101\nc,30\na,0\nb,0\nhuge,0").unwrap();
        let Replay { miss_ratio, objects } = trace.replay(Policy::Lru, 100);
        assert_eq!((miss_ratio, objects), (6.0 / 8.0, 2));
    }
}
