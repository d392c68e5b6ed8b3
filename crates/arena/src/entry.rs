//! The layout of an entry in a block of the arena.
//!
//! ```text
//! word  0  the block's size, state and policy bits  used by the engine; readers ignore it
//!       1  the block's list links                   used by the engine; readers ignore it
//!       2  | key hash: 32 | next in the bucket's chain: 32 |
//!       3  | page id: 32  | function id: 32 |
//!       4  its tick: it is known to be valid after all invalidations up to that one
//!       5  | options: 4 | fingerprint words: 8 | stamps listed: 8 | params bytes: 15 | value bytes: 29 |
//!       6  the CAS id
//!          expiry, if the options say so
//!          the memcached flags, if the options say so
//!          the stamps that cover it, four to a word
//!          params, padded to a word
//!          value, padded to a word
//!          the fingerprints of its tags and rows    used by the engine; readers ignore them
//!          three more words, if the options say so  used by the engine; readers ignore them
//! ```
//!
//! A reader may be looking at a block that has since been freed and reused. So every length and
//! offset is checked against the segment's bounds. Garbage never causes a panic. It can only give a
//! wrong result, which the reader's version check then discards.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use crate::{
    Expiry, Function, KeyHash, KeyRef, Offset, Stamp, Tick,
    words::{self, AtomicU64, words_for},
};

/// The word of a block in which the engine keeps its size and state.
pub const BLOCK_TAG_WORD: u32 = 0;
/// The word of a block in which the engine keeps its list links.
pub const BLOCK_LINKS_WORD: u32 = 1;
pub(crate) const CHAIN_WORD: usize = 2;
const FUNCTION_WORD: usize = 3;
const TICK_WORD: usize = 4;
const SHAPE_WORD: usize = 5;
const CAS_ID_WORD: usize = 6;
const FIXED_WORDS: usize = 7;
const STAMPS_PER_WORD: usize = 4;
const TRAILER_WORDS: usize = 3;
/// The most words of an entry to prefetch. Beyond this, the hardware prefetcher has detected the
/// copy's pattern.
const PREFETCHED_WORDS: usize = 1024;

/// Words at the end of an entry that the engine may change while the entry is linked.
pub type Trailer = [u64; TRAILER_WORDS];

/// Word 5 of an entry: its options and the lengths of its parts, which determine each part's
/// position.
#[derive(Clone, Copy)]
struct Shape(u64);

impl Shape {
    const VALUE_BYTES: Range<u32> = 0..29;
    const PARAMS_BYTES: Range<u32> = 29..44;
    const STAMP_COUNT: Range<u32> = 44..52;
    const FINGERPRINT_WORDS: Range<u32> = 52..60;
    const EXPIRES: u64 = 1 << 60;
    const IGNORES_DATABASE: u64 = 1 << 61;
    const HAS_FLAGS: u64 = 1 << 62;
    const HAS_TRAILER: u64 = 1 << 63;

    /// Returns a word that has `length` in these bits.
    fn field(bits: Range<u32>, length: usize) -> u64 {
        assert!(length >> bits.len() == 0, "a length within its limit");
        (length as u64) << bits.start
    }

    #[inline]
    fn get(self, bits: Range<u32>) -> usize {
        (self.0 >> bits.start & ((1 << (bits.end - bits.start)) - 1)) as usize
    }

    #[inline]
    fn value_bytes(self) -> usize {
        self.get(Self::VALUE_BYTES)
    }

    #[inline]
    fn params_bytes(self) -> usize {
        self.get(Self::PARAMS_BYTES)
    }

    #[inline]
    fn stamp_count(self) -> usize {
        self.get(Self::STAMP_COUNT)
    }

    #[inline]
    fn has(self, option: u64) -> bool {
        self.0 & option != 0
    }

    #[inline]
    fn flags_word(self) -> usize {
        FIXED_WORDS + usize::from(self.has(Self::EXPIRES))
    }

    #[inline]
    fn stamps(self) -> Range<usize> {
        let start = self.flags_word() + usize::from(self.has(Self::HAS_FLAGS));
        start..start + self.stamp_count().div_ceil(STAMPS_PER_WORD)
    }

    #[inline]
    fn params(self) -> Range<usize> {
        self.stamps().end..self.stamps().end + words_for(self.params_bytes())
    }

    #[inline]
    fn value(self) -> Range<usize> {
        self.params().end..self.params().end + words_for(self.value_bytes())
    }

    #[inline]
    fn fingerprints(self) -> Range<usize> {
        self.value().end..self.value().end + self.get(Self::FINGERPRINT_WORDS)
    }

    #[inline]
    fn trailer(self) -> Range<usize> {
        let start = self.fingerprints().end;
        start..start + TRAILER_WORDS * usize::from(self.has(Self::HAS_TRAILER))
    }
}

/// The fields that decide whether an entry is still valid, apart from its list of stamps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Validity {
    pub tick: Tick,
    pub expiry: Option<Expiry>,
    pub ignores_database: bool,
}

/// Distinguishes a value from every other value that its key has had, as memcached's CAS token
/// does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct CasId(pub u64);

/// The metadata that a memcached client receives with a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ItemMeta {
    pub cas_id: CasId,
    /// Flags chosen by the client. The cache does not interpret them.
    pub flags: u32,
}

/// Everything that is needed to write an entry, except the bytes of its value.
#[derive(Debug, Clone, Copy)]
pub struct NewEntry<'a> {
    pub key: KeyRef<'a>,
    pub validity: Validity,
    pub item_meta: ItemMeta,
    pub stamps: &'a [Stamp],
    /// If there are any, a later stamp means only that the entry may have been invalidated. The
    /// engine then decides by these words, whose format is its own.
    pub fingerprints: &'a [u64],
    pub trailer: Option<Trailer>,
    pub value_bytes: usize,
}

impl NewEntry<'_> {
    /// The size in words of the smallest block that can hold the entry.
    ///
    /// # Panics
    ///
    /// If a length does not fit its field. The limits of a request are all far lower.
    pub fn words(&self) -> u32 {
        self.shape().trailer().end as u32
    }

    fn shape(&self) -> Shape {
        let option = |is_set: bool, option: u64| if is_set { option } else { 0 };
        Shape(
            Shape::field(Shape::VALUE_BYTES, self.value_bytes)
                | Shape::field(Shape::PARAMS_BYTES, self.key.params.len())
                | Shape::field(Shape::STAMP_COUNT, self.stamps.len())
                | Shape::field(Shape::FINGERPRINT_WORDS, self.fingerprints.len())
                | option(self.trailer.is_some(), Shape::HAS_TRAILER)
                | option(self.item_meta.flags != 0, Shape::HAS_FLAGS)
                | option(self.validity.expiry.is_some(), Shape::EXPIRES)
                | option(self.validity.ignores_database, Shape::IGNORES_DATABASE),
        )
    }

    pub(crate) fn write(&self, hash: KeyHash, block: &[AtomicU64]) {
        let shape = self.shape();
        block[CHAIN_WORD].store(chain_word(hash, None), Relaxed);
        block[FUNCTION_WORD].store(self.key.function.to_word(), Relaxed);
        block[TICK_WORD].store(self.validity.tick.0, Relaxed);
        block[SHAPE_WORD].store(shape.0, Relaxed);
        block[CAS_ID_WORD].store(self.item_meta.cas_id.0, Relaxed);
        if shape.has(Shape::HAS_FLAGS) {
            block[shape.flags_word()].store(self.item_meta.flags.into(), Relaxed);
        }
        if let Some(expiry) = self.validity.expiry {
            block[FIXED_WORDS].store(expiry.to_word(), Relaxed);
        }
        for (word, group) in block[shape.stamps()].iter().zip(self.stamps.chunks(STAMPS_PER_WORD)) {
            word.store(
                group.iter().rfold(0, |word, stamp| word << 16 | u64::from(stamp.0)),
                Relaxed,
            );
        }
        words::copy_in(self.key.params, &block[shape.params()]);
        store_words(self.fingerprints, &block[shape.fingerprints()]);
        self.trailer.inspect(|trailer| store_words(trailer, &block[shape.trailer()]));
    }
}

fn store_words(from: &[u64], to: &[AtomicU64]) {
    to.iter().zip(from).for_each(|(word, &bits)| word.store(bits, Relaxed));
}

fn chain_word(hash: KeyHash, next: Option<Offset>) -> u64 {
    u64::from(hash.0) << 32 | u64::from(Offset::to_bits(next))
}

/// A view of the entry in a block.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    offset: Offset,
    /// Exactly as long as `shape` says.
    block: &'a [AtomicU64],
    shape: Shape,
}

impl<'a> Entry<'a> {
    /// Returns `None` if the entry at `offset` would extend past the end of the segment.
    #[inline]
    pub(crate) fn at(segment: &'a [AtomicU64], offset: Offset) -> Option<Self> {
        let rest = segment.get(offset.index()..)?;
        let shape = Shape(rest.get(SHAPE_WORD)?.load(Relaxed));
        Some(Self { offset, block: rest.get(..shape.trailer().end)?, shape })
    }

    #[inline]
    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// The size in words of the smallest block that can hold the entry.
    #[inline]
    pub fn words(&self) -> u32 {
        self.block.len() as u32
    }

    #[inline]
    pub fn hash(&self) -> KeyHash {
        KeyHash((self.block[CHAIN_WORD].load(Relaxed) >> 32) as u32)
    }

    #[inline]
    pub fn function(&self) -> Function {
        Function::from_word(self.block[FUNCTION_WORD].load(Relaxed))
    }

    pub fn params(&self) -> Vec<u8> {
        let mut params = Vec::new();
        words::copy_out(&self.block[self.shape.params()], self.shape.params_bytes(), &mut params);
        params
    }

    #[inline]
    pub fn value_bytes(&self) -> usize {
        self.shape.value_bytes()
    }

    /// The total size of the entry's params and value.
    pub fn payload_bytes(&self) -> usize {
        self.shape.params_bytes() + self.shape.value_bytes()
    }

    #[inline]
    pub fn validity(&self) -> Validity {
        Validity {
            tick: Tick(self.block[TICK_WORD].load(Relaxed)),
            expiry: (self.shape.has(Shape::EXPIRES))
                .then(|| Expiry::from_word(self.block[FIXED_WORDS].load(Relaxed))),
            ignores_database: self.shape.has(Shape::IGNORES_DATABASE),
        }
    }

    #[inline]
    pub fn item_meta(&self) -> ItemMeta {
        let load = |word: usize| self.block[word].load(Relaxed);
        let flags =
            if self.shape.has(Shape::HAS_FLAGS) { load(self.shape.flags_word()) } else { 0 };
        ItemMeta { cas_id: CasId(load(CAS_ID_WORD)), flags: flags as u32 }
    }

    #[inline]
    pub fn stamps(&self) -> impl Iterator<Item = Stamp> + use<'a> {
        let words = &self.block[self.shape.stamps()];
        (0..self.shape.stamp_count()).map(move |index| {
            let word = words[index / STAMPS_PER_WORD].load(Relaxed);
            Stamp((word >> (index % STAMPS_PER_WORD * 16)) as u16)
        })
    }

    #[inline]
    pub fn fingerprints(&self) -> impl ExactSizeIterator<Item = u64> + use<'a> {
        self.block[self.shape.fingerprints()].iter().map(|word| word.load(Relaxed))
    }

    #[inline]
    pub fn trailer(&self) -> Option<Trailer> {
        let words = self.block[self.shape.trailer()].first_chunk()?;
        Some(words.each_ref().map(|word| word.load(Relaxed)))
    }

    /// Prefetches the entry into the CPU cache, starting at `from_word`.
    #[inline]
    pub fn prefetch(&self, from_word: usize) {
        words::prefetch(self.block, from_word..self.block.len().min(PREFETCHED_WORDS));
    }

    #[inline(always)]
    pub(crate) fn has_key(&self, key: KeyRef<'_>, hash: KeyHash) -> bool {
        self.hash() == hash
            && self.function() == key.function
            && self.shape.params_bytes() == key.params.len()
            && words::equals(&self.block[self.shape.params()], key.params)
    }

    #[inline]
    pub(crate) fn next(&self) -> Option<Offset> {
        Offset::from_bits(self.block[CHAIN_WORD].load(Relaxed) as u32)
    }

    pub(crate) fn set_tick(&self, tick: Tick) {
        self.block[TICK_WORD].store(tick.0, Relaxed);
    }

    pub(crate) fn set_trailer(&self, trailer: Trailer) {
        store_words(&trailer, &self.block[self.shape.trailer()]);
    }

    pub(crate) fn set_next(&self, next: Option<Offset>) {
        self.block[CHAIN_WORD].store(chain_word(self.hash(), next), Relaxed);
    }

    #[inline]
    pub(crate) fn value(&self) -> &'a [AtomicU64] {
        &self.block[self.shape.value()]
    }
}
