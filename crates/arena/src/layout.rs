//! The layout of the main segment. All sizes and offsets are in 8-byte words.
//!
//! ```text
//! | header: 32 | stamps: a tick each | index: a bucket each | arena of blocks ............... |
//!
//! header   0 magic and layout version    1-2 instance id    3 stamps    4 buckets    5 all words
//!          8 alive until                 9 fresh until      10 in fleet until
//!          11 version epoch              16 tick
//! bucket   | version: 27 bits | first entry's size: 4 | busy: 1 | first entry's offset, or 0: 32 |
//! ```
//!
//! Versions are kept in the index, so a payload can never overwrite one. A version can wrap around
//! while a reader is frozen. So the epoch advances whenever any version has gone halfway round, and
//! a reader checks the epoch together with the version.

use std::{num::NonZeroU32, ops::Range};

use crate::{KeyHash, words::WORD_BYTES};

/// Raise this with any change to either segment, the hash or the ticket.
pub const LAYOUT_VERSION: u32 = 7;

/// The largest segment that 32-bit word offsets can address.
pub const MAX_SEGMENT_BYTES: u64 = 32 << 30;

/// The most entries in one bucket, and so the most that a lookup examines, whatever the keys are.
pub const MAX_CHAIN: usize = 32;

/// The index has one bucket for this many bytes. A chain then averages less than one entry of a
/// typical guide's size, or nine entries of the smallest possible size.
const BYTES_PER_BUCKET: usize = 512;

pub(crate) mod header {
    pub const MAGIC: usize = 0;
    pub const INSTANCE: [usize; 2] = [1, 2];
    pub const STAMPS: usize = 3;
    pub const BUCKETS: usize = 4;
    pub const WORDS: usize = 5;
    // The words that change are on separate cache lines from the constant ones. `ALIVE_UNTIL` must
    // stay at this index in every layout version, so that a daemon can retire a segment that
    // another version left behind.
    pub const ALIVE_UNTIL: usize = 8;
    pub const FRESH_UNTIL: usize = 9;
    pub const IN_FLEET_UNTIL: usize = 10;
    pub const VERSION_EPOCH: usize = 11;
    pub const TICK: usize = 16;
    pub const LEN: usize = 32;

    pub const MAGIC_VALUE: u64 =
        (u32::from_be_bytes(*b"EPGC") as u64) << 32 | super::LAYOUT_VERSION as u64;
}

/// Where a block starts, in words from the start of the segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(NonZeroU32);

const _: () = assert!(size_of::<Option<Offset>>() == 4);

impl Offset {
    /// Returns `None` for zero. The header is at offset zero, so no block can be.
    #[inline]
    pub fn from_bits(bits: u32) -> Option<Self> {
        NonZeroU32::new(bits).map(Self)
    }

    #[inline]
    pub fn to_bits(offset: Option<Self>) -> u32 {
        offset.map_or(0, |offset| offset.0.get())
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.get() as usize
    }

    #[must_use]
    #[inline]
    pub fn plus(self, words: u32) -> Self {
        Self(self.0.saturating_add(words))
    }

    /// # Panics
    ///
    /// If the result would be zero or negative.
    #[must_use]
    #[inline]
    pub fn minus(self, words: u32) -> Self {
        self.0.get().checked_sub(words).and_then(Self::from_bits).expect("an offset in the arena")
    }
}

/// The index of a slot that holds the tick of the last invalidation of some scope.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u16);

impl Stamp {
    /// Covers every entry.
    pub const EVERYTHING: Self = Self(0);
    /// Covers every entry that depends on the database.
    pub const DATABASE: Self = Self(1);
    /// The first stamp whose meaning the engine assigns. An entry lists those of these stamps that
    /// cover it.
    pub const FIRST_ASSIGNABLE: Self = Self(2);
}

/// The number of a bucket in the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bucket(pub u32);

/// The contents of a bucket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BucketWord(pub u64);

impl BucketWord {
    const BUSY: u64 = 1 << 32;
    const SIZE_SHIFT: u32 = 33;
    const LARGEST_SIZE: u64 = 15;
    /// Three cache lines.
    const SIZE_STEP_WORDS: u64 = 24;
    const VERSION_SHIFT: u32 = 37;

    #[inline]
    pub fn first(self) -> Option<Offset> {
        Offset::from_bits(self.0 as u32)
    }

    #[inline]
    pub fn is_busy(self) -> bool {
        self.0 & Self::BUSY != 0
    }

    /// How many words of the first entry to prefetch before its exact length has been read. This
    /// covers the whole entry, up to 3 KiB.
    #[inline]
    pub fn prefetch_words(self) -> usize {
        ((self.0 >> Self::SIZE_SHIFT & Self::LARGEST_SIZE) + 1) as usize
            * Self::SIZE_STEP_WORDS as usize
    }

    /// Whether the version is zero or halfway through its range, which is when the epoch must
    /// advance.
    #[inline]
    pub fn starts_epoch(self) -> bool {
        (self.0 << 1) >> (Self::VERSION_SHIFT + 1) == 0
    }

    pub fn next_version(self, first: Option<Offset>, first_words: u32, busy: bool) -> Self {
        let version = ((self.0 >> Self::VERSION_SHIFT) + 1) << Self::VERSION_SHIFT;
        // The extra words allow for an entry that starts on the last word of a cache line.
        let size = ((u64::from(first_words) + 6) / Self::SIZE_STEP_WORDS).min(Self::LARGEST_SIZE);
        let busy = if busy { Self::BUSY } else { 0 };
        Self(version | size << Self::SIZE_SHIFT | busy | u64::from(Offset::to_bits(first)))
    }
}

/// The sizes of a segment's parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub(crate) stamps: u32,
    pub(crate) buckets: u32,
    pub(crate) words: u32,
}

impl Geometry {
    /// Divides a segment of `bytes` into its parts. Returns `None` if that leaves no room for an
    /// arena.
    pub fn new(bytes: usize, stamps: u16) -> Option<Self> {
        let words = u32::try_from(bytes / WORD_BYTES).unwrap_or(u32::MAX);
        let buckets = (words / (BYTES_PER_BUCKET / WORD_BYTES) as u32).max(1);
        Some(Self { stamps: stamps.into(), buckets, words }).filter(Self::is_valid)
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.stamps >= Stamp::FIRST_ASSIGNABLE.0.into()
            && self.buckets > 0
            && self.arena_start() < self.words as usize
    }

    pub fn bytes(&self) -> usize {
        self.words as usize * WORD_BYTES
    }

    pub fn stamps(&self) -> u32 {
        self.stamps
    }

    pub fn buckets(&self) -> u32 {
        self.buckets
    }

    pub fn arena(&self) -> Range<Offset> {
        let offset = |word| Offset::from_bits(word).expect("a sound geometry");
        offset(self.arena_start() as u32)..offset(self.words)
    }

    #[inline]
    pub fn bucket_of(&self, hash: KeyHash) -> Bucket {
        Bucket(((u64::from(hash.0) * u64::from(self.buckets)) >> 32) as u32)
    }

    #[inline]
    pub(crate) fn stamp_words(&self) -> Range<usize> {
        header::LEN..header::LEN + self.stamps as usize
    }

    #[inline]
    pub(crate) fn bucket_word(&self, bucket: Bucket) -> usize {
        self.stamp_words().end + bucket.0 as usize
    }

    fn arena_start(&self) -> usize {
        self.bucket_word(Bucket(self.buckets))
    }
}
