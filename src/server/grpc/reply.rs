//! Writes responses. Each carries its charge until the transport has sent its last byte.

use std::{convert::Infallible, mem};

use bytes::Bytes;
use epg_cache_proto::{
    GetResponse, PipelineResponse, get_response, pipeline_response::Response as Payload,
};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint},
};
use tonic::{Status, body::Body, metadata::GRPC_CONTENT_TYPE};

use super::frames::HEAD_BYTES;
use crate::server::budget::Charge;

/// A longer value is sent from where it lies, behind a head written by hand.
const COPIED_VALUE_BYTES: usize = 64 << 10;
const TINY_MESSAGE_BYTES: usize = 256;
/// The numbers in `cache.proto` of the fields that lead to a value.
const VALUE_FIELD: u32 = 1;
const HIT_FIELD: u32 = 1;
const GET_FIELD: u32 = 2;

/// One of the responses that a `Pipeline` can carry, and the room for it.
pub struct Reply {
    pub payload: Payload,
    pub charge: Charge,
}

/// A part of a response's body.
pub enum Part {
    Message(Bytes, Option<Bytes>),
    End(Option<Status>),
}

impl Reply {
    /// As a `PipelineResponse` if there is an id, and otherwise as the bare response.
    pub fn encode(self, id: Option<u64>) -> Part {
        let Self { payload, charge } = self;
        match (id, payload) {
            (_, Payload::Get(GetResponse { result: Some(get_response::Result::Hit(hit)) }))
                if hit.value.len() > COPIED_VALUE_BYTES =>
            {
                let head = head_of_hit(id, hit.value.len());
                Part::Message(head.into(), Some(charge.attach(hit.value)))
            }
            (Some(id), payload) => {
                message(&PipelineResponse { id, response: Some(payload) }, charge)
            }
            (None, Payload::Get(bare)) => message(&bare, charge),
            (None, Payload::BatchGet(bare)) => message(&bare, charge),
            (None, Payload::Put(bare)) => message(&bare, charge),
            (None, Payload::Release(bare)) => message(&bare, charge),
            (None, Payload::Failure(it)) => {
                Part::End(Some(Status::new(it.code.into(), it.message)))
            }
        }
    }
}

pub fn message(message: &impl Message, charge: Charge) -> Part {
    let length = message.encoded_len();
    let mut bytes = framed(length, length);
    message.encode_raw(&mut bytes);
    Part::Message(charge.attach(bytes), None)
}

fn framed(length: usize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(HEAD_BYTES + capacity);
    bytes.push(0);
    bytes.extend_from_slice(&(length as u32).to_be_bytes());
    bytes
}

/// All of a hit's message but its value, which is the last field at every level.
fn head_of_hit(id: Option<u64>, value_bytes: usize) -> Vec<u8> {
    let mut head = Vec::new();
    for field in [VALUE_FIELD, HIT_FIELD].into_iter().chain(id.map(|_| GET_FIELD)) {
        let mut outer = Vec::new();
        encode_key(field, WireType::LengthDelimited, &mut outer);
        encode_varint((head.len() + value_bytes) as u64, &mut outer);
        head = [outer, head].concat();
    }
    let id = PipelineResponse { id: id.unwrap_or(0), response: None }.encode_to_vec();
    [framed(id.len() + head.len() + value_bytes, 0), id, head].concat()
}

/// Joins runs of tiny messages. Each would be an HTTP/2 frame of its own, and a peer takes
/// thousands of those for an attack.
pub fn merge(parts: Vec<Part>) -> Vec<Part> {
    struct Joined {
        bytes: Vec<u8>,
        _charged: Vec<Bytes>,
    }

    impl AsRef<[u8]> for Joined {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    if parts.len() == 1 {
        return parts;
    }
    let (mut merged, mut run) = (Vec::new(), Vec::<Bytes>::new());
    for part in parts.into_iter().map(Some).chain([None]) {
        match part {
            Some(Part::Message(bytes, None)) if bytes.len() < TINY_MESSAGE_BYTES => run.push(bytes),
            other => {
                if !run.is_empty() {
                    let joined = Joined { bytes: run.concat(), _charged: mem::take(&mut run) };
                    merged.push(Part::Message(Bytes::from_owner(joined), None));
                }
                merged.extend(other);
            }
        }
    }
    merged
}

pub fn response(parts: impl Stream<Item = Part> + Send + 'static) -> Response<Body> {
    let frames = parts.flat_map(|part| {
        let frames = match part {
            Part::Message(head, tail) => [Some(Frame::data(head)), tail.map(Frame::data)],
            Part::End(failure) => [Some(Frame::trailers(trailers(failure))), None],
        };
        stream::iter(frames.into_iter().flatten().map(Ok::<_, Infallible>))
    });
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

fn trailers(failure: Option<Status>) -> HeaderMap {
    let mut trailers = HeaderMap::with_capacity(2);
    match failure {
        // That fails only for a message that cannot be escaped, and the code is set before it.
        Some(status) => _ = status.add_header(&mut trailers),
        None => _ = trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0")),
    }
    trailers
}

/// Keeps `guard` until the response has been sent or given up.
pub fn holding(response: Response<Body>, guard: impl Send + 'static) -> Response<Body> {
    response.map(|body| {
        Body::new(body.map_err(move |error| {
            let _held = &guard;
            error
        }))
    })
}

#[cfg(test)]
mod tests {
    use epg_cache_proto::Hit;

    use super::*;

    #[test]
    fn the_head_written_by_hand_is_what_prost_writes() {
        for value_bytes in [1, 120, 127, 128, 16_380, 16_384, 2_097_150, 3_000_000] {
            let value = vec![7; value_bytes];
            let hit = get_response::Result::Hit(Hit { value: value.clone().into() });
            let get = GetResponse { result: Some(hit) };
            for id in [None, Some(0), Some(u64::MAX)] {
                let whole = id.map_or(get.encode_to_vec(), |id| {
                    PipelineResponse { id, response: Some(Payload::Get(get.clone())) }
                        .encode_to_vec()
                });
                let by_hand = [head_of_hit(id, value_bytes), value.clone()].concat();
                assert!(by_hand == [framed(whole.len(), 0), whole].concat());
            }
        }
    }
}
