//! Reads the messages of a request, within the budget.
//!
//! ```text
//! | compressed: 1 byte | length: 4 bytes, big-endian | a protobuf message |
//! ```

use std::sync::Arc;

use bytes::{Buf, Bytes};
use epg_cache_net::budget::ConnectionBudget;
use epg_cache_proto::limits::MAX_BATCH_KEYS;
use h2::RecvStream;
use prost::Message;

use super::{error::CallError, wire_format};

pub const PREFIX_BYTES: usize = 5;
/// More than any request within the limits has, with a packed byte counted as a field.
const MAX_FIELDS: usize = 10 * MAX_BATCH_KEYS;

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

    /// Waits for the start of a message; false if the request ends first. May be cancelled.
    pub async fn has_more(&mut self) -> Result<bool, CallError> {
        while self.unread.is_empty() {
            let Some(data) = receive(&mut self.body).await else { return Ok(false) };
            self.unread = data.map_err(|_| CallError::Truncated)?;
        }
        Ok(true)
    }

    /// Reads a message. If the client stalls within it, the budget closes its connection.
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

/// The next bytes of a request, in return for which its sender may send as many more.
pub async fn receive(body: &mut RecvStream) -> Option<Result<Bytes, h2::Error>> {
    // That fails only if the stream has ended meanwhile, and the next call says so.
    Some(body.data().await?.inspect(|data| _ = body.flow_control().release_capacity(data.len())))
}

/// Where a kind of message has its repeated fields.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RepeatedFields {
    TopLevel,
    OneLevelDown,
    /// At the top, and as packed numbers in the field with this number.
    AlsoPackedIn(u64),
}

/// Counts a message's items first, since two bytes on the wire can make one of fifty in memory.
pub fn decode<M: Message + Default>(
    message: Bytes,
    repeated: RepeatedFields,
) -> Result<M, CallError> {
    if message.len() > 2 * MAX_FIELDS && count_fields(&message, repeated) > MAX_FIELDS {
        return Err(CallError::TooManyFields(MAX_FIELDS));
    }
    Ok(M::decode(message)?)
}

/// Stops once the count is over [`MAX_FIELDS`], or at damage, which the decoder then reports.
fn count_fields(message: &[u8], repeated: RepeatedFields) -> usize {
    let mut count = 0;
    for field in wire_format::fields(message) {
        count += 1 + match (field.contents, repeated) {
            (Some(packed), RepeatedFields::AlsoPackedIn(number)) if number == field.number => {
                packed.len()
            }
            (Some(inner), RepeatedFields::OneLevelDown) => {
                count_fields(inner, RepeatedFields::TopLevel)
            }
            _ => 0,
        };
        if count > MAX_FIELDS {
            break;
        }
    }
    count
}
