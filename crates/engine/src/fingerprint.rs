//! Fingerprints tell apart the tags and the row values that share a stamp.
//!
//! ```text
//! a tag         | 0: 16             | hash of the name: 47                   | 0 |
//! a row value   | table's stamp: 16 | hash of the column: 15 | of the value: 32 | 0 |
//! a window      | 0 | first minute: 31 | last minute: 31                     | 1 |
//! ```
//!
//! An entry ends with a list of such words. A window applies to the fingerprints after it, and
//! those before the first window have no limit in time. Two fingerprints that collide are
//! invalidated together, which is too much but never too little.
//!
//! The state file stores these words, so their layout and their hash must stay as they are.

use std::iter;

use epg_cache_arena::Stamp;
use siphasher::sip::SipHasher13;
use smallvec::SmallVec;

use crate::Window;

const IS_WINDOW: u64 = 1;
const TABLE_SHIFT: u32 = 48;
const COLUMN_MASK: u64 = 0x7fff << 33;
const VALUE_MASK: u64 = 0xffff_ffff << 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    /// In an invalidation, this covers every entry that lists the stamp.
    pub const ALL: Self = Self(0);

    /// The value's bits are never all zero, since that stands for any value.
    fn with_value(high_bits: u64, hash: u64) -> Self {
        Self(high_bits | (hash & VALUE_MASK).max(2))
    }

    /// The fingerprint that stands for any value in this one's column.
    pub fn column(self) -> Self {
        Self(self.0 & !VALUE_MASK)
    }

    /// The same value or column, in the table with this stamp.
    pub fn in_table(self, table: Stamp) -> Self {
        Self(u64::from(table.0) << TABLE_SHIFT | self.0 & (COLUMN_MASK | VALUE_MASK))
    }

    /// The stamp of the table whose rows this stands for, or `None` for a tag.
    pub fn table(self) -> Option<Stamp> {
        Some(Stamp((self.0 >> TABLE_SHIFT) as u16)).filter(|stamp| stamp.0 != 0)
    }

    /// Whether an invalidation with this fingerprint and window covers an entry with these words.
    /// The entry must list the invalidation's stamp.
    pub fn covers(self, window: Window, entry_words: &[u64]) -> bool {
        let mut overlaps = true;
        self == Self::ALL
            || entry_words.iter().any(|&word| {
                if word & IS_WINDOW != 0 {
                    overlaps = window.overlaps(Window::from_bits(word >> 1));
                    return false;
                }
                overlaps && (self.0 == word || self.0 == word & !VALUE_MASK)
            })
    }
}

/// Makes fingerprints. It has a secret key, so that callers cannot choose names that collide.
#[derive(Debug, Clone, Copy)]
pub struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    pub fn new(key: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(key))
    }

    pub fn key(&self) -> [u8; 16] {
        self.0.key()
    }

    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.0.hash(bytes)
    }

    pub fn tag(&self, name: &str) -> Fingerprint {
        let hash = self.hash(name.as_bytes());
        Fingerprint::with_value(hash & COLUMN_MASK, hash)
    }

    /// In an invalidation, this covers every value of the column.
    pub fn column(&self, table: Stamp, name: &str) -> Fingerprint {
        Fingerprint(self.hash(name.as_bytes()) & COLUMN_MASK).in_table(table)
    }

    pub fn value(&self, column: Fingerprint, value: &str) -> Fingerprint {
        Fingerprint::with_value(column.0, self.hash(value.as_bytes()))
    }

    /// Entries that select a table's rows by time alone list this in place of a value, and every
    /// change to its rows writes it.
    pub fn time_alone(&self, table: Stamp) -> Fingerprint {
        Fingerprint::with_value(self.column(table, "").0, 0)
    }
}

/// Reads an entry's list of words: each tag or value, with its window.
pub fn listed_in(entry_words: &[u64]) -> impl Iterator<Item = (Fingerprint, Window)> {
    let (mut words, mut window) = (entry_words.iter(), Window::ALWAYS);
    iter::from_fn(move || {
        loop {
            match *words.next()? {
                word if word & IS_WINDOW != 0 => window = Window::from_bits(word >> 1),
                word => return Some((Fingerprint(word), window)),
            }
        }
    })
}

/// The words at the end of an entry.
pub type FingerprintWords = SmallVec<[u64; 4]>;

/// Builds an entry's list of words.
pub struct FingerprintList {
    pub words: FingerprintWords,
    window: Window,
}

impl FingerprintList {
    pub fn new() -> Self {
        Self { words: SmallVec::new(), window: Window::ALWAYS }
    }

    pub fn push(&mut self, fingerprint: Fingerprint, window: Window) {
        if window != self.window {
            self.window = window;
            self.words.push(window.to_bits() << 1 | IS_WINDOW);
        }
        self.words.push(fingerprint.0);
    }
}
