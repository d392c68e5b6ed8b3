//! A Unix socket that is polled for writing only while a write has to wait.
//!
//! Tokio's own is polled for both directions all the time. Linux reports a Unix socket as writable again
//! whenever its peer reads, so each round trip would wake the daemon twice.

use std::{
    io::{self, ErrorKind, IoSlice, Write},
    mem::MaybeUninit,
    net::Shutdown,
    os::unix::net,
    pin::Pin,
    task::{Context, Poll, ready},
};

use rustix::{
    io::Errno,
    net::{RecvFlags, recv},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf, unix::AsyncFd},
    task::coop,
};

/// The most that one read takes.
const MAX_READ_BYTES: usize = 32 << 10;

pub struct UnixStream {
    reader: AsyncFd<net::UnixStream>,
    /// A second descriptor, from the first write that had to wait until one that did not.
    writer: Option<AsyncFd<net::UnixStream>>,
    pub peer_uid: Option<u32>,
}

impl UnixStream {
    pub fn new(socket: tokio::net::UnixStream) -> io::Result<Self> {
        let peer_uid = socket.peer_cred().ok().map(|peer| peer.uid());
        Ok(Self {
            reader: register(socket.into_std()?, Interest::READABLE)?,
            writer: None,
            peer_uid,
        })
    }

    fn poll_send(
        &mut self,
        context: &mut Context<'_>,
        send: impl Fn(&net::UnixStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        // As in Tokio's own sockets, a task that only ever writes must let others run.
        ready!(coop::poll_proceed(context)).made_progress();
        match send(self.reader.get_ref()) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            sent => {
                self.writer = None;
                return Poll::Ready(sent);
            }
        }
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(register(self.reader.get_ref().try_clone()?, Interest::WRITABLE)?),
        };
        loop {
            if let Ok(sent) =
                ready!(writer.poll_write_ready(context))?.try_io(|socket| send(socket.get_ref()))
            {
                return Poll::Ready(sent);
            }
        }
    }
}

#[allow(deprecated, reason = "it is unsound only for a descriptor that its argument does not own")]
fn register(socket: net::UnixStream, interest: Interest) -> io::Result<AsyncFd<net::UnixStream>> {
    AsyncFd::with_interest(socket, interest)
}

impl AsyncRead for UnixStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.reader.poll_read_ready(context))?;
            // Safe code cannot read into the caller's buffer without zeroing it, which costs more than
            // a copy of the few bytes that usually come.
            let (mut scratch, room) =
                ([MaybeUninit::uninit(); MAX_READ_BYTES], buffer.remaining().min(MAX_READ_BYTES));
            let received = recv(self.reader.get_ref(), &mut scratch[..room], RecvFlags::empty());
            if received.as_ref().is_err_and(|&error| error == Errno::WOULDBLOCK) {
                readiness.clear_ready();
            } else {
                let ((bytes, _), read) = received?;
                // A short read has emptied the socket, which saves a call that would only say so.
                if 0 < read && read < room {
                    readiness.clear_ready();
                }
                buffer.put_slice(bytes);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for UnixStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(context, |mut socket| socket.write(bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(context, |mut socket| socket.write_vectored(parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.reader.get_ref().shutdown(Shutdown::Write))
    }
}
