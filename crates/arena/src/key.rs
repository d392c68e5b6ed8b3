//! Keys and their hashes.

/// A page id and a function id, which typically stand for one query of one web page. The caller
/// chooses both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Function {
    pub page_id: u32,
    pub func_id: u32,
}

impl Function {
    #[inline]
    pub(crate) fn to_word(self) -> u64 {
        u64::from(self.page_id) << 32 | u64::from(self.func_id)
    }

    #[inline]
    pub(crate) fn from_word(word: u64) -> Self {
        Self { page_id: (word >> 32) as u32, func_id: word as u32 }
    }
}

/// A borrowed key. Two keys are equal only if all their parts are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyRef<'a> {
    pub function: Function,
    pub params: &'a [u8],
}

/// The hash that selects a key's bucket. Equal hashes do not imply equal keys, because CRCs collide
/// and are easy to forge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyHash(pub(crate) u32);

impl KeyHash {
    #[inline]
    pub fn bits(self) -> u32 {
        self.0
    }
}

/// A key with the CRC32 of its params. That is the costly part of its hash, and it is the same for
/// every segment.
#[derive(Debug, Clone, Copy)]
pub struct HashedKey<'a> {
    pub key: KeyRef<'a>,
    pub crc: u32,
}

impl<'a> From<KeyRef<'a>> for HashedKey<'a> {
    #[inline]
    fn from(key: KeyRef<'a>) -> Self {
        Self { key, crc: crc32fast::hash(key.params) }
    }
}

impl HashedKey<'_> {
    /// Mixes the CRC with the two ids. Adding them would make (1, 2) collide with (2, 1).
    #[inline]
    pub(crate) fn hash(&self, seed: u64) -> KeyHash {
        let mixed = mix(mix(self.key.function.to_word() ^ seed) ^ u64::from(self.crc));
        KeyHash((mixed >> 32) as u32)
    }
}

/// The SplitMix64 finaliser: a bijection in which each input bit affects every output bit.
#[inline]
pub(crate) fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_grid_of_ids_with_the_same_params_does_not_collide() {
        let mut hashes: Vec<u32> = (0..50)
            .flat_map(|page_id| (0..50).map(move |func_id| Function { page_id, func_id }))
            .map(|function| HashedKey::from(KeyRef { function, params: b"channel=1" }).hash(7).0)
            .collect();
        hashes.sort_unstable();
        hashes.dedup();
        assert_eq!(hashes.len(), 2500);
    }
}
