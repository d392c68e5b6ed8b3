//! Keys, and the one encoding of named parameters that every client shares.

use std::fmt::{self, Display};

use bytes::Bytes;
use epg_cache_arena::{Function, KeyRef};
use epg_cache_proto as proto;
use smallvec::SmallVec;

/// Names one result: a page, one of its queries, and that query's parameters.
///
/// The two ids are yours to choose. Two keys are the same only if all three parts are.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    function: Function,
    /// Most lie in the key itself, which saves a lookup one wait for memory.
    params: SmallVec<[u8; 48]>,
}

const _: () = assert!(size_of::<Key>() <= 64);

impl Key {
    /// A key whose parameters are already bytes, such as the text of a query.
    pub fn new(page_id: u32, func_id: u32, params: impl Into<Vec<u8>>) -> Self {
        let mut params = SmallVec::from_vec(params.into());
        params.shrink_to_fit();
        Self { function: Function { page_id, func_id }, params }
    }

    /// Starts a key with named parameters.
    pub fn builder(page_id: u32, func_id: u32) -> KeyBuilder {
        KeyBuilder { page_id, func_id, pairs: Vec::new() }
    }

    pub fn page_id(&self) -> u32 {
        self.function.page_id
    }

    pub fn func_id(&self) -> u32 {
        self.function.func_id
    }

    #[inline]
    pub fn params(&self) -> &[u8] {
        &self.params
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> KeyRef<'_> {
        KeyRef { function: self.function, params: &self.params }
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

/// Encodes named parameters as a URL's query, sorted by name, so that no two sets of values run
/// together and the order of the calls does not matter.
///
/// ```
/// let key = epg_cache_client::Key::builder(1, 2).param("q", "a&b c").param("hour", 20).build();
/// assert_eq!(key.params(), b"hour=20&q=a%26b+c");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyBuilder {
    page_id: u32,
    func_id: u32,
    pairs: Vec<(String, String)>,
}

impl KeyBuilder {
    /// A name may be repeated, and its values then keep their order.
    pub fn param(mut self, name: &str, value: impl Display) -> Self {
        self.pairs.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn build(mut self) -> Key {
        self.pairs.sort_by(|left, right| left.0.cmp(&right.0));
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(self.pairs).finish();
        Key::new(self.page_id, self.func_id, query)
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
            let builder =
                params.iter().fold(Key::builder(1, 2), |it, (name, value)| it.param(name, value));
            assert_eq!(builder.build(), Key::new(1, 2, encoded));
        }
    }
}
