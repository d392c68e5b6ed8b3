//! Reads the frames that one of our own clients sends, within the memory budget.

use bytes::{Buf, Bytes};
use epg_cache_proto::framing::{self, Kind, PREFIX_BYTES};

use super::error::CallError;
use crate::server::buffered::{BufferedSocket, Disconnect};

/// Why a connection of plain frames ends.
#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error(transparent)]
    Disconnect(#[from] Disconnect),
    /// The client is told of this one.
    #[error(transparent)]
    Failed(#[from] CallError),
}

/// Reads the contents of the next frame.
pub async fn read(socket: &mut BufferedSocket, max_bytes: usize) -> Result<Bytes, CloseReason> {
    let prefix = loop {
        match socket.input.first_chunk() {
            Some(&prefix) => break prefix,
            None => Box::pin(socket.read_more()).await?,
        }
    };
    let (kind, length) = framing::parse_prefix(prefix, max_bytes).map_err(CallError::from)?;
    if kind != Kind::Message {
        return Err(CallError::FrameKind(kind as u8).into());
    }
    socket.input.advance(PREFIX_BYTES);
    Ok(socket.read_block(length).await?.map_err(CallError::from)?)
}
