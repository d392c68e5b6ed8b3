//! Reads command lines within their limits, and tells a client why its connection ends.

use bytes::{BufMut, Bytes};
use epg_cache_cache::Stopping;
use epg_cache_net::{STALL_TIMEOUT, budget::Exhausted};
use tokio::time;

use super::command;
use crate::server::buffered::{BufferedSocket, Disconnect};

const MAX_LINE_BYTES: usize = 8 << 10;
/// A line of up to this size fits the connection's own allowance, so it waits for no other client.
const UNSHARED_LINE_BYTES: usize = 128 << 10;
const MAX_RETRIEVAL_LINE_BYTES: usize = 2 << 20;
const BINARY_MAGIC: u8 = 0x80;
const BINARY_HEADER_BYTES: usize = 24;

/// Why a connection ends. The text is for the client and for the log.
#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error(transparent)]
    Disconnect(#[from] Disconnect),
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

impl From<Stopping> for CloseReason {
    fn from(_: Stopping) -> Self {
        Disconnect::Closed.into()
    }
}

/// Reads the next command line, without its `\n`.
pub async fn read_line(socket: &mut BufferedSocket) -> Result<Bytes, CloseReason> {
    socket.wait_for_command().await?;
    if socket.input[0] == BINARY_MAGIC {
        return Err(CloseReason::Binary);
    }
    if let Some(line) = socket.take_line(MAX_LINE_BYTES) {
        return Ok(line.freeze());
    }
    let rest = Box::pin(time::timeout(STALL_TIMEOUT, read_rest_of_line(socket)));
    rest.await.map_err(Disconnect::from)?
}

async fn read_rest_of_line(socket: &mut BufferedSocket) -> Result<Bytes, CloseReason> {
    while socket.input.len() <= MAX_LINE_BYTES {
        socket.read_more().await?;
        if let Some(line) = socket.take_line(MAX_LINE_BYTES) {
            return Ok(line.freeze());
        }
    }
    if !command::may_be_long(&socket.input) {
        return Err(CloseReason::LongLine);
    }
    // No key is answered until the whole line has arrived, because a client may not read replies
    // until it has finished sending.
    let (mut line, mut _earlier_reservation) = (Vec::new(), None);
    for max_bytes in [UNSHARED_LINE_BYTES, MAX_RETRIEVAL_LINE_BYTES] {
        let reservation = socket.budget.reserve_request(max_bytes).await?;
        line.reserve_exact(max_bytes - line.len());
        loop {
            let room = max_bytes - line.len();
            if let Some(rest) = socket.take_line(room) {
                line.extend_from_slice(&rest);
                line.shrink_to_fit();
                return Ok(reservation.attach(line));
            }
            if socket.input.len() > room {
                break;
            }
            line.extend_from_slice(&socket.input.split());
            socket.read_more().await?;
        }
        _earlier_reservation = Some(reservation);
    }
    Err(CloseReason::LongLine)
}

/// Closes the connection, and first tells the client why if it may still be listening.
pub async fn close(mut socket: BufferedSocket, reason: &CloseReason) {
    match reason {
        CloseReason::Disconnect(_) => return,
        CloseReason::Binary => refuse_binary(&mut socket, &reason.to_string()),
        CloseReason::Exhausted(_) | CloseReason::TooManyConnections => {
            socket.write_line(&format!("SERVER_ERROR {reason}"))
        }
        CloseReason::LongLine | CloseReason::Meta | CloseReason::Http => {
            socket.write_line(&format!("CLIENT_ERROR {reason}"))
        }
    }
    socket.linger_and_close(MAX_RETRIEVAL_LINE_BYTES).await;
}

/// Writes a binary response with the status "not supported", and the request's opcode and opaque word.
fn refuse_binary(socket: &mut BufferedSocket, reason: &str) {
    let (mut request, out) = (socket.input.to_vec(), &mut socket.output);
    request.resize(BINARY_HEADER_BYTES, 0);
    out.put_slice(&[BINARY_MAGIC + 1, request[1], 0, 0, 0, 0]);
    out.put_u16(0x83);
    out.put_u32(reason.len() as u32);
    out.put_slice(&request[12..16]);
    out.put_u64(0);
    out.put_slice(reason.as_bytes());
}
