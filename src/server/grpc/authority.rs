//! Lets gRPC's C core, and so its Python, PHP, Ruby and C++ clients, use a Unix socket as they come.
//!
//! They name the socket's percent-encoded path as the `:authority`, and `h2` resets a call whose host
//! holds a `%`. Nothing here reads that header, so each `%` in it becomes a `_` on the way in. They
//! send it as a plain literal, and its length stays, so HPACK's tables stay in step.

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
/// A literal name, with its length.
const NAME: &[u8] = b"\x0a:authority";
/// A length of this or more goes on in a second byte. No socket's path needs a third.
const LONG: u8 = 127;

/// How far the header has been read.
#[derive(Clone, Copy)]
enum Field {
    Name { matched: usize },
    Length,
    RestOfLength,
    Value { bytes_left: usize },
}

impl Field {
    const NONE: Self = Self::Name { matched: 0 };

    fn after(self, byte: &mut u8) -> Self {
        match (self, *byte) {
            (Self::Name { matched }, next) if next != NAME[matched] => {
                Self::Name { matched: usize::from(next == NAME[0]) }
            }
            (Self::Name { matched }, _) if matched + 1 == NAME.len() => Self::Length,
            (Self::Name { matched }, _) => Self::Name { matched: matched + 1 },
            (Self::Length, LONG) => Self::RestOfLength,
            (Self::Length, length @ 1..LONG) => Self::Value { bytes_left: length.into() },
            (Self::RestOfLength, rest @ ..=LONG) => {
                Self::Value { bytes_left: (LONG + rest).into() }
            }
            (Self::Length | Self::RestOfLength, _) => Self::NONE,
            (Self::Value { bytes_left }, next) => {
                *byte = if next == b'%' { b'_' } else { next };
                if bytes_left > 1 { Self::Value { bytes_left: bytes_left - 1 } } else { Self::NONE }
            }
        }
    }
}

/// Follows a connection's frames, so that only those with headers are touched.
struct Mender {
    head: [u8; FRAME_HEAD_BYTES],
    head_bytes: usize,
    payload_left: usize,
    field: Field,
}

impl Mender {
    fn new() -> Self {
        Self { head: [0; _], head_bytes: 0, payload_left: PREFACE_BYTES, field: Field::NONE }
    }

    fn mend(&mut self, mut bytes: &mut [u8]) {
        loop {
            let (payload, rest) = bytes.split_at_mut(self.payload_left.min(bytes.len()));
            self.payload_left -= payload.len();
            if matches!(self.head[3], HEADERS | CONTINUATION) {
                self.field = payload.iter_mut().fold(self.field, Field::after);
            }
            let Some((next, rest)) = rest.split_first_mut() else { return };
            self.head[self.head_bytes] = *next;
            self.head_bytes = (self.head_bytes + 1) % FRAME_HEAD_BYTES;
            if let (0, [high, middle, low, ..]) = (self.head_bytes, self.head) {
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            }
            bytes = rest;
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
            mender.mend(&mut buffer.filled_mut()[before..]);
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
            frame(HEADERS, first),
            frame(CONTINUATION, second),
        ]
        .concat()
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        for size in 1..=connection("%").len() {
            let (mut bytes, mut mender) = (connection("%"), Mender::new());
            bytes.chunks_mut(size).for_each(|it| mender.mend(it));
            assert!(bytes == connection("_"), "in pieces of {size}");
        }
    }
}
