//! Writes the log to standard error without ever waiting for its reader.
//!
//! A pipe, a socket or a terminal blocks its writer when the reader stops reading. So unless
//! standard error is a regular file, lines go through a queue to a separate thread. While the queue
//! is full, lines are dropped and counted.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    fs::File,
    io::{self, IsTerminal, Write},
    os::fd::AsFd,
    panic,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use crossbeam::channel::{self, Receiver, Sender};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

const MAX_QUEUED_LINES: usize = 1024;
const MAX_QUEUED_LINE_BYTES: usize = 8 << 10;
/// How long a process that is ending waits for its last lines to be read.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Sender<Message>> = OnceLock::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

enum Message {
    Line(Vec<u8>),
    /// The log thread drops this sender once it has written all earlier lines, which wakes
    /// [`flush`].
    Flush(Sender<()>),
}

/// Sends the events of `tracing`, and panics, to standard error.
pub fn start() -> io::Result<()> {
    // Write to a duplicate of the descriptor, so that a blocked write holds none of the standard
    // library's locks.
    let output = io::stderr().as_fd().try_clone_to_owned().map(File::from).ok();
    if let Some(output) =
        output.filter(|file| !file.metadata().is_ok_and(|metadata| metadata.is_file()))
    {
        let (queue, messages) = channel::bounded(MAX_QUEUED_LINES);
        thread::Builder::new().name("log".into()).spawn(|| write_queue(messages, output))?;
        QUEUE.get_or_init(|| queue);
    }
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(|| EventWriter)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    panic::set_hook(Box::new(|panic| {
        let trace =
            Some(Backtrace::capture()).filter(|trace| trace.status() == BacktraceStatus::Captured);
        let trace = trace.map(|trace| trace.to_string()).unwrap_or_default();
        let report =
            format!("thread '{}' {panic}\n{trace}", thread::current().name().unwrap_or(""));
        report.split_inclusive('\n').for_each(|line| write(line.as_bytes()));
        // The process may be about to abort.
        flush();
    }));
    Ok(())
}

/// Writes a line, which must include its line ending, or counts it as dropped.
pub fn write(line: &[u8]) {
    let is_accepted = match QUEUE.get() {
        Some(queue) => queue.try_send(Message::Line(truncated(line))).is_ok(),
        None => io::stderr().write_all(line).is_ok(),
    };
    DROPPED_LINES.fetch_add(u64::from(!is_accepted), Relaxed);
}

/// Waits a short while for the queued lines to be written.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    let (done, done_receiver) = channel::bounded(0);
    if QUEUE.get().is_some_and(|queue| queue.send_deadline(Message::Flush(done), deadline).is_ok())
    {
        let _ = done_receiver.recv_deadline(deadline);
    }
}

pub fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Relaxed)
}

fn truncated(line: &[u8]) -> Vec<u8> {
    match line.get(..MAX_QUEUED_LINE_BYTES) {
        Some(start) => [start, b"...\n"].concat(),
        None => line.into(),
    }
}

fn write_queue(messages: Receiver<Message>, mut output: File) {
    let mut reported = 0;
    for message in &messages {
        let is_written = match message {
            Message::Line(line) => output.write_all(&line).is_ok(),
            Message::Flush(done) => {
                drop(done);
                continue;
            }
        };
        let dropped = DROPPED_LINES.fetch_add(u64::from(!is_written), Relaxed);
        if is_written && dropped > reported && messages.is_empty() {
            let count = dropped - std::mem::replace(&mut reported, dropped);
            tracing::warn!(
                "{count} log lines were dropped, since standard error was not being read"
            );
        }
    }
}

/// The writer for `tracing`, which writes each event in a single call, so each call is one message.
struct EventWriter;

impl Write for EventWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
