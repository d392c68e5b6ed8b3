//! What one entry of the log says.
//!
//! | field | value |
//! |---|---|
//! | `by` | the instance id of the member that appended it |
//! | `name` | that member's name |
//! | `drop` | an `InvalidateRequest` of `cache.proto`, or nothing for everything |
//!
//! Members of different versions share a log. One that does not understand all of an entry drops
//! everything.

use std::mem;

use bytes::Bytes;
use epg_cache_arena::InstanceId;
use epg_cache_cache::Invalidation;
use epg_cache_proto::{Address, InvalidateRequest, limits};
use prost::Message;

/// A larger invalidation takes several entries, so that the log's length bounds its size.
const MAX_DROP_BYTES: usize = 32 << 10;
const MAX_NAME_CHARS: usize = 200;

pub const EVERYTHING: Bytes = Bytes::new();

#[derive(Clone)]
pub struct Author {
    pub id: String,
    pub name: String,
}

impl Author {
    pub fn new(instance: InstanceId, address: &Address) -> Self {
        let name = format!("{} {address}", rustix::system::uname().nodename().to_string_lossy());
        Self { id: format!("{:032x}", instance.0), name: printable(&name) }
    }
}

/// A name that came through Redis, made fit for a terminal.
pub fn printable(name: &str) -> String {
    name.chars().filter(|it| !it.is_control()).take(MAX_NAME_CHARS).collect()
}

pub struct Record {
    pub author: Author,
    pub what: Invalidation,
}

impl Record {
    pub fn decode(by: Option<String>, name: Option<String>, drop: Option<Vec<u8>>) -> Self {
        let name = printable(name.as_deref().unwrap_or("an unknown writer"));
        let request = drop.and_then(|bytes| {
            // Unknown fields are passed over, which shows in the length.
            InvalidateRequest::decode(&*bytes).ok().filter(|it| it.encoded_len() == bytes.len())
        });
        let request = request.filter(|it| limits::check_invalidate(it).is_ok());
        Self {
            author: Author { id: by.unwrap_or_default(), name },
            what: request.map_or(Invalidation::Everything, Invalidation::from),
        }
    }
}

/// The `drop` field of each entry that it takes.
pub fn encode(what: &Invalidation) -> Vec<Bytes> {
    let Invalidation::Selected(selection) = what else { return vec![EVERYTHING] };
    let request = InvalidateRequest::from(selection.clone());
    if request.encoded_len() <= MAX_DROP_BYTES {
        return vec![request.encode_to_vec().into()];
    }
    // Messages that are joined read as one. The limits keep each of these pieces within an entry.
    let (mut numbers, none) = (request, InvalidateRequest::default);
    let keys = mem::take(&mut numbers.keys).into_iter();
    let [tables, tags] = [&mut numbers.tables, &mut numbers.tags].map(mem::take);
    let pieces = keys
        .map(|it| InvalidateRequest { keys: vec![it], ..none() })
        .chain(tables.into_iter().map(|it| InvalidateRequest { tables: vec![it], ..none() }))
        .chain(tags.into_iter().map(|it| InvalidateRequest { tags: vec![it], ..none() }));
    let (mut full, mut open) = (Vec::new(), numbers.encode_to_vec());
    for piece in pieces.map(|it| it.encode_to_vec()) {
        if open.len() + piece.len() > MAX_DROP_BYTES {
            full.push(mem::take(&mut open).into());
        }
        open.extend(piece);
    }
    full.push(open.into());
    full
}

#[cfg(test)]
mod tests {
    use epg_cache_proto::{
        Function, Key,
        limits::{MAX_BATCH_KEYS, MAX_LABEL_BYTES, MAX_PARAMS_BYTES},
    };

    use super::*;

    fn decode(drop: &[u8]) -> Invalidation {
        Record::decode(None, None, Some(drop.into())).what
    }

    #[test]
    fn the_largest_invalidation_comes_back_whole_from_entries_of_bounded_size() {
        let ids = || (0..MAX_BATCH_KEYS as u32).map(|it| u32::MAX - it);
        let names = || ids().map(|it| format!("{it:MAX_LABEL_BYTES$}")).collect();
        let params = Bytes::from(vec![7; MAX_PARAMS_BYTES]);
        let request = InvalidateRequest {
            keys: ids()
                .map(|it| Key { page_id: it, func_id: it, params: params.clone() })
                .collect(),
            page_ids: ids().collect(),
            functions: ids().map(|it| Function { page_id: it, func_id: it }).collect(),
            tables: names(),
            tags: names(),
            all_tables: true,
        };
        let drops = encode(&Invalidation::from(request.clone()));
        for drop in &drops {
            assert!(drop.len() <= MAX_DROP_BYTES && decode(drop) != Invalidation::Everything);
        }
        assert!(decode(&drops.concat()) == Invalidation::from(request));
    }

    #[test]
    fn what_is_not_understood_in_full_drops_everything() {
        let page = InvalidateRequest { page_ids: vec![1], ..InvalidateRequest::default() };
        let (known, field_15) = (page.encode_to_vec(), [15 << 3, 1]);
        assert_eq!(decode(&known), Invalidation::from(page));
        for drop in [&[&known[..], &field_15].concat()[..], &known[..2], b"", b"\x2a\x00"] {
            assert_eq!(decode(drop), Invalidation::Everything);
        }
    }
}
