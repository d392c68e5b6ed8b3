//! Encodes responses. Each carries its charge until the transport has sent its last byte.
//!
//! What leads up to a value is written by hand, so that a value is copied only once.

use bytes::{Buf, BufMut, Bytes};
use epg_cache_arena::Sink;
use epg_cache_net::budget::Reservation;
use epg_cache_proto::{
    GetResponse, PipelineResponse, get_response, pipeline_response::Response as Payload,
};
use prost::Message as _;

use super::{
    frames::HEAD_BYTES,
    wire_format::{nested_bytes, number_field_bytes, open_nested_fields, write_number_field},
};

/// A longer value is sent from where it lies.
const COPIED_VALUE_BYTES: usize = 64 << 10;
/// Covers a miss with its ticket, or the framing of a hit.
pub const RESULT_BYTES: usize = 64;
/// Every call starts with room for a value of this size.
pub const SMALL_VALUE_BYTES: usize = epg_cache_cache::SHARED_COPY_BYTES;
/// The numbers in `cache.proto` of the fields that lead to a value.
const ID_FIELD: u8 = 1;
const GET_FIELD: u8 = 2;
const BATCH_GET_FIELD: u8 = 3;
const RESULTS_FIELD: u8 = 1;
const HIT_FIELD: u8 = 1;
const VALUE_FIELD: u8 = 1;

/// A framed message, in one part or two.
pub struct Message(pub Bytes, pub Option<Bytes>);

/// One of the responses that a `Pipeline` can carry, and the room for it.
pub enum Reply {
    Single(Payload, Reservation),
    Batch(Results, Reservation),
}

impl Reply {
    /// As a `PipelineResponse` if there is an id, and otherwise as the bare response.
    pub fn encode(self, id: Option<u64>) -> Message {
        match (id, self) {
            (_, Self::Batch(results, charge)) => results.frame(id, charge),
            (
                _,
                Self::Single(
                    Payload::Get(GetResponse { result: Some(get_response::Result::Hit(hit)) }),
                    charge,
                ),
            ) if hit.value.len() > COPIED_VALUE_BYTES => {
                let (mut head, path) = (Vec::new(), [HIT_FIELD, VALUE_FIELD]);
                write_head(id, GET_FIELD, nested_bytes(path.len(), hit.value.len()), &mut head);
                open_nested_fields(&path, hit.value.len(), &mut head);
                Message(head.into(), Some(charge.attach(hit.value)))
            }
            (Some(id), Self::Single(payload, charge)) => {
                message(&PipelineResponse { id, response: Some(payload) }, charge)
            }
            (None, Self::Single(payload, charge)) => match payload {
                Payload::Get(bare) => message(&bare, charge),
                Payload::BatchGet(bare) => message(&bare, charge),
                Payload::Put(bare) => message(&bare, charge),
                Payload::Release(bare) => message(&bare, charge),
                Payload::Failure(_) => unreachable!("a call of its own fails with a status"),
            },
        }
    }
}

pub fn message(message: &impl prost::Message, charge: Reservation) -> Message {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(HEAD_BYTES + length);
    write_length(length, &mut bytes);
    encode_into(message, &mut bytes);
    Message(charge.attach(bytes), None)
}

/// A `BatchGetResponse` in the making, into which the arena copies its values.
pub struct Results {
    /// Room for a head, whole results, and perhaps the start of a value that came to nothing.
    bytes: Vec<u8>,
    whole_bytes: usize,
    value_bytes: usize,
    started_value_bytes: usize,
}

impl Results {
    pub fn new() -> Self {
        Self {
            bytes: Vec::new(),
            whole_bytes: RESULT_BYTES,
            value_bytes: 0,
            started_value_bytes: 0,
        }
    }

    pub fn reserve(&mut self, results: usize, value_bytes: usize) {
        let wanted = self.whole_bytes + results * RESULT_BYTES + value_bytes;
        self.bytes.reserve(wanted.saturating_sub(self.bytes.len()));
    }

    /// Of all the hits so far.
    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    /// Says that the value which was started last is a hit.
    pub fn keep_value(&mut self) {
        self.whole_bytes = self.bytes.len();
        self.value_bytes += self.started_value_bytes;
    }

    pub fn push(&mut self, result: &GetResponse) {
        open_nested_fields(&[RESULTS_FIELD], result.encoded_len(), self.whole());
        encode_into(result, &mut self.bytes);
        self.whole_bytes = self.bytes.len();
    }

    fn whole(&mut self) -> &mut Vec<u8> {
        self.bytes.resize(self.whole_bytes, 0);
        &mut self.bytes
    }

    fn frame(mut self, id: Option<u64>, charge: Reservation) -> Message {
        let mut head = [0; RESULT_BYTES];
        let mut rest = &mut head[..];
        write_head(id, BATCH_GET_FIELD, self.whole_bytes - RESULT_BYTES, &mut rest);
        let unused = rest.len();
        self.whole()[unused..RESULT_BYTES].copy_from_slice(&head[..RESULT_BYTES - unused]);
        // The charge is for the length, so the capacity must not be far above it.
        self.bytes.shrink_to(self.whole_bytes + self.whole_bytes / 8);
        let mut bytes = charge.attach(self.bytes);
        bytes.advance(unused);
        Message(bytes, None)
    }
}

impl Sink for Results {
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.started_value_bytes = bytes;
        self.reserve(1, bytes);
        open_nested_fields(&[RESULTS_FIELD, HIT_FIELD, VALUE_FIELD], bytes, self.whole());
        &mut self.bytes
    }
}

/// What comes before a response of this length: gRPC's frame, and with an id the start of a
/// `PipelineResponse` that has the response in `field`.
fn write_head(id: Option<u64>, field: u8, bytes: usize, out: &mut impl BufMut) {
    let Some(id) = id else { return write_length(bytes, out) };
    write_length(number_field_bytes(id) + nested_bytes(1, bytes), out);
    write_number_field(ID_FIELD, id, out);
    open_nested_fields(&[field], bytes, out);
}

fn write_length(bytes: usize, out: &mut impl BufMut) {
    out.put_u8(0);
    out.put_u32(bytes as u32);
}

fn encode_into(message: &impl prost::Message, out: &mut Vec<u8>) {
    message.encode(out).expect("a vector grows as needed");
}

#[cfg(test)]
mod tests {
    use epg_cache_net::budget::MemoryBudget;
    use epg_cache_proto::{BatchGetResponse, Hit};

    use super::*;
    use crate::server::grpc::convert;

    const LENGTHS: [usize; 11] =
        [0, 1, 120, 127, 128, 16_380, 16_384, 65_537, 2_097_142, 2_097_150, 3_000_000];

    fn hit(value_bytes: usize) -> GetResponse {
        let value = vec![7; value_bytes].into();
        GetResponse { result: Some(get_response::Result::Hit(Hit { value })) }
    }

    fn check<M: prost::Message + Default + PartialEq>(
        reply: impl Fn(Reservation) -> Reply,
        bare: M,
        payload: fn(M) -> Payload,
    ) {
        let encoded = |id| {
            let charge = MemoryBudget::new(4 << 20).open().try_reserve_shared(4 << 20).unwrap();
            let Message(head, tail) = reply(charge).encode(id);
            let mut bytes = Bytes::from([head, tail.unwrap_or_default()].concat());
            assert_eq!((bytes.get_u8(), bytes.get_u32() as usize), (0, bytes.len()));
            bytes
        };
        assert!(M::decode(encoded(None)).unwrap() == bare);
        let response = Some(payload(bare));
        for id in [0, 300, u64::MAX] {
            let decoded = PipelineResponse::decode(encoded(Some(id))).unwrap();
            assert!(decoded.id == id && decoded.response == response);
        }
    }

    #[test]
    fn prost_reads_a_hit_that_was_framed_by_hand() {
        for bytes in LENGTHS {
            check(
                |charge| Reply::Single(Payload::Get(hit(bytes)), charge),
                hit(bytes),
                Payload::Get,
            );
        }
    }

    #[test]
    fn prost_reads_a_batch_and_finds_no_trace_of_abandoned_values() {
        for bytes in LENGTHS {
            let reply = |charge| {
                let mut results = Results::new();
                results.start_value(5).extend(b"torn!");
                results.start_value(bytes).extend(vec![7; bytes]);
                results.keep_value();
                results.start_value(5).extend(b"torn!");
                results.push(&convert::deferred());
                results.start_value(5).extend(b"torn!");
                assert_eq!(results.value_bytes(), bytes);
                Reply::Batch(results, charge)
            };
            let results = vec![hit(bytes), convert::deferred()];
            check(reply, BatchGetResponse { results }, Payload::BatchGet);
        }
        let empty = BatchGetResponse::default();
        check(|charge| Reply::Batch(Results::new(), charge), empty, Payload::BatchGet);
    }
}
