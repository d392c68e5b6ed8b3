//! The background thread that maintains a blocking client's connection.
//!
//! Threads do not survive a `fork`, so each process that uses the client starts its own. A child
//! never uses or drops the state that it inherited from its parent.

use std::{
    future::poll_fn,
    io, mem,
    pin::pin,
    sync::{
        OnceLock,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Release},
        },
    },
    thread::{self, JoinHandle},
};

use epg_cache_arena::{fork_generation, without_signals};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
    task::coop,
};

use crate::{Client, Error, Options, connection::Caller};

/// A blocking client's state in one process.
pub struct PerProcess {
    address: String,
    options: Options,
    /// The [`fork_generation`] of the process that created this state.
    generation: u64,
    /// An error if a forked child could not start its thread.
    running: Result<RunningClient, Error>,
    /// The state for a forked child. It is set only in the child, which inherits a copy of this
    /// struct but not the thread.
    child: OnceLock<Box<PerProcess>>,
}

impl PerProcess {
    pub fn start(address: &str, options: Options) -> Self {
        let generation = fork_generation();
        let running = RunningClient::start(address, options.clone());
        Self { address: address.to_owned(), options, generation, running, child: OnceLock::new() }
    }

    /// Returns the calling process's client, and starts it if this is the process's first call.
    #[inline]
    pub fn current(&self) -> Result<&RunningClient, Error> {
        let mut process = self;
        while process.generation != fork_generation() {
            let start = || Box::new(Self::start(&process.address, process.options.clone()));
            process = process.child.get_or_init(start);
        }
        process.running.as_ref().map_err(Clone::clone)
    }
}

impl Drop for PerProcess {
    fn drop(&mut self) {
        if self.generation != fork_generation() {
            // Leak the inherited client. Its sockets and its poller are shared with the parent, and
            // its locks may be held by threads that do not exist in this process.
            mem::forget(mem::replace(&mut self.running, Err(Error::unexpected_answer())));
        }
    }
}

/// An async client, with the runtime and the thread that drive it.
pub struct RunningClient {
    pub client: Client,
    pub runtime: Handle,
    /// A lock-free copy of `Connection::first_attempt`, whose lock would slow every hit.
    first_attempt_done: AtomicBool,
    _thread: RuntimeThread,
}

impl RunningClient {
    fn start(address: &str, options: Options) -> Result<Self, Error> {
        let (_thread, runtime) = RuntimeThread::start().map_err(|error| {
            Error::Unavailable(format!("cannot start the client's thread: {error}"))
        })?;
        let client = {
            let _entered = runtime.enter();
            Client::start(address, options)?
        };
        Ok(Self { client, runtime, first_attempt_done: AtomicBool::new(false), _thread })
    }

    /// Blocks on `work` inside the client's runtime. Unlike Tokio's `block_on`, this may be nested, so
    /// a loader can use the cache too.
    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        let _entered = self.runtime.enter();
        self.wait_for_calls(work)
    }

    fn wait_for_calls<T>(&self, work: impl Future<Output = T>) -> T {
        let (connection, mut work) = (&self.client.connection, pin!(work));
        wait(poll_fn(|context| connection.drive(Caller::MayBlock, || work.as_mut().poll(context))))
    }

    #[inline]
    pub fn await_first_attempt(&self) {
        if !self.first_attempt_done.load(Acquire) {
            wait(self.client.connection.first_attempt.cancelled());
            self.first_attempt_done.store(true, Release);
        }
    }
}

impl Drop for RunningClient {
    fn drop(&mut self) {
        // Deliver the background puts, because the program may exit next and take the client's
        // thread with it. This does not enter the runtime, which is impossible on a thread that is
        // exiting.
        self.wait_for_calls(self.client.wait_for_puts());
    }
}

/// A thread that drives a Tokio runtime. Dropping this stops the thread and joins it.
struct RuntimeThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl RuntimeThread {
    fn start() -> io::Result<(Self, Handle)> {
        let (stop, stopped) = oneshot::channel();
        let (report, started) = oneshot::channel();
        let run = move || match Builder::new_current_thread().enable_io().enable_time().build() {
            Ok(runtime) => {
                let _ = report.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
                // Do not wait for blocking tasks: a DNS lookup of the daemon's name cannot be
                // cancelled.
                runtime.shutdown_background();
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let thread =
            without_signals(|| thread::Builder::new().name("epg-cache".into()).spawn(run))?;
        Ok((Self(Some((stop, thread))), wait(started).map_err(io::Error::other)??))
    }
}

impl Drop for RuntimeThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

#[inline(never)]
fn wait<T>(work: impl Future<Output = T>) -> T {
    pollster::block_on(coop::unconstrained(work))
}
