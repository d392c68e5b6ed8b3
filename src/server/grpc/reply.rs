//! Encodes responses. Each one holds its reservation until the transport has sent its last byte.
//!
//! The protobuf fields that enclose a large or batched value are encoded here and not by prost, so
//! that the value is copied only once.

use bytes::{Buf, BufMut, Bytes};
use epg_cache_arena::Sink;
use epg_cache_net::budget::Reservation;
use epg_cache_proto::{
    GetResponse, PipelineResponse,
    framing::{self, Kind},
    get_response,
    pipeline_response::Response as Payload,
};
use prost::Message as _;

use super::wire_format::{
    nested_bytes, number_field_bytes, open_nested_fields, write_number_field,
};

/// A longer value is sent from its own buffer, without being copied into the message.
const MAX_COPIED_VALUE_BYTES: usize = 64 << 10;
/// Enough for a miss with its ticket, or for the framing of a hit.
pub const RESULT_OVERHEAD_BYTES: usize = 64;
/// A lookup first reserves enough memory for a value of this size.
pub const SMALL_VALUE_BYTES: usize = epg_cache_cache::SHARED_COPY_BYTES;
/// The numbers in `cache.proto` of the fields that enclose a value.
const ID_FIELD: u8 = 1;
const GET_FIELD: u8 = 2;
const BATCH_GET_FIELD: u8 = 3;
const RESULTS_FIELD: u8 = 1;
const HIT_FIELD: u8 = 1;
const VALUE_FIELD: u8 = 1;

/// A length-prefixed message. The second part, if there is one, is a large value in its own buffer.
pub struct Message(pub Bytes, pub Option<Bytes>);

/// One of the responses that a `Pipeline` can carry, with the memory that is reserved for it.
pub enum Reply {
    Single(Payload, Reservation),
    Batch(BatchResults, Reservation),
}

impl Reply {
    /// Encodes the reply as a `PipelineResponse` if there is an id, and otherwise as the bare
    /// response.
    pub fn encode(self, id: Option<u64>) -> Message {
        match (id, self) {
            (_, Self::Batch(results, reservation)) => results.frame(id, reservation),
            (
                _,
                Self::Single(
                    Payload::Get(GetResponse { result: Some(get_response::Result::Hit(hit)) }),
                    reservation,
                ),
            ) if hit.value.len() > MAX_COPIED_VALUE_BYTES => {
                let mut head = Vec::new();
                let path = [HIT_FIELD, VALUE_FIELD];
                write_head(id, GET_FIELD, nested_bytes(path.len(), hit.value.len()), &mut head);
                open_nested_fields(&path, hit.value.len(), &mut head);
                Message(head.into(), Some(reservation.attach(hit.value)))
            }
            (Some(id), Self::Single(payload, reservation)) => {
                message(&PipelineResponse { id, response: Some(payload) }, reservation)
            }
            (None, Self::Single(payload, reservation)) => match payload {
                Payload::Get(bare) => message(&bare, reservation),
                Payload::BatchGet(bare) => message(&bare, reservation),
                Payload::Put(bare) => message(&bare, reservation),
                Payload::Release(bare) => message(&bare, reservation),
                Payload::Renew(bare) => message(&bare, reservation),
                Payload::Failure(_) => unreachable!("a call of its own fails with a status"),
            },
        }
    }
}

pub fn message(message: &impl prost::Message, reservation: Reservation) -> Message {
    let mut bytes = Vec::new();
    framing::write(Kind::Message, message, &mut bytes);
    Message(reservation.attach(bytes), None)
}

/// An encoded `BatchGetResponse` that is being built. Values are copied into it straight from the
/// arena.
pub struct BatchResults {
    /// `RESULT_OVERHEAD_BYTES` of space for the message's head, then the complete results, and then perhaps
    /// a value that was started but not kept.
    bytes: Vec<u8>,
    /// Where the complete results end in `bytes`.
    complete_bytes: usize,
    value_bytes: usize,
    started_value_bytes: usize,
}

impl BatchResults {
    pub fn new() -> Self {
        Self {
            bytes: Vec::new(),
            complete_bytes: RESULT_OVERHEAD_BYTES,
            value_bytes: 0,
            started_value_bytes: 0,
        }
    }

    pub fn reserve(&mut self, results: usize, value_bytes: usize) {
        let wanted = self.complete_bytes + results * RESULT_OVERHEAD_BYTES + value_bytes;
        self.bytes.reserve(wanted.saturating_sub(self.bytes.len()));
    }

    /// The total size of the values of all hits so far.
    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    /// Keeps the value that was started last, as a hit.
    pub fn keep_value(&mut self) {
        self.complete_bytes = self.bytes.len();
        self.value_bytes += self.started_value_bytes;
    }

    pub fn push(&mut self, result: &GetResponse) {
        open_nested_fields(&[RESULTS_FIELD], result.encoded_len(), self.discard_incomplete());
        result.encode(&mut self.bytes).expect("a vector grows as needed");
        self.complete_bytes = self.bytes.len();
    }

    fn discard_incomplete(&mut self) -> &mut Vec<u8> {
        self.bytes.resize(self.complete_bytes, 0);
        &mut self.bytes
    }

    fn frame(mut self, id: Option<u64>, reservation: Reservation) -> Message {
        let mut head = [0; RESULT_OVERHEAD_BYTES];
        let mut rest = &mut head[..];
        write_head(id, BATCH_GET_FIELD, self.complete_bytes - RESULT_OVERHEAD_BYTES, &mut rest);
        let unused = rest.len();
        self.discard_incomplete()[unused..RESULT_OVERHEAD_BYTES]
            .copy_from_slice(&head[..RESULT_OVERHEAD_BYTES - unused]);
        // The reservation covers only the buffer's length, so the capacity must not be much larger.
        self.bytes.shrink_to(self.complete_bytes + self.complete_bytes / 8);
        let mut bytes = reservation.attach(self.bytes);
        bytes.advance(unused);
        Message(bytes, None)
    }
}

impl Sink for BatchResults {
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.started_value_bytes = bytes;
        self.reserve(1, bytes);
        open_nested_fields(
            &[RESULTS_FIELD, HIT_FIELD, VALUE_FIELD],
            bytes,
            self.discard_incomplete(),
        );
        &mut self.bytes
    }
}

/// Writes what precedes a response of `bytes` bytes: gRPC's length prefix and, if there is an id,
/// the start of a `PipelineResponse` that holds the response in `field`.
fn write_head(id: Option<u64>, field: u8, bytes: usize, out: &mut impl BufMut) {
    let Some(id) = id else { return write_prefix(bytes, out) };
    write_prefix(number_field_bytes(id) + nested_bytes(1, bytes), out);
    write_number_field(ID_FIELD, id, out);
    open_nested_fields(&[field], bytes, out);
}

fn write_prefix(bytes: usize, out: &mut impl BufMut) {
    out.put_slice(&framing::prefix(Kind::Message, bytes));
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
            let reservation =
                MemoryBudget::new(4 << 20).open().try_reserve_shared(4 << 20).unwrap();
            let Message(head, tail) = reply(reservation).encode(id);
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
    fn prost_decodes_a_hit_that_this_module_encoded() {
        for bytes in LENGTHS {
            check(
                |reservation| Reply::Single(Payload::Get(hit(bytes)), reservation),
                hit(bytes),
                Payload::Get,
            );
        }
    }

    #[test]
    fn prost_reads_a_batch_and_finds_no_trace_of_abandoned_values() {
        for bytes in LENGTHS {
            let reply = |reservation| {
                let mut results = BatchResults::new();
                results.start_value(5).extend(b"torn!");
                results.start_value(bytes).extend(vec![7; bytes]);
                results.keep_value();
                results.start_value(5).extend(b"torn!");
                results.push(&convert::deferred());
                results.start_value(5).extend(b"torn!");
                assert_eq!(results.value_bytes(), bytes);
                Reply::Batch(results, reservation)
            };
            let results = vec![hit(bytes), convert::deferred()];
            check(reply, BatchGetResponse { results }, Payload::BatchGet);
        }
        let empty = BatchGetResponse::default();
        check(
            |reservation| Reply::Batch(BatchResults::new(), reservation),
            empty,
            Payload::BatchGet,
        );
    }
}
