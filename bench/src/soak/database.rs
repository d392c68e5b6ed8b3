//! The soak's database: a version for each group of keys, from which every value follows.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};
use epg_cache_client::{Entry, Key};
use rand::{RngExt, SeedableRng, rngs::StdRng};

pub const GROUPS: usize = 64;
const KEYS: usize = 8192;
const LARGEST_BYTES: usize = 3500 << 10;
const HEAD_BYTES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Row(usize);

impl Row {
    /// Some far more often than others.
    pub fn any() -> Self {
        Self((rand::random::<f64>().powi(3) * KEYS as f64) as usize)
    }

    pub fn group(self) -> usize {
        self.0 % GROUPS
    }

    pub fn name(self) -> String {
        format!("g{}:{}", self.group(), self.0)
    }

    pub fn key(self) -> Key {
        Key::new(1, self.group() as u32, self.name())
    }
}

pub struct Truth {
    filler: Vec<u8>,
    committed: [AtomicU64; GROUPS],
    /// An invalidation has returned since this version was committed.
    announced: [AtomicU64; GROUPS],
}

impl Truth {
    pub fn new() -> Self {
        let mut filler = vec![0; 2 * LARGEST_BYTES];
        StdRng::seed_from_u64(1).fill(&mut filler[..]);
        Self {
            filler,
            committed: [const { AtomicU64::new(0) }; _],
            announced: [const { AtomicU64::new(0) }; _],
        }
    }

    /// Only one thread may call this.
    pub fn change(&self, group: usize, invalidate: impl FnOnce() -> Result<()>) -> Result<()> {
        let version = self.committed[group].fetch_add(1, SeqCst) + 1;
        invalidate()?;
        self.announced[group].store(version, SeqCst);
        Ok(())
    }

    /// No read that begins after this call may give an older version.
    pub fn floor(&self, row: Row) -> u64 {
        self.announced[row.group()].load(SeqCst)
    }

    pub fn query(&self, row: Row) -> Vec<u8> {
        let version = self.committed[row.group()].load(SeqCst);
        [&(row.0 as u64).to_le_bytes(), &version.to_le_bytes(), self.body(row, version)].concat()
    }

    pub fn entry(&self, row: Row) -> Entry {
        Entry::new(self.query(row))
            .table(format!("t{}", row.group()))
            .tag(format!("g{}", row.group()))
    }

    pub fn check(&self, row: Row, floor: u64, value: &[u8]) -> Result<()> {
        let (head, body) =
            value.split_first_chunk::<HEAD_BYTES>().context("a value was cut short")?;
        let head = u128::from_le_bytes(*head);
        let (index, version) = (head as u64, (head >> u64::BITS) as u64);
        ensure!(
            index == row.0 as u64 && body == self.body(row, version),
            "{row:?} had wrong bytes"
        );
        ensure!(version >= floor, "{row:?} had version {version} after {floor} was announced");
        Ok(())
    }

    fn body(&self, row: Row, version: u64) -> &[u8] {
        let mut random = StdRng::seed_from_u64(version.wrapping_mul(KEYS as u64) ^ row.0 as u64);
        let most = match random.random_range(0..1000) {
            0 => LARGEST_BYTES,
            1..30 => 400_000,
            _ => 4000,
        };
        &self.filler[random.random_range(0..LARGEST_BYTES)..][..random.random_range(1..most)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_old_torn_or_another_keys_is_caught() {
        let (truth, row) = (Truth::new(), Row(5));
        let old = truth.query(row);
        truth.change(row.group(), || truth.check(row, truth.floor(row), &old)).unwrap();
        let (new, floor) = (truth.query(row), truth.floor(row));
        truth.check(row, floor, &new).unwrap();
        let (mut torn, others) = (new.clone(), truth.query(Row(5 + GROUPS)));
        *torn.last_mut().unwrap() ^= 1;
        for value in [&old[..], &torn, &others, &new[..new.len() - 1], b""] {
            assert!(truth.check(row, floor, value).is_err());
        }
    }
}
