//! Reads the length-prefixed messages of a gRPC request, within the memory budget.
//!
//! ```text
//! | compressed: 1 byte | length: 4 bytes, big-endian | a protobuf message |
//! ```

use std::sync::Arc;

use bytes::{Buf, Bytes};
use epg_cache_net::budget::ConnectionBudget;
use epg_cache_proto::{framing::PREFIX_BYTES, limits::MAX_BATCH_KEYS};
use h2::RecvStream;
use prost::Message;

use super::{error::CallError, wire_format};

/// No request within the limits has this many fields, even with each byte of a packed field counted
/// as one.
const MAX_FIELDS: usize = 15 * MAX_BATCH_KEYS;
/// The numbers of the fields in `cache.proto` that hold lists of their own.
const PAGE_IDS_FIELD: u64 = 2;
const INVALIDATE_ROWS_FIELD: u64 = 7;
const PUT_ROWS_FIELD: u64 = 9;

pub struct MessageReader {
    body: RecvStream,
    unread: Bytes,
    budget: Arc<ConnectionBudget>,
    max_message_bytes: usize,
}

impl MessageReader {
    pub fn new(body: RecvStream, budget: Arc<ConnectionBudget>, max_message_bytes: usize) -> Self {
        Self { body, unread: Bytes::new(), budget, max_message_bytes }
    }

    /// Waits for the start of the next message, and returns false if the request ends first. This
    /// is safe to cancel.
    pub async fn has_more(&mut self) -> Result<bool, CallError> {
        while self.unread.is_empty() {
            let Some(data) = receive(&mut self.body).await else { return Ok(false) };
            self.unread = data.map_err(|_| CallError::Truncated)?;
        }
        Ok(true)
    }

    /// Reads one message. If the client stalls partway, the reservation becomes overdue, which
    /// closes the connection.
    pub async fn next(&mut self) -> Result<Bytes, CallError> {
        let mut prefix = [0; PREFIX_BYTES];
        if self.unread.try_copy_to_slice(&mut prefix).is_err() {
            prefix.copy_from_slice(&self.read_exact(PREFIX_BYTES).await?);
        }
        let [compressed, length @ ..] = prefix;
        let (found, limit) = (u32::from_be_bytes(length) as usize, self.max_message_bytes);
        if compressed != 0 {
            return Err(CallError::Compressed);
        }
        if found > limit {
            return Err(CallError::MessageTooLarge { found, limit });
        }
        if found <= self.unread.len() {
            return Ok(self.unread.split_to(found));
        }
        self.read_exact(found).await
    }

    /// Reserves memory for `length` bytes, and collects them from as many HTTP/2 frames as it
    /// takes.
    async fn read_exact(&mut self, length: usize) -> Result<Bytes, CallError> {
        let reservation = self.budget.reserve_request(length).await?;
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            if !self.has_more().await? {
                return Err(CallError::Truncated);
            }
            let part = self.unread.split_to(self.unread.len().min(length - bytes.len()));
            bytes.extend_from_slice(&part);
        }
        Ok(reservation.attach(bytes))
    }
}

/// Receives the next bytes of a request, and releases as much of the flow-control window to the
/// sender.
pub async fn receive(body: &mut RecvStream) -> Option<Result<Bytes, h2::Error>> {
    // `release_capacity` fails only if the stream has ended, which the next call reports.
    Some(body.data().await?.inspect(|data| _ = body.flow_control().release_capacity(data.len())))
}

/// Where a message type has its repeated fields.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RepeatedFields {
    TopLevel,
    /// At the top level of a `PutRequest`, and in its rows.
    Put,
    /// At the top level of an `InvalidateRequest`, in its rows, and as its packed page ids.
    Invalidate,
    /// In the request that a `PipelineRequest` holds.
    Pipeline,
}

/// Decodes a message, unless it has too many fields. They are counted first, because two bytes on
/// the wire can decode to an item of fifty bytes in memory.
pub fn decode<M: Message + Default>(
    message: Bytes,
    repeated: RepeatedFields,
) -> Result<M, CallError> {
    if message.len() > 2 * MAX_FIELDS && count_fields(&message, repeated) > MAX_FIELDS {
        return Err(CallError::TooManyFields(MAX_FIELDS));
    }
    Ok(M::decode(message)?)
}

/// Stops counting once the count exceeds [`MAX_FIELDS`], or at malformed input, which the decoder
/// then reports.
fn count_fields(message: &[u8], repeated: RepeatedFields) -> usize {
    let mut count = 0;
    for field in wire_format::fields(message) {
        count += 1 + match (field.contents, repeated) {
            (Some(page_ids), RepeatedFields::Invalidate) if field.number == PAGE_IDS_FIELD => {
                page_ids.len()
            }
            (Some(rows), RepeatedFields::Invalidate) if field.number == INVALIDATE_ROWS_FIELD => {
                count_fields(rows, RepeatedFields::TopLevel)
            }
            (Some(rows), RepeatedFields::Put) if field.number == PUT_ROWS_FIELD => {
                count_fields(rows, RepeatedFields::TopLevel)
            }
            (Some(request), RepeatedFields::Pipeline) => count_fields(request, RepeatedFields::Put),
            _ => 0,
        };
        if count > MAX_FIELDS {
            break;
        }
    }
    count
}
