//! A socket for a protocol of lines and counted blocks, such as memcached's or our own frames. It bounds the memory
//! and the time that one client can take, and knows nothing of what the bytes mean.
//!
//! Replies are buffered until the input runs out, so pipelined commands share one write. Memory for
//! anything that does not fit the two small buffers is reserved from the memory budget. A client
//! may be silent for a long time only between commands.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use epg_cache_net::{
    STALL_TIMEOUT, Shutdown, Stream,
    budget::{ConnectionBudget, Exhausted},
};
use futures_util::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{self, error::Elapsed},
};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::poll_when_woken::PollWhenWoken;

const READ_BYTES: usize = 16 << 10;
/// Buffered replies are sent once they reach this size.
pub const OUTPUT_BYTES: usize = 64 << 10;
/// The largest output buffer that a connection keeps between commands.
const IDLE_OUTPUT_BYTES: usize = 32 << 10;
/// The most output for a client that has gone. This covers the replies to all the writes that a socket
/// can hold, but ends a long run of reads.
const MAX_DISCARDED_BYTES: usize = 1 << 20;
/// How long a client that is being disconnected gets to read the reason.
const LINGER: Duration = Duration::from_secs(1);

/// Why nothing more can be read or written.
#[derive(Debug, thiserror::Error)]
pub enum Disconnect {
    /// The client has gone or been idle too long, or the daemon is stopping.
    #[error("the connection was closed")]
    Closed,
    #[error("a command or its answer stalled for {STALL_TIMEOUT:?}")]
    Stalled,
}

impl From<io::Error> for Disconnect {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<Elapsed> for Disconnect {
    fn from(_: Elapsed) -> Self {
        Self::Stalled
    }
}

pub struct BufferedSocket {
    socket: Stream,
    /// Bytes that have been received but not yet parsed.
    pub input: BytesMut,
    /// Replies that have yet to be sent.
    pub output: Vec<u8>,
    discarded_bytes: usize,
    pub budget: Arc<ConnectionBudget>,
    shutdown: PollWhenWoken<WaitForCancellationFutureOwned>,
}

impl BufferedSocket {
    pub fn new(socket: Stream, budget: Arc<ConnectionBudget>, shutdown: &Shutdown) -> Self {
        let shutdown = PollWhenWoken::new(shutdown.signal.clone().cancelled_owned());
        Self {
            socket,
            input: BytesMut::new(),
            output: Vec::new(),
            discarded_bytes: 0,
            budget,
            shutdown,
        }
    }

    /// Returns once the input holds the start of the next command. It sends the pending replies
    /// before it waits, and the wait has no timeout of its own. It is safe to cancel only if
    /// [`Self::flush_if_due`] has just returned.
    pub async fn wait_for_command(&mut self) -> Result<(), Disconnect> {
        self.flush_if_due().await?;
        if self.input.is_empty() {
            self.output.shrink_to(IDLE_OUTPUT_BYTES);
            self.input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                read = self.socket.read_buf(&mut self.input) => closed_if_zero(read?)?,
                () = &mut self.shutdown => return Err(Disconnect::Closed),
            }
        }
        Ok(())
    }

    /// Sends the output if it is large, or if no further command has arrived.
    pub async fn flush_if_due(&mut self) -> Result<(), Disconnect> {
        let is_due = self.output.len() >= OUTPUT_BYTES || self.input.is_empty();
        if is_due && !self.output.is_empty() { self.flush().await } else { Ok(()) }
    }

    /// Takes a line without its `\n`, if the input holds a whole one of at most `max_bytes`.
    pub fn take_line(&mut self, max_bytes: usize) -> Option<BytesMut> {
        let end = memchr::memchr(b'\n', &self.input).filter(|&end| end <= max_bytes)?;
        let line = self.input.split_to(end);
        self.input.advance(1);
        Some(line)
    }

    /// Reads the next `bytes` bytes. If the budget has no memory for them, they are skipped.
    pub async fn read_block(
        &mut self,
        bytes: usize,
    ) -> Result<Result<Bytes, Exhausted>, Disconnect> {
        if self.input.len() >= bytes {
            return Ok(Ok(self.input.split_to(bytes).freeze()));
        }
        self.flush().await?;
        let Ok(reservation) = self.budget.reserve_request(bytes).await else {
            return self.skip(bytes).await.map(|()| Err(Exhausted));
        };
        let mut block = Vec::with_capacity(bytes).limit(bytes);
        block.put(self.input.split());
        while block.has_remaining_mut() {
            closed_if_zero(time::timeout(STALL_TIMEOUT, self.socket.read_buf(&mut block)).await??)?;
        }
        Ok(Ok(reservation.attach(block.into_inner())))
    }

    pub async fn skip(&mut self, mut bytes: usize) -> Result<(), Disconnect> {
        while bytes > self.input.len() {
            bytes -= self.input.split().len();
            self.read_more().await?;
        }
        self.input.advance(bytes);
        Ok(())
    }

    /// Reads more input in the middle of a command, so the stall timeout applies.
    pub async fn read_more(&mut self) -> Result<(), Disconnect> {
        self.flush().await?;
        self.input.reserve(READ_BYTES);
        closed_if_zero(time::timeout(STALL_TIMEOUT, self.socket.read_buf(&mut self.input)).await??)
    }

    /// Adds a line and `\r\n` to the output.
    pub fn write_line(&mut self, line: &str) {
        self.output.extend_from_slice(line.as_bytes());
        self.output.extend_from_slice(b"\r\n");
    }

    /// Sends the output, and then these bytes. If the client has gone they are discarded, so that the
    /// commands which it left behind are still read.
    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Disconnect> {
        let (length, sent) = (self.output.len() + bytes.len(), self.write(bytes).await);
        self.output.clear();
        sent.or_else(|error| match error.kind() {
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                self.discarded_bytes += length;
                if self.discarded_bytes > MAX_DISCARDED_BYTES {
                    Err(Disconnect::Closed)
                } else {
                    Ok(())
                }
            }
            ErrorKind::TimedOut => Err(Disconnect::Stalled),
            _ => Err(Disconnect::Closed),
        })
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        for mut rest in [&self.output[..], bytes] {
            while !rest.is_empty() {
                // Few writes have to wait, so the first attempt has no timeout. Starting a timer
                // would read the clock.
                let written = match self.socket.write(rest).now_or_never() {
                    Some(written) => written?,
                    None => {
                        Box::pin(time::timeout(STALL_TIMEOUT, self.socket.write(rest))).await??
                    }
                };
                if written == 0 {
                    return Err(ErrorKind::WriteZero.into());
                }
                rest = &rest[written..];
            }
        }
        // TLS has a buffer of its own.
        if let Stream::Right(tls) = &mut self.socket {
            Box::pin(time::timeout(STALL_TIMEOUT, tls.flush())).await??;
        }
        Ok(())
    }

    pub async fn flush_if_full(&mut self) -> Result<(), Disconnect> {
        if self.output.len() < OUTPUT_BYTES { Ok(()) } else { self.flush().await }
    }

    pub async fn flush(&mut self) -> Result<(), Disconnect> {
        self.send(&[]).await
    }

    /// Sends the output, and then discards up to `max_bytes` of input. Closing a socket with unread
    /// input would reset the connection, and the client could lose the last reply.
    pub async fn linger_and_close(mut self, max_bytes: usize) {
        let linger = async {
            self.flush().await?;
            self.socket.shutdown().await?;
            self.skip(max_bytes).await
        };
        let _ = time::timeout(LINGER, linger).await;
    }
}

/// Resolves when a connection must be closed: it has held reserved memory for too long, or its
/// count of `commands` has not changed for `idle_timeout`. A timer for each command would cost too
/// much.
pub fn watchdog(
    budget: &ConnectionBudget,
    commands: &AtomicU64,
    idle_timeout: Duration,
) -> impl Future<Output = Disconnect> {
    const CHECKS: u32 = 4;
    let idle = async move {
        let (mut last_count, mut idle_checks) = (0, 0);
        while idle_checks < CHECKS {
            time::sleep(idle_timeout / CHECKS).await;
            let count = commands.load(Relaxed);
            idle_checks = if count == last_count { idle_checks + 1 } else { 0 };
            last_count = count;
        }
    };
    PollWhenWoken::new(async {
        tokio::select! {
            () = budget.overdue() => Disconnect::Stalled,
            () = idle => Disconnect::Closed,
        }
    })
}

fn closed_if_zero(bytes_moved: usize) -> Result<(), Disconnect> {
    if bytes_moved == 0 { Err(Disconnect::Closed) } else { Ok(()) }
}
