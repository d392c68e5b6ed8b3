//! The soak test's stand-in for a database. It holds a version for each group of keys, and every
//! value is computed from its key and that version, so any value can be checked.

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
    /// Picks a random row. Low numbers are far more likely than high ones.
    pub fn random() -> Self {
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

pub struct FakeDatabase {
    filler: Vec<u8>,
    committed: [AtomicU64; GROUPS],
    /// For each group, the newest version whose invalidation has returned.
    invalidated: [AtomicU64; GROUPS],
}

impl FakeDatabase {
    pub fn new() -> Self {
        let mut filler = vec![0; 2 * LARGEST_BYTES];
        StdRng::seed_from_u64(1).fill(&mut filler[..]);
        Self {
            filler,
            committed: [const { AtomicU64::new(0) }; _],
            invalidated: [const { AtomicU64::new(0) }; _],
        }
    }

    /// Commits a new version of a group, and calls `invalidate`. Only one thread may call this.
    pub fn change(&self, group: usize, invalidate: impl FnOnce() -> Result<()>) -> Result<()> {
        let version = self.committed[group].fetch_add(1, SeqCst) + 1;
        invalidate()?;
        self.invalidated[group].store(version, SeqCst);
        Ok(())
    }

    /// The oldest version that a read may return if it begins after this call.
    pub fn min_version(&self, row: Row) -> u64 {
        self.invalidated[row.group()].load(SeqCst)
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

    pub fn check(&self, row: Row, min_version: u64, value: &[u8]) -> Result<()> {
        let (head, body) =
            value.split_first_chunk::<HEAD_BYTES>().context("a value was cut short")?;
        let head = u128::from_le_bytes(*head);
        let (index, version) = (head as u64, (head >> u64::BITS) as u64);
        ensure!(
            index == row.0 as u64 && body == self.body(row, version),
            "{row:?} had wrong bytes"
        );
        ensure!(
            version >= min_version,
            "{row:?} had version {version} after {min_version} was announced"
        );
        Ok(())
    }

    fn body(&self, row: Row, version: u64) -> &[u8] {
        let mut random = StdRng::seed_from_u64(version.wrapping_mul(KEYS as u64) ^ row.0 as u64);
        let max_bytes = match random.random_range(0..1000) {
            0 => LARGEST_BYTES,
            1..30 => 400_000,
            _ => 4000,
        };
        &self.filler[random.random_range(0..LARGEST_BYTES)..][..random.random_range(1..max_bytes)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_value_a_torn_value_and_the_value_of_another_key_are_caught() {
        let (database, row) = (FakeDatabase::new(), Row(5));
        let old = database.query(row);
        database
            .change(row.group(), || database.check(row, database.min_version(row), &old))
            .unwrap();
        let (new, min_version) = (database.query(row), database.min_version(row));
        database.check(row, min_version, &new).unwrap();
        let (mut torn, other_rows_value) = (new.clone(), database.query(Row(5 + GROUPS)));
        *torn.last_mut().unwrap() ^= 1;
        for value in [&old[..], &torn, &other_rows_value, &new[..new.len() - 1], b""] {
            assert!(database.check(row, min_version, value).is_err());
        }
    }
}
