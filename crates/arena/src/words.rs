//! Memory as a slice of atomic words, and copies to and from it.
//!
//! A reader copies while the writer may be writing. With a plain `memcpy` that is a data race, so
//! the portable path copies word by word through relaxed atomics. Loom checks that path. On x86-64,
//! copies are made from inline assembly, where they behave like relaxed loads and stores. Reads
//! call the C library's `memcpy`, which is tuned for the processor, and writes use `rep movsb`.

#[cfg(not(loom))]
pub(crate) use std::sync::atomic::{AtomicU64, fence};
use std::{
    ops::{Deref, Range},
    ptr::NonNull,
    sync::{Arc, atomic::Ordering::Relaxed},
};

#[cfg(loom)]
pub(crate) use loom::sync::atomic::{AtomicU64, fence};

pub(crate) const WORD_BYTES: usize = 8;

/// A slice of atomic words, with shared ownership of the mapping or allocation that holds them.
#[derive(Clone)]
pub(crate) struct Words {
    words: NonNull<[AtomicU64]>,
    _owner: Arc<dyn Send + Sync>,
}

// SAFETY: this stands for a `&[AtomicU64]`, which is `Send`, and the owner is `Send + Sync`.
unsafe impl Send for Words {}
// SAFETY: as above.
unsafe impl Sync for Words {}

impl Words {
    /// Zeroed words that only this process sees.
    pub fn on_heap(count: usize) -> Self {
        let owner: Arc<Vec<AtomicU64>> = Arc::new((0..count).map(|_| AtomicU64::new(0)).collect());
        Self { words: NonNull::from(owner.as_slice()), _owner: owner }
    }

    /// # Safety
    ///
    /// `words` must be aligned, and stay readable for as long as `owner` lives. If they are mapped
    /// read-only, nothing but relaxed loads may be made through the result.
    #[cfg(not(loom))]
    pub unsafe fn mapped(words: NonNull<[AtomicU64]>, owner: Arc<dyn Send + Sync>) -> Self {
        Self { words, _owner: owner }
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the owner keeps the words valid, and they are only ever shared.
        unsafe { self.words.as_ref() }
    }
}

#[inline]
pub(crate) const fn words_for(bytes: usize) -> usize {
    bytes.div_ceil(WORD_BYTES)
}

/// The bytes after the last whole word, padded with zeros.
#[inline]
fn last_word(bytes: &[u8]) -> u64 {
    let rest = bytes.len() % WORD_BYTES;
    let word = match bytes.last_chunk() {
        // One load and a shift avoid a loop whose length the processor cannot predict.
        Some(&last) => u64::from_le_bytes(last) >> 8 >> (8 * (WORD_BYTES - 1 - rest)),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    word.to_le()
}

/// Whether `words` holds what [`copy_in`] would write for `bytes`.
#[inline]
pub(crate) fn equals(words: &[AtomicU64], bytes: &[u8]) -> bool {
    let (whole, rest) = bytes.as_chunks();
    words.len() == words_for(bytes.len())
        && words
            .iter()
            .zip(whole)
            .all(|(word, chunk)| word.load(Relaxed) == u64::from_ne_bytes(*chunk))
        && (rest.is_empty() || words[whole.len()].load(Relaxed) == last_word(bytes))
}

/// Writes `bytes` to the start of `to`, and pads the last word with zeros.
pub(crate) fn copy_in(bytes: &[u8], to: &[AtomicU64]) {
    let (whole, rest) = bytes.as_chunks();
    if !fast_path::copy_in(whole.as_flattened(), to) {
        for (word, chunk) in to[..whole.len()].iter().zip(whole) {
            word.store(u64::from_ne_bytes(*chunk), Relaxed);
        }
    }
    if !rest.is_empty() {
        to[whole.len()].store(last_word(bytes), Relaxed);
    }
}

/// Appends the first `len` bytes of `from`. Allocates only if `out` has no room for them.
#[inline(always)]
pub(crate) fn copy_out(from: &[AtomicU64], len: usize, out: &mut Vec<u8>) {
    out.reserve_exact(len);
    if !fast_path::copy_out(from, len, out) {
        let (whole, rest) = (len / WORD_BYTES, len % WORD_BYTES);
        for word in &from[..whole] {
            out.extend_from_slice(&word.load(Relaxed).to_ne_bytes());
        }
        if rest > 0 {
            out.extend_from_slice(&from[whole].load(Relaxed).to_ne_bytes()[..rest]);
        }
    }
}

/// Copies words in ascending order, so `to` may overlap `from` if it starts lower.
pub(crate) fn copy_down(from: &[AtomicU64], to: &[AtomicU64]) {
    if !fast_path::copy_down(from, to) {
        for (from, to) in from.iter().zip(to) {
            to.store(from.load(Relaxed), Relaxed);
        }
    }
}

/// Asks the processor to start loading these words, so that their cache lines are fetched in
/// parallel. The range may extend past the end of `words`.
#[inline]
pub(crate) fn prefetch(words: &[AtomicU64], range: Range<usize>) {
    const WORDS_PER_LINE: usize = 8;
    let start = words.as_ptr().wrapping_add(range.start);
    for line in 0..range.len().div_ceil(WORDS_PER_LINE) {
        fast_path::prefetch(start.wrapping_add(line * WORDS_PER_LINE));
    }
}

/// Asks the processor to start loading a value of this process's own memory.
#[inline]
pub fn prefetch_value<T>(value: &T) {
    const LINE_BYTES: usize = 64;
    let start = std::ptr::from_ref(value).cast::<AtomicU64>();
    for offset in (0..size_of::<T>()).step_by(LINE_BYTES).chain(size_of::<T>().checked_sub(1)) {
        fast_path::prefetch(start.wrapping_byte_add(offset));
    }
}

/// The x86-64 fast paths. Each copy function either makes the copy and returns true, or returns
/// false so that the caller uses the portable loop.
#[cfg(all(target_arch = "x86_64", not(loom)))]
mod fast_path {
    use std::arch::{
        asm,
        x86_64::{_MM_HINT_T1, _mm_prefetch},
    };

    use super::AtomicU64;

    /// `rep movsb` is slower than the portable loop if the length, or the distance between the two
    /// ranges, is below this.
    const MIN_MOVSB_BYTES: usize = 128;

    /// # Safety
    ///
    /// `from` must be valid for reads of `len` bytes, and `to` for writes of as many.
    #[inline]
    unsafe fn move_bytes(from: *const u8, to: *mut u8, len: usize) {
        // SAFETY: the instruction touches only the two ranges. It copies upwards, since the ABI
        // keeps the direction flag clear. The compiler cannot see into it, so it makes no
        // assumptions about bytes that change meanwhile. Neither the compiler nor the processor
        // moves it across a fence.
        unsafe {
            asm!(
                "rep movsb",
                inout("rsi") from => _,
                inout("rdi") to => _,
                inout("rcx") len => _,
                options(nostack, preserves_flags),
            );
        }
    }

    /// Prefetches into the L2 cache, which can have more misses outstanding than L1.
    #[inline]
    pub fn prefetch(word: *const AtomicU64) {
        // SAFETY: a prefetch reads nothing and cannot fault, whatever its address.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(word.cast()) };
    }

    pub fn copy_in(bytes: &[u8], to: &[AtomicU64]) -> bool {
        let use_fast_path = (MIN_MOVSB_BYTES..=size_of_val(to)).contains(&bytes.len());
        if use_fast_path {
            // SAFETY: `to` is long enough, and atomics may be written through a shared reference.
            unsafe { move_bytes(bytes.as_ptr(), to.as_ptr().cast_mut().cast(), bytes.len()) };
        }
        use_fast_path
    }

    #[inline]
    pub fn copy_out(from: &[AtomicU64], len: usize, out: &mut Vec<u8>) -> bool {
        let use_fast_path = len <= size_of_val(from).min(out.spare_capacity_mut().len());
        if use_fast_path {
            // SAFETY: both sides hold `len` bytes, and the copy initialises that many more bytes of
            // `out`. Called from assembly, `memcpy` is as opaque to the compiler as `rep movsb` is.
            // It uses ordinary loads, and its control flow does not depend on the bytes that it
            // copies.
            unsafe {
                asm!(
                    "call {memcpy}",
                    memcpy = in(reg) libc::memcpy as *const (),
                    in("rdi") out.spare_capacity_mut().as_mut_ptr(),
                    in("rsi") from.as_ptr(),
                    in("rdx") len,
                    clobber_abi("C"),
                );
                out.set_len(out.len() + len);
            }
        }
        use_fast_path
    }

    pub fn copy_down(from: &[AtomicU64], to: &[AtomicU64]) -> bool {
        let (len, distance) =
            (size_of_val(from), from.as_ptr().addr().abs_diff(to.as_ptr().addr()));
        let use_fast_path = len.min(distance) >= MIN_MOVSB_BYTES && len == size_of_val(to);
        if use_fast_path {
            // SAFETY: both are `len` bytes of atomics, which may be written while shared.
            unsafe { move_bytes(from.as_ptr().cast(), to.as_ptr().cast_mut().cast(), len) };
        }
        use_fast_path
    }
}

#[cfg(not(all(target_arch = "x86_64", not(loom))))]
mod fast_path {
    use super::AtomicU64;

    pub fn prefetch(_: *const AtomicU64) {}

    pub fn copy_in(_: &[u8], _: &[AtomicU64]) -> bool {
        false
    }

    pub fn copy_out(_: &[AtomicU64], _: usize, _: &mut Vec<u8>) -> bool {
        false
    }

    pub fn copy_down(_: &[AtomicU64], _: &[AtomicU64]) -> bool {
        false
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn bytes_of_any_length_come_back_the_same_after_an_overlapping_move() {
        for len in 0..400 {
            for distance in [1, 15, 16, 60] {
                let bytes: Vec<u8> = (0..len).map(|index| (index * 7 + 1) as u8).collect();
                let (words, count) = (Words::on_heap(128), words_for(len));
                copy_in(&bytes, &words[distance..]);
                copy_down(&words[distance..distance + count], &words[..count]);
                let mut out = vec![9; 3];
                copy_out(&words, len, &mut out);
                assert_eq!(out, [&[9; 3], &bytes[..]].concat());
                assert!(equals(&words[..count], &bytes));
            }
        }
    }

    #[test]
    fn a_difference_in_any_byte_is_seen() {
        let words = Words::on_heap(3);
        copy_in(&[1; 21], &words);
        for index in 0..21 {
            let mut other = [1; 21];
            other[index] = 2;
            assert!(!equals(&words, &other));
        }
    }
}
