//! A connected socket that any thread can write to and read from, with no runtime, and with or
//! without TLS. No call blocks, except [`Socket::wait_until_readable`].

use std::{
    io::{self, ErrorKind, Read, Write},
    os::fd::{AsRawFd, OwnedFd, RawFd},
    sync::Mutex,
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    event::{PollFd, PollFlags, poll},
    io::Errno,
    net::{self, RecvFlags, SendFlags, Shutdown},
};
use rustls::ClientConnection;

use super::lock;

const READ_BYTES: usize = 64 << 10;
/// An empty buffer keeps no more capacity than this.
pub const IDLE_BUFFER_BYTES: usize = 2 * READ_BYTES;

pub struct Socket {
    descriptor: OwnedFd,
    tls: Option<Mutex<Tls>>,
    output: Mutex<Output>,
}

struct Tls {
    connection: ClientConnection,
    ciphertext: Vec<u8>,
}

/// The bytes for the network, of which the first `sent` have gone.
#[derive(Default)]
struct Output {
    bytes: Vec<u8>,
    sent: usize,
}

/// Whether a read has emptied the socket.
#[derive(PartialEq, Eq)]
pub enum Received {
    All,
    PerhapsMore,
}

impl Socket {
    /// The descriptor must be non-blocking, and the TLS handshake finished.
    pub fn new(descriptor: OwnedFd, tls: Option<ClientConnection>) -> Self {
        let tls = tls.map(|mut connection| {
            connection.set_buffer_limit(None);
            Mutex::new(Tls { connection, ciphertext: Vec::new() })
        });
        Self { descriptor, tls, output: Mutex::default() }
    }

    /// Queues what `write` appends, until the next [`Self::flush`].
    pub fn queue(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let output = &mut lock(&self.output).bytes;
        let start = output.len();
        write(output);
        if let Some(tls) = &self.tls {
            let connection = &mut lock(tls).connection;
            // Neither step can fail, since both write to memory with no limit.
            let _ = connection.writer().write_all(&output[start..]);
            output.truncate(start);
            while connection.wants_write() && connection.write_tls(output).is_ok() {}
        }
    }

    /// Sends the queued bytes. Fails with [`ErrorKind::WouldBlock`] if some remain.
    pub fn flush(&self) -> io::Result<()> {
        let Output { bytes, sent } = &mut *lock(&self.output);
        while *sent < bytes.len() {
            // A C program may not ignore SIGPIPE.
            match net::send(&self.descriptor, &bytes[*sent..], SendFlags::NOSIGNAL) {
                Ok(count) => *sent += count,
                Err(Errno::INTR) => {}
                Err(error) => {
                    // A queue that never runs empty must not keep all that it has ever sent.
                    if *sent > bytes.len() / 2 {
                        bytes.drain(..std::mem::take(sent));
                    }
                    return Err(error.into());
                }
            }
        }
        *sent = 0;
        bytes.clear();
        bytes.shrink_to(IDLE_BUFFER_BYTES);
        Ok(())
    }

    /// Reads once, and appends what has arrived. The end of the stream is an error.
    pub fn receive(&self, input: &mut Vec<u8>) -> io::Result<Received> {
        let Some(tls) = &self.tls else { return self.receive_raw(input) };
        let Tls { connection, ciphertext } = &mut *lock(tls);
        ciphertext.clear();
        let received = self.receive_raw(ciphertext)?;
        let mut unread = &ciphertext[..];
        // After the peer's close_notify, `read_tls` takes nothing. The next read finds the end.
        while !unread.is_empty() && connection.read_tls(&mut unread)? > 0 {
            let state = connection.process_new_packets().map_err(io::Error::other)?;
            let start = input.len();
            input.resize(start + state.plaintext_bytes_to_read(), 0);
            connection.reader().read_exact(&mut input[start..])?;
        }
        Ok(received)
    }

    fn receive_raw(&self, input: &mut Vec<u8>) -> io::Result<Received> {
        input.reserve(READ_BYTES);
        match net::recv(&self.descriptor, spare_capacity(input), RecvFlags::empty()) {
            Ok((0, _)) => {
                Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"))
            }
            Ok(_) if input.len() < input.capacity() => Ok(Received::All),
            Err(Errno::WOULDBLOCK) => Ok(Received::All),
            Ok(_) | Err(Errno::INTR) => Ok(Received::PerhapsMore),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns false after the timeout, or a signal. A blocking read would be slower: on a Unix socket
    /// it also wakes when the peer has read the request.
    pub fn wait_until_readable(&self, timeout: Duration) -> bool {
        let mut descriptors = [PollFd::new(&self.descriptor, PollFlags::IN)];
        poll(&mut descriptors, timeout.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    pub fn duplicate(&self) -> io::Result<OwnedFd> {
        self.descriptor.try_clone()
    }

    /// Ends the connection, even if a forked child still has the descriptor.
    pub fn close(&self) {
        // This fails only if the connection has already ended.
        let _ = net::shutdown(&self.descriptor, Shutdown::Both);
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}
