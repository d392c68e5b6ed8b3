//! The `Pipeline` in plain frames. Every caller writes its own requests.
//!
//! Normally the supervisor reads the responses. A blocking caller whose call is the only one reads
//! its response itself, which saves a hand-over between threads. It takes the socket out of the
//! runtime's poller, or each response would still wake that. The supervisor puts it back when it is
//! asked to, or once no caller has read for [`HAND_BACK_DELAY`].

use std::{
    future::poll_fn,
    io::{self, ErrorKind},
    mem,
    os::fd::AsRawFd,
    pin::pin,
    sync::{
        Arc, Mutex,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, SeqCst},
        },
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use epg_cache_proto::{
    Failure, PipelineRequest, PipelineResponse,
    framing::{self, Kind},
    limits::MAX_BATCH_RESPONSE_BYTES,
};
use futures_util::task::AtomicWaker;
use prost::Message;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::Notify,
    time,
};

use super::socket::{IDLE_BUFFER_BYTES, Received, Socket};
use crate::Error;

/// A larger value is deferred, and the rest allows for what surrounds the values.
pub const MAX_FRAME_BYTES: usize = MAX_BATCH_RESPONSE_BYTES + (1 << 20);
/// About the longest that a caller reads.
const MAX_WAIT: Duration = Duration::from_millis(10);
/// The end of the connection may go unnoticed for twice this long.
const HAND_BACK_DELAY: Duration = Duration::from_millis(50);

pub struct Framed {
    socket: Arc<Socket>,
    /// Whoever reads holds this lock, and nobody waits for it.
    reading: Mutex<Reading>,
    /// Whether [`Reading::registration`] is set.
    is_registered: AtomicBool,
    /// Whether a caller has read since the supervisor last looked.
    has_caller_read: AtomicBool,
    is_supervisor_wanted: AtomicBool,
    supervisor: AtomicWaker,
    /// Notified when a caller has left output unsent.
    output_remains: Notify,
}

#[derive(Default)]
struct Reading {
    input: Vec<u8>,
    registration: Option<AsyncFd<Arc<Socket>>>,
    /// Why nothing more can be read.
    end: Option<String>,
}

impl Framed {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket: Arc::new(socket),
            reading: Mutex::default(),
            is_registered: AtomicBool::new(false),
            has_caller_read: AtomicBool::new(false),
            is_supervisor_wanted: AtomicBool::new(true),
            supervisor: AtomicWaker::new(),
            output_remains: Notify::new(),
        }
    }

    pub fn queue(&self, request: &PipelineRequest) {
        self.socket.queue(|output| framing::write(Kind::Message, request, output));
    }

    pub fn flush(&self) {
        // After an error the supervisor tries again, and finds the same one.
        if self.socket.flush().is_err() {
            self.output_remains.notify_one();
        }
    }

    /// Leaves the flush to the supervisor, unless a further request comes first.
    pub fn flush_soon(&self) {
        self.output_remains.notify_one();
    }

    pub fn close(&self) {
        self.socket.close();
    }

    /// Makes sure that the supervisor reads, unless a caller does. That caller calls this again when it
    /// stops, if any response is still awaited.
    pub fn ask_supervisor_to_read(&self) {
        if !self.is_registered.load(SeqCst) {
            self.is_supervisor_wanted.store(true, SeqCst);
            self.supervisor.wake();
        }
    }

    /// Reads on this thread until `deliver` has returned true, and returns true as well. Gives up if
    /// another thread is reading, if `may_read` is false once none can, or after about [`MAX_WAIT`].
    /// The caller notices nothing else meanwhile, so it then waits as an async caller does.
    pub fn read_as_caller(
        &self,
        may_read: impl FnOnce() -> bool,
        mut deliver: impl FnMut(PipelineResponse) -> bool,
    ) -> bool {
        let Ok(mut reading) = self.reading.try_lock() else { return false };
        if !may_read() {
            drop(reading);
            // The supervisor may have found the lock taken, and then has not seen what woke it.
            self.supervisor.wake();
            return false;
        }
        let Reading { input, registration, end } = &mut *reading;
        self.has_caller_read.store(true, Relaxed);
        let was_registered = registration.take().is_some();
        self.is_registered.store(false, SeqCst);
        let (mut is_answered, mut started) = (false, None);
        while end.is_none() && self.socket.wait_until_readable(MAX_WAIT) {
            *end = receive(&self.socket, input, |response| is_answered |= deliver(response)).err();
            // Most responses come in one read, which then needs no clock.
            if is_answered || started.get_or_insert_with(Instant::now).elapsed() > MAX_WAIT {
                break;
            }
        }
        let has_ended = end.is_some();
        drop(reading);
        if has_ended {
            self.ask_supervisor_to_read();
        } else if was_registered {
            // It must start its timer.
            self.supervisor.wake();
        }
        is_answered
    }

    /// The supervisor's part. Returns why the connection has ended.
    pub async fn run(&self, mut deliver: impl FnMut(PipelineResponse)) -> String {
        let mut timer = pin!(time::sleep(HAND_BACK_DELAY));
        let reading = poll_fn(|context| {
            self.supervisor.register(context.waker());
            let mut is_wanted = self.is_supervisor_wanted.swap(false, SeqCst);
            loop {
                if (is_wanted || self.is_registered.load(SeqCst))
                    && let Ok(mut reading) = self.reading.try_lock()
                {
                    return self.poll_read(&mut reading, context, &mut deliver);
                }
                ready!(timer.as_mut().poll(context));
                timer.as_mut().reset(time::Instant::now() + HAND_BACK_DELAY);
                is_wanted = !self.has_caller_read.swap(false, Relaxed);
            }
        });
        tokio::select! {
            biased;
            reason = reading => reason,
            Err(error) = self.keep_flushing() => error.to_string(),
        }
    }

    fn poll_read(
        &self,
        Reading { input, registration, end }: &mut Reading,
        context: &mut Context<'_>,
        deliver: &mut impl FnMut(PipelineResponse),
    ) -> Poll<String> {
        let mut read_all = || {
            if let Some(reason) = end.take() {
                return Err(reason);
            }
            let registration = match registration {
                Some(registration) => registration,
                None => {
                    let new = register(self.socket.clone(), Interest::READABLE);
                    registration.insert(new.map_err(|error| error.to_string())?)
                }
            };
            self.is_registered.store(true, SeqCst);
            while let Poll::Ready(readiness) = registration.poll_read_ready(context) {
                let mut readiness = readiness.map_err(|error| error.to_string())?;
                if receive(&self.socket, input, &mut *deliver)? == Received::All {
                    readiness.clear_ready();
                }
            }
            Ok(())
        };
        read_all().map_or_else(Poll::Ready, |()| Poll::Pending)
    }

    /// Sends what callers could not. It has a descriptor of its own, and only for that long, since the
    /// poller would otherwise wake whenever the daemon has read a request.
    async fn keep_flushing(&self) -> io::Result<()> {
        loop {
            self.output_remains.notified().await;
            if self.socket.flush().is_ok() {
                continue;
            }
            let writable = register(self.socket.duplicate()?, Interest::WRITABLE)?;
            match writable.async_io(Interest::WRITABLE, |_| self.socket.flush()).await {
                // The daemon has closed the connection, and the reader finds out why.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
                result => result?,
            }
        }
    }
}

/// Adds a descriptor to the runtime's poller, until the result is dropped.
#[allow(deprecated, reason = "it is unsound only for a descriptor that its argument does not own")]
fn register<T: AsRawFd>(owner: T, interest: Interest) -> io::Result<AsyncFd<T>> {
    AsyncFd::with_interest(owner, interest)
}

/// Reads once, and delivers the responses that are now complete. An error ends the connection.
fn receive(
    socket: &Socket,
    input: &mut Vec<u8>,
    mut deliver: impl FnMut(PipelineResponse),
) -> Result<Received, String> {
    let received = socket.receive(input).map_err(|error| error.to_string())?;
    let mut unread = &input[..];
    while let Some((kind, contents)) =
        framing::take(&mut unread, MAX_FRAME_BYTES).map_err(|error| error.to_string())?
    {
        match decode(kind, contents) {
            Ok(Ok(response)) => deliver(response),
            Ok(Err(failure)) => return Err(Error::failure(failure).into_reason()),
            Err(error) => return Err(error.to_string()),
        }
    }
    let read_bytes = input.len() - unread.len();
    input.drain(..read_bytes);
    if input.is_empty() && input.capacity() > IDLE_BUFFER_BYTES {
        mem::take(input);
    }
    Ok(received)
}

/// Decodes the message that a frame holds, or the status that stands in its place.
pub fn decode<M: Message + Default>(
    kind: Kind,
    contents: &[u8],
) -> Result<Result<M, Failure>, prost::DecodeError> {
    match kind {
        Kind::Message => M::decode(contents).map(Ok),
        Kind::Status => Failure::decode(contents).map(Err),
    }
}
