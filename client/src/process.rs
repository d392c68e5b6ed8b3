//! The thread that keeps a blocking client's connection: one in each process that uses the client.

use std::{
    io, mem,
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

use crate::{Client, Error, Options};

/// The client as one process has it.
pub struct Process {
    address: String,
    options: Options,
    generation: u64,
    /// An error if a forked child could not start its thread.
    running: Result<Running, Error>,
    /// Set only in a forked child, which has a copy of all this but not the thread.
    child: OnceLock<Box<Process>>,
}

impl Process {
    pub fn start(address: &str, options: Options) -> Self {
        let (generation, running) = (fork_generation(), Running::start(address, options.clone()));
        Self { address: address.to_owned(), options, generation, running, child: OnceLock::new() }
    }

    /// That of the calling process, started now if this is its first call.
    #[inline]
    pub fn current(&self) -> Result<&Running, Error> {
        let mut process = self;
        while process.generation != fork_generation() {
            let start = || Box::new(Self::start(&process.address, process.options.clone()));
            process = process.child.get_or_init(start);
        }
        process.running.as_ref().map_err(Clone::clone)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.generation != fork_generation() {
            // Its sockets and its poller are the parent's too, and its locks may be held for ever.
            mem::forget(mem::replace(&mut self.running, Err(Error::unexpected_answer())));
        }
    }
}

pub struct Running {
    pub client: Client,
    pub runtime: Handle,
    /// Spares a hit the lock of the link's own sign.
    has_tried: AtomicBool,
    _thread: Thread,
}

impl Running {
    fn start(address: &str, options: Options) -> Result<Self, Error> {
        let (_thread, runtime) = Thread::start().map_err(|error| {
            Error::Unavailable(format!("cannot start the client's thread: {error}"))
        })?;
        let client = block_on(&runtime, async { Client::start(address, options) })?;
        Ok(Self { client, runtime, has_tried: AtomicBool::new(false), _thread })
    }

    #[inline]
    pub fn await_first_attempt(&self) {
        if !self.has_tried.load(Acquire) {
            wait(self.client.link.first_attempt.cancelled());
            self.has_tried.store(true, Release);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // The program may end next, and the client's thread with it. This stays outside the runtime,
        // which a thread that is ending can no longer enter.
        wait(self.client.wait_for_puts());
    }
}

/// Runs a runtime until it is dropped, and has ended by the time that returns.
struct Thread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Thread {
    fn start() -> io::Result<(Self, Handle)> {
        let ((stop, stopped), (report, started)) = (oneshot::channel(), oneshot::channel());
        let run = move || match Builder::new_current_thread().enable_io().enable_time().build() {
            Ok(runtime) => {
                let _ = report.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
                // A lookup of the daemon's name cannot be cancelled.
                runtime.shutdown_background();
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let thread =
            without_signals(|| thread::Builder::new().name("epg-cache".into()).spawn(run))?;
        Ok((Self(Some((stop, thread))), wait(started).map_err(io::Error::other)??))
    }
}

impl Drop for Thread {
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

/// Unlike Tokio's own, this may be nested: a loader can use the cache too.
pub fn block_on<T>(runtime: &Handle, work: impl Future<Output = T>) -> T {
    let _entered = runtime.enter();
    wait(work)
}
