//! Lets gRPC's C core, and so its Python, PHP, Ruby and C++ clients, use a Unix socket with their
//! default settings.
//!
//! These clients send the socket's percent-encoded path as the `:authority` header, and `h2` resets
//! a call whose host contains a `%`. The daemon never reads that header, so this module replaces
//! each `%` in it with `_` before `h2` sees it. The clients send the header without Huffman coding,
//! and its length does not change, so the HPACK tables on both sides stay consistent.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;
const AUTHORITY: &[u8] = b":authority";
/// The index of `:authority` in HPACK's static table.
const AUTHORITY_INDEX: u32 = 1;

/// The meaning of an integer in a header block (RFC 7541, section 6).
#[derive(Clone, Copy)]
enum IntegerKind {
    /// An indexed field or a table size update. No name or value follows it.
    Standalone,
    NameIndex,
    NameLength {
        is_plain: bool,
    },
    ValueLength {
        is_rewritten: bool,
    },
}

/// The HPACK parser's state, which says what the next byte of a header block is.
#[derive(Clone, Copy)]
enum HpackState {
    Start,
    RestOfInteger { kind: IntegerKind, sum: u32, shift: u32 },
    NameLength,
    Name { bytes_left: u32, is_authority: bool },
    ValueLength { is_authority: bool },
    Value { bytes_left: u32, is_rewritten: bool },
}

impl HpackState {
    /// Consumes one byte, rewrites it if necessary, and returns the next state.
    fn advance(self, byte: &mut u8) -> Self {
        let (next, has_top_bit) = (*byte, *byte & 0x80 != 0);
        let start_integer = |kind, mask: u8| match next & mask {
            prefix if prefix == mask => Self::RestOfInteger { kind, sum: mask.into(), shift: 0 },
            prefix => Self::after_integer(kind, prefix.into()),
        };
        match self {
            Self::Start => match next {
                0x80.. => start_integer(IntegerKind::Standalone, 0x7f),
                0x40.. => start_integer(IntegerKind::NameIndex, 0x3f),
                0x20.. => start_integer(IntegerKind::Standalone, 0x1f),
                _ => start_integer(IntegerKind::NameIndex, 0x0f),
            },
            Self::RestOfInteger { kind, sum, shift } => {
                // `h2` refuses a number that overflows.
                let sum = sum.wrapping_add(u32::from(next & 0x7f).unbounded_shl(shift));
                match has_top_bit {
                    true => Self::RestOfInteger { kind, sum, shift: shift.saturating_add(7) },
                    false => Self::after_integer(kind, sum),
                }
            }
            Self::NameLength => {
                start_integer(IntegerKind::NameLength { is_plain: !has_top_bit }, 0x7f)
            }
            Self::Name { bytes_left, is_authority } => {
                let is_authority =
                    is_authority && next == AUTHORITY[AUTHORITY.len() - bytes_left as usize];
                match bytes_left - 1 {
                    0 => Self::ValueLength { is_authority },
                    bytes_left => Self::Name { bytes_left, is_authority },
                }
            }
            Self::ValueLength { is_authority } => start_integer(
                IntegerKind::ValueLength { is_rewritten: is_authority && !has_top_bit },
                0x7f,
            ),
            Self::Value { bytes_left, is_rewritten } => {
                *byte = if is_rewritten && next == b'%' { b'_' } else { next };
                Self::after_integer(IntegerKind::ValueLength { is_rewritten }, bytes_left - 1)
            }
        }
    }

    fn after_integer(kind: IntegerKind, value: u32) -> Self {
        match (kind, value) {
            (IntegerKind::Standalone, _) | (IntegerKind::ValueLength { .. }, 0) => Self::Start,
            (IntegerKind::NameIndex, 0) => Self::NameLength,
            (IntegerKind::NameIndex, index) => {
                Self::ValueLength { is_authority: index == AUTHORITY_INDEX }
            }
            (IntegerKind::NameLength { .. }, 0) => Self::ValueLength { is_authority: false },
            (IntegerKind::NameLength { is_plain }, bytes_left) => Self::Name {
                bytes_left,
                is_authority: is_plain && bytes_left as usize == AUTHORITY.len(),
            },
            (IntegerKind::ValueLength { is_rewritten }, bytes_left) => {
                Self::Value { bytes_left, is_rewritten }
            }
        }
    }
}

/// Tracks a connection's frame boundaries, so that only header blocks are rewritten.
struct Rewriter {
    header: [u8; FRAME_HEADER_BYTES],
    header_bytes_read: usize,
    payload_bytes: usize,
    /// How many bytes of the current frame's payload have been read.
    offset: usize,
    padding_bytes: usize,
    hpack: HpackState,
}

impl Rewriter {
    fn new() -> Self {
        Self {
            header: [0; _],
            header_bytes_read: 0,
            payload_bytes: PREFACE_BYTES,
            offset: 0,
            padding_bytes: 0,
            hpack: HpackState::Start,
        }
    }

    fn rewrite(&mut self, mut bytes: &mut [u8]) {
        loop {
            let (payload, rest) =
                bytes.split_at_mut((self.payload_bytes - self.offset).min(bytes.len()));
            if matches!(self.header[3], HEADERS | CONTINUATION) {
                self.rewrite_headers(payload);
            }
            self.offset += payload.len();
            let Some((next, rest)) = rest.split_first_mut() else { return };
            self.header[self.header_bytes_read] = *next;
            self.header_bytes_read = (self.header_bytes_read + 1) % FRAME_HEADER_BYTES;
            if let (0, [high, middle, low, kind, ..]) = (self.header_bytes_read, self.header) {
                self.payload_bytes = u32::from_be_bytes([0, high, middle, low]) as usize;
                (self.offset, self.padding_bytes) = (0, 0);
                if kind == HEADERS {
                    self.hpack = HpackState::Start;
                }
            }
            bytes = rest;
        }
    }

    /// Rewrites part of a HEADERS or CONTINUATION payload. This skips the padding length and the
    /// priority that may precede the header block, and the padding that may follow it.
    fn rewrite_headers(&mut self, payload: &mut [u8]) {
        let has_flag = |flag| self.header[3] == HEADERS && self.header[4] & flag != 0;
        let is_padded = has_flag(PADDED);
        let block_start =
            usize::from(is_padded) + if has_flag(PRIORITY) { PRIORITY_BYTES } else { 0 };
        for (offset, byte) in (self.offset..).zip(payload) {
            if is_padded && offset == 0 {
                self.padding_bytes = (*byte).into();
            } else if offset >= block_start && offset + self.padding_bytes < self.payload_bytes {
                self.hpack = self.hpack.advance(byte);
            }
        }
    }
}

/// A socket that rewrites `:authority` in what is read from it. It must see the connection from the
/// first byte.
pub struct AuthorityFilter<S> {
    socket: S,
    rewriter: Option<Rewriter>,
}

impl<S> AuthorityFilter<S> {
    pub fn new(socket: S, is_enabled: bool) -> Self {
        Self { socket, rewriter: is_enabled.then(Rewriter::new) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for AuthorityFilter<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if let Some(rewriter) = &mut self.rewriter {
            rewriter.rewrite(&mut buffer.filled_mut()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for AuthorityFilter<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client_bytes(escape: &str) -> Vec<u8> {
        let frame = |kind: u8, payload: &[u8]| {
            [&(payload.len() as u32).to_be_bytes()[1..], &[kind, 0, 0, 0, 0, 1], payload].concat()
        };
        let short = |escape: &str| format!("@\n:authority\x05a{escape}2Fb@\x01x\x01%");
        let long = format!("@\n:authority\x7f\x02{}@\x01x\x01%", format!("{escape}2F").repeat(43));
        let (first, second) = long.as_bytes().split_at(7);
        [
            vec![b'P'; PREFACE_BYTES],
            frame(4, b""),
            frame(HEADERS, short(escape).as_bytes()),
            frame(0, short("%").repeat(20).as_bytes()),
            // An `:authority` that is named by its index, and then a header that follows the value
            // ":authority" and must not change.
            frame(HEADERS, format!("A\x01{escape}@\x01x\n:authority@\x01y\x01%").as_bytes()),
            frame(HEADERS, first),
            frame(CONTINUATION, second),
        ]
        .concat()
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        for size in 1..=client_bytes("%").len() {
            let (mut bytes, mut rewriter) = (client_bytes("%"), Rewriter::new());
            bytes.chunks_mut(size).for_each(|chunk| rewriter.rewrite(chunk));
            assert!(bytes == client_bytes("_"), "in pieces of {size}");
        }
    }
}
