//! Queues the response messages of one call, and passes them to `h2`.
//!
//! The queue is flushed whenever the call has to wait for anything. `h2` accepts all of it at once,
//! whatever the peer's flow-control window, so only the messages' reservations limit the memory.

use std::{future::poll_fn, mem, pin::Pin, task::Poll};

use bytes::Bytes;
use h2::{SendStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use parking_lot::Mutex;
use tonic::{Status, metadata::GRPC_CONTENT_TYPE};

use super::reply::Message;

const TINY_MESSAGE_BYTES: usize = 256;

#[derive(Default)]
pub struct Outbox(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    headers_due: bool,
    parts: Vec<Bytes>,
}

impl Outbox {
    /// Queues the response headers. A streaming client may wait for them before it sends its first
    /// request.
    pub fn queue_headers(&self) {
        self.0.lock().headers_due = true;
    }

    pub fn send(&self, Message(head, tail): Message) {
        let mut queue = self.0.lock();
        queue.headers_due = true;
        queue.parts.push(head);
        queue.parts.extend(tail);
    }

    /// Runs `call`, which fills this outbox, and ends the response with its status. Returns early
    /// if the client cancels the call.
    pub async fn deliver(
        &self,
        mut respond: SendResponse<Bytes>,
        mut call: Pin<&mut impl Future<Output = Result<(), Status>>>,
    ) -> Result<(), h2::Error> {
        let mut stream = None;
        let outcome = poll_fn(|context| {
            let outcome = call.as_mut().poll(context);
            let mut queue = self.0.lock();
            if queue.headers_due && stream.is_none() {
                stream = Some(respond.send_response(response_head(HeaderMap::new()), false)?);
            }
            if let Some(stream) = &mut stream {
                flush(&mut queue.parts, stream)?;
            }
            match (outcome, &mut stream) {
                (Poll::Ready(outcome), _) => return Poll::Ready(Ok(outcome)),
                (Poll::Pending, Some(stream)) => stream.poll_reset(context),
                (Poll::Pending, None) => respond.poll_reset(context),
            }
            .map(|reset| Err(reset.map_or_else(|error| error, h2::Error::from)))
        });
        let trailers = trailers(outcome.await?);
        match stream {
            Some(mut stream) => stream.send_trailers(trailers),
            None => respond.send_response(response_head(trailers), true).map(drop),
        }
    }
}

/// Sends the queued parts, joining consecutive tiny ones. Otherwise each would be a separate HTTP/2
/// frame, and a peer treats thousands of tiny frames as an attack.
fn flush(parts: &mut Vec<Bytes>, stream: &mut SendStream<Bytes>) -> Result<(), h2::Error> {
    struct Joined {
        bytes: Vec<u8>,
        _reserved_parts: Vec<Bytes>,
    }

    impl AsRef<[u8]> for Joined {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    for run in parts.chunk_by_mut(|left, right| left.len().max(right.len()) < TINY_MESSAGE_BYTES) {
        let data = match run {
            [only] => mem::take(only),
            _ => Bytes::from_owner(Joined { bytes: run.concat(), _reserved_parts: run.to_vec() }),
        };
        stream.send_data(data, false)?;
    }
    parts.clear();
    parts.shrink_to(16);
    Ok(())
}

fn response_head(mut headers: HeaderMap) -> Response<()> {
    headers.insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    let mut head = Response::new(());
    *head.headers_mut() = headers;
    head
}

fn trailers(outcome: Result<(), Status>) -> HeaderMap {
    let mut trailers = HeaderMap::with_capacity(2);
    match outcome {
        Ok(()) => _ = trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0")),
        // `add_header` fails only if the message cannot be escaped, and it has set the status code
        // by then.
        Err(status) => _ = status.add_header(&mut trailers),
    }
    trailers
}
