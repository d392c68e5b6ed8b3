//! Fuzzes the plain framing. The daemon reads a stream from a socket, in parts of any size, and a client
//! takes it from a buffer. Both must find the frames and the error that a simpler parser finds.

#![no_main]

#[path = "../src/server/buffered.rs"]
#[allow(dead_code, reason = "frames need only a part of it")]
mod buffered;
#[path = "../src/server/grpc/frame_reader.rs"]
mod frame_reader;
#[path = "../src/server/poll_when_woken.rs"]
mod poll_when_woken;

/// These two modules stand for what those files import from the rest of the daemon.
mod server {
    pub(crate) use crate::buffered;
}

mod error {
    use epg_cache_proto::framing::BadPrefix;

    #[derive(Debug, thiserror::Error)]
    #[error("{self:?}")]
    pub enum CallError {
        FrameKind(u8),
        Prefix(#[from] BadPrefix),
        Exhausted(#[from] epg_cache_net::budget::Exhausted),
    }
}

use std::sync::LazyLock;

use buffered::{BufferedSocket, Disconnect};
use epg_cache_net::{Shutdown, Socket, Stream, budget::MemoryBudget};
use epg_cache_proto::framing::{self, BadPrefix, Kind};
use error::CallError;
use frame_reader::CloseReason;
use tokio::{
    io::AsyncWriteExt,
    net::UnixStream,
    runtime::{Builder, Runtime},
    task,
};

const MAX_BYTES: usize = 300;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());

/// The messages, and the bad prefix that ended them. A status counts as one, since it is the last frame.
type Outcome = (Vec<Vec<u8>>, Option<BadPrefix>);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [size, stream @ ..] = bytes else { return };
    let expected = parse_simply(stream);
    assert_eq!(RUNTIME.block_on(read_as_daemon(stream, usize::from(*size) + 1)), expected);
    let (messages, error) = read_as_client(stream);
    // A client learns of a status only once all of it has arrived.
    let awaits_status = error.is_none() && expected.1 == Some(BadPrefix::Kind(0x80));
    assert!(messages == expected.0 && (error == expected.1 || awaits_status));
});

fn parse_simply(mut stream: &[u8]) -> Outcome {
    let mut messages = Vec::new();
    while let [kind, a, b, c, d, ref rest @ ..] = *stream {
        let found = u32::from_be_bytes([a, b, c, d]) as usize;
        if found > MAX_BYTES && [0, 0x80].contains(&kind) {
            return (messages, Some(BadPrefix::TooLarge { found, limit: MAX_BYTES }));
        } else if kind != 0 {
            return (messages, Some(BadPrefix::Kind(kind)));
        } else if found > rest.len() {
            break;
        }
        messages.push(rest[..found].to_vec());
        stream = &rest[found..];
    }
    (messages, None)
}

fn read_as_client(mut stream: &[u8]) -> Outcome {
    let mut messages = Vec::new();
    loop {
        match framing::take(&mut stream, MAX_BYTES) {
            Ok(Some((Kind::Message, message))) => messages.push(message.to_vec()),
            Ok(Some((kind, _))) => return (messages, Some(BadPrefix::Kind(kind as u8))),
            ended => return (messages, ended.err()),
        }
    }
}

async fn read_as_daemon(stream: &[u8], part_bytes: usize) -> Outcome {
    let (mut client, server) = UnixStream::pair().unwrap();
    let sending = async move {
        for part in stream.chunks(part_bytes) {
            // The reader may have given up.
            let _ = client.write_all(part).await;
            task::yield_now().await;
        }
    };
    let reading = async {
        let (budget, shutdown) = (MemoryBudget::new(MAX_BYTES).open(), Shutdown::default());
        let mut socket = BufferedSocket::new(
            Stream::Left(Socket::Right(epg_cache_net::UnixStream::new(server).unwrap())),
            budget,
            &shutdown,
        );
        let mut messages = Vec::new();
        let error = loop {
            match frame_reader::read(&mut socket, MAX_BYTES).await {
                Ok(message) => messages.push(message.to_vec()),
                Err(CloseReason::Disconnect(Disconnect::Closed)) => break None,
                Err(CloseReason::Failed(CallError::Prefix(error))) => break Some(error),
                Err(CloseReason::Failed(CallError::FrameKind(kind))) => {
                    break Some(BadPrefix::Kind(kind));
                }
                Err(error) => panic!("{error}"),
            }
        };
        (messages, error)
    };
    tokio::join!(sending, reading).1
}
