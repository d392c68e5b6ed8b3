//! Encodes and decodes one entry of the log.
//!
//! | field | value |
//! |---|---|
//! | `by` | the instance id of the member that appended the entry |
//! | `name` | that member's name |
//! | `drop` | the *payload*: an encoded `InvalidateRequest` of `cache.proto`, or empty to invalidate everything |
//!
//! A member that does not fully understand a log entry drops everything, so old and new versions
//! can share a fleet.

use std::mem;

use bytes::Bytes;
use epg_cache_arena::InstanceId;
use epg_cache_cache::Invalidation;
use epg_cache_proto::{
    Address, InvalidateRequest, Rows,
    limits::{self, MAX_BATCH_KEYS},
};
use prost::Message;

/// A larger invalidation is split over several log entries, so that the limit on the number of
/// entries also bounds the log's size.
const MAX_PAYLOAD_BYTES: usize = 32 << 10;
const MAX_NAME_CHARS: usize = 200;

/// The payload that invalidates everything.
pub const EVERYTHING: Bytes = Bytes::new();

/// The member that appended a log entry.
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

/// Makes a name that was read from Redis safe to print, by removing control characters and limiting
/// its length.
pub fn printable(name: &str) -> String {
    name.chars().filter(|character| !character.is_control()).take(MAX_NAME_CHARS).collect()
}

/// A decoded log entry.
pub struct Record {
    pub author: Author,
    pub invalidation: Invalidation,
}

impl Record {
    pub fn decode(
        author_id: Option<String>,
        name: Option<String>,
        payload: Option<Vec<u8>>,
    ) -> Self {
        let name = printable(name.as_deref().unwrap_or("an unknown writer"));
        let request = payload.and_then(|bytes| {
            // The decoder skips unknown fields. They are detected because the message would then
            // encode to fewer bytes than it came in.
            InvalidateRequest::decode(&*bytes)
                .ok()
                .filter(|request| request.encoded_len() == bytes.len())
        });
        let request = request.filter(|request| limits::check_invalidate(request).is_ok());
        Self {
            author: Author { id: author_id.unwrap_or_default(), name },
            invalidation: request.map_or(Invalidation::Everything, Invalidation::from),
        }
    }
}

/// Encodes an invalidation as one payload for each log entry that it needs.
pub fn encode(invalidation: &Invalidation) -> Vec<Bytes> {
    let Invalidation::Selected(selection) = invalidation else { return vec![EVERYTHING] };
    let request = InvalidateRequest::from(selection.clone());
    if request.encoded_len() <= MAX_PAYLOAD_BYTES {
        return vec![request.encode_to_vec().into()];
    }
    // Concatenated protobuf messages decode as one merged message. So each key, table, tag and row
    // value is encoded on its own, and the pieces are packed into payloads. The protocol's limits
    // ensure that each piece fits in one payload, as do the remaining fields together.
    let mut remainder = request;
    let empty = InvalidateRequest::default;
    let keys = mem::take(&mut remainder.keys).into_iter();
    let [tables, tags] = [&mut remainder.tables, &mut remainder.tags].map(mem::take);
    let rows = mem::take(&mut remainder.rows).into_iter().flat_map(split_by_value);
    let pieces = keys
        .map(|key| InvalidateRequest { keys: vec![key], ..empty() })
        .chain(tables.into_iter().map(|table| InvalidateRequest { tables: vec![table], ..empty() }))
        .chain(tags.into_iter().map(|tag| InvalidateRequest { tags: vec![tag], ..empty() }))
        .chain(rows.map(|rows| InvalidateRequest { rows: vec![rows], ..empty() }));
    let (mut payloads, mut current) = (Vec::new(), remainder.encode_to_vec());
    let mut piece_count = 0;
    for piece in pieces.map(|piece| piece.encode_to_vec()) {
        // Splitting by value can give more items than one request may have.
        if current.len() + piece.len() > MAX_PAYLOAD_BYTES || piece_count == MAX_BATCH_KEYS {
            payloads.push(mem::take(&mut current).into());
            piece_count = 0;
        }
        piece_count += 1;
        current.extend(piece);
    }
    payloads.push(current.into());
    payloads
}

fn split_by_value(mut rows: Rows) -> Vec<Rows> {
    let values = mem::take(&mut rows.values);
    if values.is_empty() {
        return vec![rows];
    }
    values.into_iter().map(|value| Rows { values: vec![value], ..rows.clone() }).collect()
}

#[cfg(test)]
mod tests {
    use epg_cache_proto::{
        Function, Key,
        limits::{MAX_LABEL_BYTES, MAX_PARAMS_BYTES},
    };

    use super::*;

    fn decode(payload: &[u8]) -> Invalidation {
        Record::decode(None, None, Some(payload.into())).invalidation
    }

    #[test]
    fn the_largest_invalidation_comes_back_whole_from_entries_of_bounded_size() {
        let ids = || (0..MAX_BATCH_KEYS as u32).map(|offset| u32::MAX - offset);
        let names = || ids().map(|id| format!("{id:MAX_LABEL_BYTES$}")).collect();
        let params = Bytes::from(vec![7; MAX_PARAMS_BYTES]);
        let request = InvalidateRequest {
            keys: ids()
                .map(|id| Key { page_id: id, func_id: id, params: params.clone() })
                .collect(),
            page_ids: ids().collect(),
            functions: ids().map(|id| Function { page_id: id, func_id: id }).collect(),
            tables: names(),
            tags: names(),
            all_tables: true,
            rows: vec![Rows {
                table: "t".into(),
                column: "c".into(),
                values: names(),
                window: None,
            }],
        };
        let payloads = encode(&Invalidation::from(request.clone()));
        for payload in &payloads {
            assert!(
                payload.len() <= MAX_PAYLOAD_BYTES && decode(payload) != Invalidation::Everything
            );
        }
        let rows = split_by_value(request.rows[0].clone());
        assert!(
            decode(&payloads.concat()) == Invalidation::from(InvalidateRequest { rows, ..request })
        );
    }

    #[test]
    fn a_payload_that_is_not_fully_understood_drops_everything() {
        let page = InvalidateRequest { page_ids: vec![1], ..InvalidateRequest::default() };
        let (known, field_15) = (page.encode_to_vec(), [15 << 3, 1]);
        assert_eq!(decode(&known), Invalidation::from(page));
        for payload in [&[&known[..], &field_15].concat()[..], &known[..2], b"", b"\x2a\x00"] {
            assert_eq!(decode(payload), Invalidation::Everything);
        }
    }
}
