//! Lets gRPC's C core, and so its Python, PHP, Ruby and C++ clients, use a Unix socket as they come.
//!
//! They name the socket's percent-encoded path as the `:authority`, and `h2` resets a call whose host
//! holds a `%`. Nothing here reads that header, so each `%` in it becomes a `_` on the way in. They
//! send it without Huffman coding, and its length stays, so HPACK's tables stay in step.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const PREFACE_BYTES: usize = 24;
const FRAME_HEAD_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;
const NAME: &[u8] = b":authority";
/// In HPACK's static table.
const NAME_INDEX: u32 = 1;

/// What a number in a header block stands for (RFC 7541, section 6).
#[derive(Clone, Copy)]
enum Number {
    /// An indexed field or a table size, which nothing follows.
    Whole,
    NameIndex,
    NameLength {
        is_plain: bool,
    },
    ValueLength {
        is_mended: bool,
    },
}

/// What the next byte of a header block is.
#[derive(Clone, Copy)]
enum Field {
    Start,
    RestOfNumber { kind: Number, sum: u32, shift: u32 },
    NameLength,
    Name { bytes_left: u32, is_authority: bool },
    ValueLength { is_authority: bool },
    Value { bytes_left: u32, is_mended: bool },
}

impl Field {
    fn after(self, byte: &mut u8) -> Self {
        let (next, has_top_bit) = (*byte, *byte & 0x80 != 0);
        let number = |kind, mask: u8| match next & mask {
            prefix if prefix == mask => Self::RestOfNumber { kind, sum: mask.into(), shift: 0 },
            prefix => Self::after_number(kind, prefix.into()),
        };
        match self {
            Self::Start => match next {
                0x80.. => number(Number::Whole, 0x7f),
                0x40.. => number(Number::NameIndex, 0x3f),
                0x20.. => number(Number::Whole, 0x1f),
                _ => number(Number::NameIndex, 0x0f),
            },
            Self::RestOfNumber { kind, sum, shift } => {
                // `h2` refuses a number that overflows.
                let sum = sum.wrapping_add(u32::from(next & 0x7f).unbounded_shl(shift));
                match has_top_bit {
                    true => Self::RestOfNumber { kind, sum, shift: shift.saturating_add(7) },
                    false => Self::after_number(kind, sum),
                }
            }
            Self::NameLength => number(Number::NameLength { is_plain: !has_top_bit }, 0x7f),
            Self::Name { bytes_left, is_authority } => {
                let is_authority = is_authority && next == NAME[NAME.len() - bytes_left as usize];
                match bytes_left - 1 {
                    0 => Self::ValueLength { is_authority },
                    bytes_left => Self::Name { bytes_left, is_authority },
                }
            }
            Self::ValueLength { is_authority } => {
                number(Number::ValueLength { is_mended: is_authority && !has_top_bit }, 0x7f)
            }
            Self::Value { bytes_left, is_mended } => {
                *byte = if is_mended && next == b'%' { b'_' } else { next };
                Self::after_number(Number::ValueLength { is_mended }, bytes_left - 1)
            }
        }
    }

    fn after_number(kind: Number, value: u32) -> Self {
        match (kind, value) {
            (Number::Whole, _) | (Number::ValueLength { .. }, 0) => Self::Start,
            (Number::NameIndex, 0) => Self::NameLength,
            (Number::NameIndex, index) => Self::ValueLength { is_authority: index == NAME_INDEX },
            (Number::NameLength { .. }, 0) => Self::ValueLength { is_authority: false },
            (Number::NameLength { is_plain }, bytes_left) => Self::Name {
                bytes_left,
                is_authority: is_plain && bytes_left as usize == NAME.len(),
            },
            (Number::ValueLength { is_mended }, bytes_left) => {
                Self::Value { bytes_left, is_mended }
            }
        }
    }
}

/// Follows a connection's frames, so that only header blocks are touched.
struct Mender {
    head: [u8; FRAME_HEAD_BYTES],
    head_bytes: usize,
    payload_bytes: usize,
    /// How much of the payload has passed.
    place: usize,
    padding_bytes: usize,
    field: Field,
}

impl Mender {
    fn new() -> Self {
        Self {
            head: [0; _],
            head_bytes: 0,
            payload_bytes: PREFACE_BYTES,
            place: 0,
            padding_bytes: 0,
            field: Field::Start,
        }
    }

    fn repair(&mut self, mut bytes: &mut [u8]) {
        loop {
            let (payload, rest) =
                bytes.split_at_mut((self.payload_bytes - self.place).min(bytes.len()));
            if matches!(self.head[3], HEADERS | CONTINUATION) {
                self.mend_headers(payload);
            }
            self.place += payload.len();
            let Some((next, rest)) = rest.split_first_mut() else { return };
            self.head[self.head_bytes] = *next;
            self.head_bytes = (self.head_bytes + 1) % FRAME_HEAD_BYTES;
            if let (0, [high, middle, low, kind, ..]) = (self.head_bytes, self.head) {
                self.payload_bytes = u32::from_be_bytes([0, high, middle, low]) as usize;
                (self.place, self.padding_bytes) = (0, 0);
                if kind == HEADERS {
                    self.field = Field::Start;
                }
            }
            bytes = rest;
        }
    }

    /// The length of the padding and a priority may come before the block, and padding after it.
    fn mend_headers(&mut self, payload: &mut [u8]) {
        let has = |flag| self.head[3] == HEADERS && self.head[4] & flag != 0;
        let is_padded = has(PADDED);
        let block_start = usize::from(is_padded) + if has(PRIORITY) { PRIORITY_BYTES } else { 0 };
        for (place, byte) in (self.place..).zip(payload) {
            if is_padded && place == 0 {
                self.padding_bytes = (*byte).into();
            } else if place >= block_start && place + self.padding_bytes < self.payload_bytes {
                self.field = self.field.after(byte);
            }
        }
    }
}

/// A connection from its first byte on.
pub struct Mended<S> {
    socket: S,
    mender: Option<Mender>,
}

impl<S> Mended<S> {
    pub fn new(socket: S, is_needed: bool) -> Self {
        Self { socket, mender: is_needed.then(Mender::new) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if let Some(mender) = &mut self.mender {
            mender.repair(&mut buffer.filled_mut()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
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

    fn connection(escape: &str) -> Vec<u8> {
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
            // By its index, and after a value that reads like its name.
            frame(HEADERS, format!("A\x01{escape}@\x01x\n:authority@\x01y\x01%").as_bytes()),
            frame(HEADERS, first),
            frame(CONTINUATION, second),
        ]
        .concat()
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        for size in 1..=connection("%").len() {
            let (mut bytes, mut mender) = (connection("%"), Mender::new());
            bytes.chunks_mut(size).for_each(|it| mender.repair(it));
            assert!(bytes == connection("_"), "in pieces of {size}");
        }
    }
}
