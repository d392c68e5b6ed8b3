//! Fuzzes the reading and decoding of gRPC requests, and checks two properties:
//!
//! - A request yields the same messages however HTTP/2 splits it into frames.
//! - A message decodes just as it does with prost alone, unless it is refused for having too many
//!   fields. A refused message must exceed the request limits anyway, or pass once it is
//!   re-encoded.

#![no_main]

#[path = "../src/server/grpc/frames.rs"]
mod frames;
#[path = "../src/server/grpc/wire_format.rs"]
pub mod wire_format;

/// A stub of the only type that those files import from the rest of the daemon.
mod error {
    #[derive(Debug, thiserror::Error)]
    #[error("{self:?}")]
    pub enum CallError {
        MessageTooLarge { found: usize, limit: usize },
        TooManyFields(usize),
        Undecodable(#[from] prost::DecodeError),
        Truncated,
        Compressed,
        Exhausted(#[from] epg_cache_net::budget::Exhausted),
    }
}

use std::sync::LazyLock;

use bytes::Bytes;
use epg_cache_proto::{
    BatchGetRequest, InvalidateRequest, PipelineRequest, PutRequest, Rows, framing::PREFIX_BYTES,
    limits::MAX_BATCH_KEYS, pipeline_request::Request,
};
use error::CallError;
use frames::{MessageReader, RepeatedFields};
use libfuzzer_sys::arbitrary::{self, Unstructured};
use prost::Message;
use tokio::runtime::{Builder, Runtime};

const MAX_MESSAGE_BYTES: usize = 300;
/// `h2` closes a connection that has a hundred small frames unread.
const MAX_FRAMES: usize = 90;
/// No accepted message may decode to more items than this.
const MAX_ITEMS: usize = 30 * MAX_BATCH_KEYS;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match bytes {
        [0, size, body @ ..] => {
            let frame_bytes = usize::from(*size) + 1;
            let body = &body[..body.len().min(MAX_FRAMES * frame_bytes)];
            let read = RUNTIME.block_on(read_over_http2(body, frame_bytes));
            assert_eq!(read, read_at_once(body));
        }
        [kind, rest @ ..] => _ = check_decoding(*kind, &mut Unstructured::new(rest)),
        [] => {}
    }
});

/// The messages, and the error that ended them.
type Outcome = (Vec<Bytes>, Option<String>);

fn read_at_once(mut body: &[u8]) -> Outcome {
    let mut messages = Vec::new();
    let error = loop {
        let Some((&[compressed, length @ ..], rest)) = body.split_first_chunk::<PREFIX_BYTES>()
        else {
            break (!body.is_empty()).then_some(CallError::Truncated);
        };
        let found = u32::from_be_bytes(length) as usize;
        if compressed != 0 {
            break Some(CallError::Compressed);
        } else if found > MAX_MESSAGE_BYTES {
            break Some(CallError::MessageTooLarge { found, limit: MAX_MESSAGE_BYTES });
        }
        let Some((message, rest)) = rest.split_at_checked(found) else {
            break Some(CallError::Truncated);
        };
        messages.push(Bytes::copy_from_slice(message));
        body = rest;
    };
    (messages, error.map(|error| error.to_string()))
}

async fn read_over_http2(body: &[u8], frame_bytes: usize) -> Outcome {
    let (client_io, server_io) = tokio::io::duplex(1 << 16);
    let (client, server) =
        tokio::join!(h2::client::handshake(client_io), h2::server::handshake(server_io));
    let ((mut client, sending), mut server) = (client.unwrap(), server.unwrap());
    let request = http::Request::post("http://localhost/").body(()).unwrap();
    let (_response, mut stream) = client.send_request(request, false).unwrap();
    for part in body.chunks(frame_bytes) {
        stream.send_data(Bytes::copy_from_slice(part), false).unwrap();
    }
    stream.send_data(Bytes::new(), true).unwrap();
    let reading = async {
        let (request, _respond) = server.accept().await.unwrap().unwrap();
        let budget = epg_cache_net::budget::MemoryBudget::new(MAX_MESSAGE_BYTES).open();
        let mut reader = MessageReader::new(request.into_body(), budget, MAX_MESSAGE_BYTES);
        let mut messages = Vec::new();
        let all = async {
            while reader.has_more().await? {
                messages.push(reader.next().await?);
            }
            Ok::<_, CallError>(())
        };
        let error = tokio::select! {
            biased;
            outcome = all => outcome.err().map(|error| error.to_string()),
            _ = server.accept() => panic!("the connection has ended"),
        };
        (messages, error)
    };
    tokio::select! {
        biased;
        outcome = reading => outcome,
        ended = sending => panic!("the connection has ended: {ended:?}"),
    }
}

/// Builds a message from repeated pieces, because fields are counted only in long messages.
fn long_message(input: &mut Unstructured<'_>, depth: usize) -> arbitrary::Result<Vec<u8>> {
    let mut message = Vec::new();
    for _ in 0..input.int_in_range(1..=3)? {
        if depth < 3 && input.arbitrary()? {
            let (number, inner) = (input.int_in_range(1..=9)?, long_message(input, depth + 1)?);
            wire_format::open_nested_fields(&[number], inner.len(), &mut message);
            message.extend(inner);
        } else {
            let (length, times) =
                (input.int_in_range(1..=8)?, *input.choose(&[1, 1, 16, 1024, 6000, 22_000])?);
            message.extend(input.bytes(length)?.repeat(times));
        }
    }
    Ok(message)
}

fn check_decoding(kind: u8, input: &mut Unstructured<'_>) -> arbitrary::Result<()> {
    let message = Bytes::from(long_message(input, 0)?);
    let batch_items = |batch: &BatchGetRequest| batch.keys.len();
    let rows_items = |rows: &[Rows]| rows.iter().map(|rows| 1 + rows.values.len()).sum::<usize>();
    let put_items = |put: &PutRequest| put.tables.len() + put.tags.len() + rows_items(&put.rows);
    match kind % 4 {
        0 => check(message, RepeatedFields::TopLevel, batch_items),
        1 => check(message, RepeatedFields::Put, put_items),
        2 => check(message, RepeatedFields::Invalidate, |request: &InvalidateRequest| {
            let InvalidateRequest { keys, page_ids, functions, tables, tags, rows, .. } = request;
            keys.len()
                + page_ids.len()
                + functions.len()
                + tables.len()
                + tags.len()
                + rows_items(rows)
        }),
        _ => {
            check(message, RepeatedFields::Pipeline, |call: &PipelineRequest| match &call.request {
                Some(Request::BatchGet(batch)) => batch_items(batch),
                Some(Request::Put(put)) => put_items(put),
                _ => 0,
            })
        }
    }
    Ok(())
}

fn check<M: Message + Default + PartialEq>(
    message: Bytes,
    repeated: RepeatedFields,
    items: impl Fn(&M) -> usize,
) {
    match (frames::decode::<M>(message.clone(), repeated), M::decode(message)) {
        (Ok(decoded), Ok(expected)) => assert!(decoded == expected && items(&decoded) <= MAX_ITEMS),
        (Err(CallError::TooManyFields(_)), Ok(expected)) => {
            // When encoded as a client would encode it, with no unknown or duplicate fields, the
            // message must pass unless it exceeds the limits.
            let reencoded = frames::decode::<M>(expected.encode_to_vec().into(), repeated);
            assert!(reencoded.is_ok() || items(&expected) > MAX_BATCH_KEYS);
        }
        (Err(_), Err(_)) => {}
        (ours, _) => panic!("it disagrees with protobuf: {:?}", ours.err()),
    }
}
