//! The plain framing in which our own clients carry the `Pipeline`, on the gRPC port.
//!
//! ```text
//! client:  PREFACE, the value of an `authorization` header, then PipelineRequests
//! daemon:  PREFACE, an AttachResponse, then PipelineResponses
//! frame:   | kind: 1 byte | length: 4 bytes, big-endian | contents |
//! ```
//!
//! Everything after a preface is in frames, and a message has the same frame as in gRPC. The daemon
//! may send a last frame of [`Kind::Status`] in place of any message. Whoever answers with anything
//! but the preface, such as an older daemon or a proxy, is spoken to in gRPC.

use std::time::Duration;

/// It is as long as HTTP/2's preface, so that a server which waits for that one answers at once.
pub const PREFACE: &[u8; 24] = b"EPG-CACHE * FRAMES/1\r\n\r\n";
/// The protocol's name in TLS's ALPN.
pub const ALPN: &[u8] = b"epg-cache-frames/1";
pub const PREFIX_BYTES: usize = 5;
/// A client sends an empty batch this often. The daemon closes a connection
/// that stays silent for several times as long.
pub const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Message = 0,
    /// A `Failure` that says why the daemon is closing the connection.
    Status = 0x80,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BadPrefix {
    #[error("a frame is of the unknown kind {0}")]
    Kind(u8),
    #[error("a frame is {found} bytes, and the limit is {limit}")]
    TooLarge { found: usize, limit: usize },
}

/// Returns a frame's kind, and the length of its contents.
#[inline]
pub fn parse_prefix(prefix: [u8; PREFIX_BYTES], limit: usize) -> Result<(Kind, usize), BadPrefix> {
    let [kind, length @ ..] = prefix;
    let known = [Kind::Message, Kind::Status].into_iter().find(|&known| known as u8 == kind);
    let (kind, found) = (known.ok_or(BadPrefix::Kind(kind))?, u32::from_be_bytes(length) as usize);
    if found > limit { Err(BadPrefix::TooLarge { found, limit }) } else { Ok((kind, found)) }
}

#[inline]
pub fn prefix(kind: Kind, length: usize) -> [u8; PREFIX_BYTES] {
    let [a, b, c, d] = (length as u32).to_be_bytes();
    [kind as u8, a, b, c, d]
}

/// Appends a frame that holds `message`.
pub fn write(kind: Kind, message: &impl prost::Message, out: &mut Vec<u8>) {
    let length = message.encoded_len();
    out.reserve(PREFIX_BYTES + length);
    out.extend_from_slice(&prefix(kind, length));
    message.encode(out).expect("a vector grows as needed");
}

/// Takes the first frame off `input`, if all of it is there.
#[inline]
pub fn take<'a>(input: &mut &'a [u8], limit: usize) -> Result<Option<(Kind, &'a [u8])>, BadPrefix> {
    let Some((&prefix, mut rest)) = input.split_first_chunk() else { return Ok(None) };
    let (kind, length) = parse_prefix(prefix, limit)?;
    let Some(contents) = rest.split_off(..length) else { return Ok(None) };
    *input = rest;
    Ok(Some((kind, contents)))
}
