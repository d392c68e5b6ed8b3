//! Reads the messages of a request, within the budget.
//!
//! ```text
//! | compressed: 1 byte | length: 4 bytes, big-endian | a protobuf message |
//! ```

use std::sync::Arc;

use bytes::{Buf, Bytes};
use epg_cache_proto::limits::MAX_BATCH_KEYS;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prost::{
    Message,
    encoding::{self, DecodeContext, WireType},
};

use super::error::CallError;
use crate::server::budget::Account;

pub const HEAD_BYTES: usize = 5;
/// More than any request within the limits has.
const MAX_FIELDS: usize = 8 * MAX_BATCH_KEYS;

pub struct Frames {
    body: Incoming,
    unread: Bytes,
    account: Arc<Account>,
    max_message_bytes: usize,
}

impl Frames {
    pub fn new(body: Incoming, account: Arc<Account>, max_message_bytes: usize) -> Self {
        Self { body, unread: Bytes::new(), account, max_message_bytes }
    }

    /// Waits for the start of a message; false if the request ends first. May be cancelled.
    pub async fn has_more(&mut self) -> Result<bool, CallError> {
        while self.unread.is_empty() {
            let Some(frame) = self.body.frame().await else { return Ok(false) };
            self.unread = frame.map_err(|_| CallError::CutShort)?.into_data().unwrap_or_default();
        }
        Ok(true)
    }

    /// Reads a message. If the client stalls within it, the budget closes its connection.
    pub async fn next(&mut self) -> Result<Bytes, CallError> {
        let mut head = [0; HEAD_BYTES];
        if self.unread.try_copy_to_slice(&mut head).is_err() {
            head.copy_from_slice(&self.gather(HEAD_BYTES).await?);
        }
        let [compressed, length @ ..] = head;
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
        self.gather(found).await
    }

    async fn gather(&mut self, length: usize) -> Result<Bytes, CallError> {
        let charge = self.account.for_request(length).await?;
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            if !self.has_more().await? {
                return Err(CallError::CutShort);
            }
            let part = self.unread.split_to(self.unread.len().min(length - bytes.len()));
            bytes.extend_from_slice(&part);
        }
        Ok(charge.attach(bytes))
    }
}

/// Decodes a message whose lists lie `depth` messages down. They are counted first, since two bytes
/// on the wire can make an item of fifty in memory.
pub fn decode<M: Message + Default>(message: Bytes, depth: usize) -> Result<M, CallError> {
    if message.len() > 2 * MAX_FIELDS {
        count_fields(&message, depth, &mut 0)?;
    }
    Ok(M::decode(message)?)
}

fn count_fields(mut message: &[u8], depth: usize, count: &mut usize) -> Result<(), CallError> {
    while message.has_remaining() {
        *count += 1;
        if *count > MAX_FIELDS {
            return Err(CallError::TooManyFields(MAX_FIELDS));
        }
        let (tag, wire_type) = encoding::decode_key(&mut message)?;
        let mut field = message;
        encoding::skip_field(wire_type, tag, &mut message, DecodeContext::default())?;
        if depth > 0 && wire_type == WireType::LengthDelimited {
            let length = encoding::decode_varint(&mut field)? as usize;
            // An unknown field need not hold a message, and the decoder finds real damage.
            if let Err(error @ CallError::TooManyFields(_)) =
                count_fields(&field[..length], depth - 1, count)
            {
                return Err(error);
            }
        }
    }
    Ok(())
}
