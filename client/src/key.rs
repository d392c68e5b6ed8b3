//! Keys, and the one encoding of named parameters that every client shares.

use std::{
    fmt::{self, Display},
    io::Write,
};

use bytes::Bytes;
use epg_cache_arena::{Function, HashedKey, KeyRef};
use epg_cache_proto as proto;
use smallvec::SmallVec;

/// Identifies one cached result by a page id, a function id and parameters. Typically the page id
/// stands for a web page, and the function id for one of its queries.
///
/// You choose the two ids, which group entries for statistics and invalidation. Two keys are equal
/// only if all three parts are equal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    function: Function,
    /// The CRC32 of the params, so that a key which is used again is not hashed again.
    crc: u32,
    params: Params,
}

/// Most params fit inline, which saves each lookup a CPU cache miss.
type Params = SmallVec<[u8; 56]>;

impl Key {
    /// Creates a key from parameters that are already bytes, such as the text of a query.
    #[inline]
    pub fn new(page_id: u32, func_id: u32, params: impl Into<Vec<u8>>) -> Self {
        Self::from_slice(page_id, func_id, &params.into())
    }

    /// Like [`Self::new`], but it allocates nothing for params of up to 56 bytes.
    #[inline(always)]
    pub fn from_slice(page_id: u32, func_id: u32, params: &[u8]) -> Self {
        let function = Function { page_id, func_id };
        let HashedKey { crc, .. } = KeyRef { function, params }.into();
        Self { function, crc, params: SmallVec::from_slice(params) }
    }

    /// Starts a key with named parameters.
    pub fn builder(page_id: u32, func_id: u32) -> KeyBuilder {
        let function = Function { page_id, func_id };
        KeyBuilder { function, text: SmallVec::new(), pairs: SmallVec::new() }
    }

    pub fn page_id(&self) -> u32 {
        self.function.page_id
    }

    pub fn func_id(&self) -> u32 {
        self.function.func_id
    }

    /// Returns the parameters as bytes. For a key from [`KeyBuilder`], this is their encoded form.
    #[inline]
    pub fn params(&self) -> &[u8] {
        &self.params
    }

    #[inline]
    pub(crate) fn function(&self) -> Function {
        self.function
    }

    #[inline]
    pub(crate) fn hashed(&self) -> HashedKey<'_> {
        HashedKey { key: KeyRef { function: self.function, params: &self.params }, crc: self.crc }
    }

    pub(crate) fn to_proto(&self) -> proto::Key {
        proto::Key {
            page_id: self.page_id(),
            func_id: self.func_id(),
            params: Bytes::copy_from_slice(&self.params),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key")
            .field(&self.page_id())
            .field(&self.func_id())
            .field(&Bytes::copy_from_slice(&self.params))
            .finish()
    }
}

/// Builds a [`Key`] from named parameters. They are encoded as a URL query string, sorted by name,
/// so different sets of values always give different keys, and the order in which names are added
/// does not matter.
///
/// ```
/// let key = epg_cache_client::Key::builder(1, 2).param("q", "a&b c").param("hour", 20).build();
/// assert_eq!(key.params(), b"hour=20&q=a%26b+c");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyBuilder {
    function: Function,
    /// The names and values, concatenated and not yet encoded. A web page builds many keys, and
    /// most fit here without an allocation.
    text: SmallVec<[u8; 64]>,
    /// For each parameter, three offsets into `text`: the start of the name, the start of the
    /// value, and the end of the value.
    pairs: SmallVec<[[usize; 3]; 4]>,
}

impl KeyBuilder {
    /// Adds a parameter. A name may be repeated, and its values then keep their order.
    pub fn param(self, name: &str, value: impl Display) -> Self {
        self.add(name, |text| write!(text, "{value}").expect("a `Display` that does not fail"))
    }

    /// Like [`Self::param`], for a value that need not be UTF-8.
    pub fn param_bytes(self, name: &str, value: &[u8]) -> Self {
        self.add(name, |text| text.extend_from_slice(value))
    }

    fn add(mut self, name: &str, write_value: impl FnOnce(&mut SmallVec<[u8; 64]>)) -> Self {
        let start = self.text.len();
        self.text.extend_from_slice(name.as_bytes());
        write_value(&mut self.text);
        self.pairs.push([start, start + name.len(), self.text.len()]);
        self
    }

    /// Encodes the parameters, and returns the key.
    pub fn build(self) -> Key {
        let Self { function, text, mut pairs } = self;
        pairs.sort_by_key(|&[name, value, _]| &text[name..value]);
        let mut params = Params::new();
        for &[name, value, end] in &pairs {
            for (part, separator) in [(name..value, b'='), (value..end, b'&')] {
                form_urlencoded::byte_serialize(&text[part])
                    .for_each(|encoded| params.extend_from_slice(encoded.as_bytes()));
                params.push(separator);
            }
        }
        params.pop();
        Key::from_slice(function.page_id, function.func_id, &params)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(serde::Deserialize)]
    struct Vector {
        params: Vec<(String, String)>,
        encoded: String,
    }

    #[test]
    fn the_builder_matches_the_vectors_that_all_clients_share() {
        let vectors: Vec<Vector> =
            serde_json::from_str(include_str!("../key-vectors.json")).unwrap();
        assert!(!vectors.is_empty());
        for Vector { params, encoded } in vectors {
            let builder = params
                .iter()
                .fold(Key::builder(1, 2), |builder, (name, value)| builder.param(name, value));
            assert_eq!(builder.build(), Key::new(1, 2, encoded));
        }
    }
}
