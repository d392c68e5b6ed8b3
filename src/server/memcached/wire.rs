//! A connection's bytes: lines and values in, answers out, in bounded memory and time.
//!
//! Answers gather until the input runs dry, so pipelined commands share one write. What does not
//! fit the two small buffers is charged to the budget. Only a connection that is between commands
//! may be silent for long.

use std::{io, sync::Arc, time::Duration};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use epg_cache_net::{
    STALL_TIMEOUT, Shutdown, Socket,
    budget::{ConnectionBudget, Exhausted},
};
use futures_util::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{self, error::Elapsed},
};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::command;
use crate::server::poll_when_woken::Seldom;

const READ_BYTES: usize = 16 << 10;
const MAX_LINE_BYTES: usize = 8 << 10;
/// A line up to this fits the connection's own allowance, and so waits for no other client.
const UNSHARED_LINE_BYTES: usize = 128 << 10;
const MAX_RETRIEVAL_LINE_BYTES: usize = 2 << 20;
/// Answers are sent once they come to this much.
pub const OUTPUT_BYTES: usize = 64 << 10;
/// The most buffer for answers that a connection keeps between commands.
const IDLE_OUTPUT_BYTES: usize = 32 << 10;
const BINARY_MAGIC: u8 = 0x80;
const BINARY_HEADER_BYTES: usize = 24;
/// How long a client that is being sent away gets to read why.
const FAREWELL: Duration = Duration::from_secs(1);

/// Why a connection ends. The text is for the client and for the log.
#[derive(Debug, thiserror::Error)]
pub enum End {
    #[error("the connection was closed")]
    Closed,
    #[error("a command or its answer stalled for {STALL_TIMEOUT:?}")]
    Stalled,
    #[error("line too long; a line may have 8 KiB, or 2 MiB for a get")]
    LongLine,
    #[error(transparent)]
    Exhausted(#[from] Exhausted),
    #[error("too many open connections")]
    TooManyConnections,
    #[error(
        "the binary protocol is not supported; switch the client to the text protocol (in PHP, \
         turn off Memcached::OPT_BINARY_PROTOCOL and memcached.sess_binary_protocol)"
    )]
    Binary,
    #[error("meta commands are not supported; switch the client to the classic text protocol")]
    Meta,
    #[error("this port speaks memcached's text protocol, not HTTP")]
    Http,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<Elapsed> for End {
    fn from(_: Elapsed) -> Self {
        Self::Stalled
    }
}

pub struct Wire {
    socket: Socket,
    input: BytesMut,
    pub output: Vec<u8>,
    pub account: Arc<ConnectionBudget>,
    stopping: Seldom<WaitForCancellationFutureOwned>,
}

impl Wire {
    pub fn new(socket: Socket, account: Arc<ConnectionBudget>, shutdown: &Shutdown) -> Self {
        let stopping = Seldom::new(shutdown.signal.clone().cancelled_owned());
        Self { socket, input: BytesMut::new(), output: Vec::new(), account, stopping }
    }

    /// The next line, without its `\n`.
    pub async fn line(&mut self) -> Result<Bytes, End> {
        self.flush_if_full().await?;
        if self.input.is_empty() {
            self.flush().await?;
            self.output.shrink_to(IDLE_OUTPUT_BYTES);
            self.input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                read = self.socket.read_buf(&mut self.input) => some(read?)?,
                () = &mut self.stopping => return Err(End::Closed),
            }
        }
        if self.input[0] == BINARY_MAGIC {
            return Err(End::Binary);
        }
        match self.take_line(MAX_LINE_BYTES) {
            Some(line) => Ok(line.freeze()),
            None => Box::pin(time::timeout(STALL_TIMEOUT, self.slow_line())).await?,
        }
    }

    fn take_line(&mut self, max_bytes: usize) -> Option<BytesMut> {
        let end = memchr::memchr(b'\n', &self.input).filter(|&end| end <= max_bytes)?;
        let line = self.input.split_to(end);
        self.input.advance(1);
        Some(line)
    }

    async fn slow_line(&mut self) -> Result<Bytes, End> {
        while self.input.len() <= MAX_LINE_BYTES {
            self.read_more().await?;
            if let Some(line) = self.take_line(MAX_LINE_BYTES) {
                return Ok(line.freeze());
            }
        }
        if !command::may_be_long(&self.input) {
            return Err(End::LongLine);
        }
        // No key is answered before the line is whole: a client may not read until it has sent it.
        let (mut line, mut _earlier_charge) = (Vec::new(), None);
        for max_bytes in [UNSHARED_LINE_BYTES, MAX_RETRIEVAL_LINE_BYTES] {
            let charge = self.account.reserve_request(max_bytes).await?;
            line.reserve_exact(max_bytes - line.len());
            loop {
                let room = max_bytes - line.len();
                if let Some(rest) = self.take_line(room) {
                    line.extend_from_slice(&rest);
                    line.shrink_to_fit();
                    return Ok(charge.attach(line));
                }
                if self.input.len() > room {
                    break;
                }
                line.extend_from_slice(&self.input.split());
                self.read_more().await?;
            }
            _earlier_charge = Some(charge);
        }
        Err(End::LongLine)
    }

    /// The next `bytes` bytes. If there is no room for them, they are skipped.
    pub async fn block(&mut self, bytes: usize) -> Result<Result<Bytes, Exhausted>, End> {
        if self.input.len() >= bytes {
            return Ok(Ok(self.input.split_to(bytes).freeze()));
        }
        self.flush().await?;
        let Ok(charge) = self.account.reserve_request(bytes).await else {
            return self.skip(bytes).await.map(|()| Err(Exhausted));
        };
        let mut block = Vec::with_capacity(bytes).limit(bytes);
        block.put(self.input.split());
        while block.has_remaining_mut() {
            some(time::timeout(STALL_TIMEOUT, self.socket.read_buf(&mut block)).await??)?;
        }
        Ok(Ok(charge.attach(block.into_inner())))
    }

    pub async fn skip(&mut self, mut bytes: usize) -> Result<(), End> {
        while bytes > self.input.len() {
            bytes -= self.input.split().len();
            self.read_more().await?;
        }
        self.input.advance(bytes);
        Ok(())
    }

    async fn read_more(&mut self) -> Result<(), End> {
        self.flush().await?;
        self.input.reserve(READ_BYTES);
        some(time::timeout(STALL_TIMEOUT, self.socket.read_buf(&mut self.input)).await??)
    }

    pub fn say(&mut self, line: &str) {
        self.output.extend_from_slice(line.as_bytes());
        self.output.extend_from_slice(b"\r\n");
    }

    /// Sends what has gathered, and then these bytes.
    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), End> {
        for mut rest in [&self.output[..], bytes] {
            while !rest.is_empty() {
                // Few writes have to wait, and a timer would cost each a look at the clock.
                let written = match self.socket.write(rest).now_or_never() {
                    Some(written) => written?,
                    None => {
                        Box::pin(time::timeout(STALL_TIMEOUT, self.socket.write(rest))).await??
                    }
                };
                some(written)?;
                rest = &rest[written..];
            }
        }
        self.output.clear();
        Ok(())
    }

    pub async fn flush_if_full(&mut self) -> Result<(), End> {
        if self.output.len() < OUTPUT_BYTES { Ok(()) } else { self.flush().await }
    }

    pub async fn flush(&mut self) -> Result<(), End> {
        self.send(&[]).await
    }

    /// Tells the client why, if it may still be listening.
    pub async fn close(mut self, end: &End) {
        match end {
            End::Closed | End::Stalled => return,
            End::Binary => self.refuse_binary(&end.to_string()),
            End::Exhausted(_) | End::TooManyConnections => self.say(&format!("SERVER_ERROR {end}")),
            End::LongLine | End::Meta | End::Http => self.say(&format!("CLIENT_ERROR {end}")),
        }
        // Closing with bytes unread would reset the connection, and could take the answer with it.
        let farewell = async {
            self.flush().await?;
            self.socket.shutdown().await?;
            self.skip(MAX_RETRIEVAL_LINE_BYTES).await
        };
        let _ = time::timeout(FAREWELL, farewell).await;
    }

    /// A response that repeats the request's opcode and opaque word, with the status "not supported".
    fn refuse_binary(&mut self, reason: &str) {
        let (mut request, out) = (self.input.to_vec(), &mut self.output);
        request.resize(BINARY_HEADER_BYTES, 0);
        out.put_slice(&[BINARY_MAGIC + 1, request[1], 0, 0, 0, 0]);
        out.put_u16(0x83);
        out.put_u32(reason.len() as u32);
        out.put_slice(&request[12..16]);
        out.put_u64(0);
        out.put_slice(reason.as_bytes());
    }
}

fn some(bytes_moved: usize) -> Result<(), End> {
    if bytes_moved == 0 { Err(End::Closed) } else { Ok(()) }
}
