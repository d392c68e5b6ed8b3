//! A child process whose output is captured in a file. Dropping it stops the process, and prints
//! that output if the test is failing.

use std::{
    fs,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

pub struct Process {
    child: Child,
    log: NamedTempFile,
    stop_signal: Signal,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        // The clients of all running tests share this process, and the default limit of 1,024 open
        // files is too low for them.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).expect("our limit");
        let log = tempfile::Builder::new().append(true).tempfile().expect("a log file");
        let output = || log.as_file().try_clone().expect("a file descriptor");
        let child = command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("cannot run {:?}: {error}; scripts/test installs it", command.get_program())
        });
        Self { child, log, stop_signal: Signal::TERM }
    }

    /// Sets the signal that stops the process when this handle is dropped.
    #[must_use]
    pub fn with_stop_signal(mut self, signal: Signal) -> Self {
        self.stop_signal = signal;
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Everything that the process has written to standard output and standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).expect("the log")).into_owned()
    }

    /// Waits for a complete line of output that contains `marker`, and returns the rest of that
    /// line.
    #[track_caller]
    pub fn wait_for_line(&mut self, marker: &str) -> String {
        wait_for(marker, || {
            let (is_running, log) = (self.is_running(), self.log());
            let rest = log.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(rest.is_some() || is_running, "it ended without printing {marker:?}");
            rest.map(|(line, _)| line.to_owned())
        })
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("a child's status").is_none()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a live child");
    }

    /// Sends SIGSTOP, and returns once all of the process's threads have stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("the process to stop", || {
            let mut threads =
                fs::read_dir(format!("/proc/{}/task", self.id())).expect("/proc").flatten();
            threads.all(|thread| {
                fs::read_to_string(thread.path().join("stat"))
                    .is_ok_and(|stat| stat.contains(") T "))
            })
        });
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().expect("a child's status"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            self.signal(self.stop_signal);
            self.signal(Signal::CONT);
            let start = Instant::now();
            while self.is_running() && start.elapsed() < Duration::from_secs(10) {
                thread::sleep(Duration::from_millis(5));
            }
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
        if thread::panicking() {
            eprintln!("--- output of process {} ---\n{}", self.id(), self.log());
        }
    }
}
