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

use epg_cache_arena::Stamp;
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

    pub fn of_tag(hash: u64) -> Self {
        Self::with_value(hash & COLUMN_MASK, hash)
    }

    /// In an invalidation, this covers every value of the column.
    pub fn of_column(table: Stamp, hash: u64) -> Self {
        Self(u64::from(table.0) << TABLE_SHIFT | hash & COLUMN_MASK)
    }

    /// The fingerprint of one value in this column.
    pub fn of_value(self, hash: u64) -> Self {
        Self::with_value(self.0, hash)
    }

    /// The value's bits are never all zero, since that stands for any value.
    fn with_value(high_bits: u64, hash: u64) -> Self {
        Self(high_bits | (hash & VALUE_MASK).max(2))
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
