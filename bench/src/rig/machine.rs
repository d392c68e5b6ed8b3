//! Starts the project's programs, pins them to CPU cores, and measures their CPU time and memory.

use std::{env, fs, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use epg_cache_testkit::Process;
use rustix::{
    process::getpid,
    thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity},
};
use tokio::runtime::{Builder, Runtime};

/// How long a contender runs in each round.
pub const TURN: Duration = Duration::from_millis(200);

/// `Main` is the last core that this process may use, and `Other` the first. These are unlikely to
/// be hyperthreads of one physical core. If only one core is allowed, both mean that one.
#[derive(Clone, Copy)]
pub enum Core {
    Main,
    Other,
}

/// Pins this thread to a core. Threads and processes that it starts later inherit that core.
///
/// Waking another core can cost more than a whole round trip, so a server is at its fastest when it
/// shares a core with its client.
pub fn pin(core: Core) -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(Some(getpid()))?, CpuSet::new());
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    let (main, other) = (cores.next_back(), cores.next());
    let chosen = match core {
        Core::Main => main,
        Core::Other => other.or(main),
    };
    one.set(chosen.context("no core to run on")?);
    Ok(sched_setaffinity(None, &one)?)
}

/// Keeps a server from interrupting the load generator that shares its core, so that it always
/// finds a request on every connection. Otherwise the size of its batches would depend on the speed
/// of its client. Threads and processes that this thread starts later inherit this.
pub fn stop_preempting() -> Result<()> {
    let thread = gettid().as_raw_nonzero().to_string();
    run(Command::new("chrt").args(["--batch", "--pid", "0", &thread]))
}

pub fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// One of the project's programs, which are built beside this one.
pub fn program(name: &str) -> Result<Command> {
    let binary = env::current_exe()?.with_file_name(name);
    ensure!(binary.exists(), "{} is not built; run scripts/bench", binary.display());
    let mut command = Command::new(binary);
    command.env_clear();
    Ok(command)
}

pub fn run(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// The CPU time that a process's threads and its living children have used so far, including time
/// in the kernel.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    let (mut total, mut ids) = (Duration::ZERO, vec![process.id().to_string()]);
    while let Some(id) = ids.pop() {
        for thread in fs::read_dir(format!("/proc/{id}/task"))? {
            let thread = thread?.path();
            let counts = fs::read_to_string(thread.join("schedstat"))?;
            total += Duration::from_nanos(counts.split(' ').next().unwrap_or_default().parse()?);
            let children = fs::read_to_string(thread.join("children"))?;
            ids.extend(children.split_whitespace().map(String::from));
        }
    }
    Ok(total)
}

/// A process's memory apart from shared segments, in MiB: its heap, stacks, code and page tables.
pub fn own_memory_mib(process: &Process) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let kib = |name: &str| -> Result<f64> {
        let line = status.lines().find_map(|line| line.strip_prefix(name));
        Ok(line.context("an unknown kernel")?.trim_end_matches("kB").trim().parse()?)
    };
    Ok((kib("RssAnon:")? + kib("RssFile:")? + kib("VmPTE:")?) / 1024.0)
}
