//! The daemon under test, and where processes run.

use std::{env, process::Command};

use anyhow::{Context, Result, ensure};
use epg_cache_client::{Status, blocking::Client};
use epg_cache_testkit::Process;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

/// For each cache. The workload fits.
pub const MEMORY_MIB: &str = "64";

/// Waking another core can cost more than a whole round trip, so sharing one is a server's best
/// case. Threads and processes started later inherit this.
pub fn pin_to_one_core() -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).context("no core to run on")?);
    Ok(sched_setaffinity(None, &one)?)
}

/// The shipped `epg-cache`, which is built beside this program.
pub fn epg_cache() -> Result<Command> {
    let binary = env::current_exe()?.with_file_name("epg-cache");
    ensure!(binary.exists(), "{} is not built; run scripts/bench", binary.display());
    let mut command = Command::new(binary);
    command.env_clear();
    Ok(command)
}

/// On a Unix socket, with a client that reads directly.
pub struct Daemon {
    pub client: Client,
    _process: Process,
    _folder: TempDir,
}

impl Daemon {
    pub fn start(flags: &[&str]) -> Result<Self> {
        let (_folder, memory) = (TempDir::new()?, format!("--memory={MEMORY_MIB}M"));
        let address = format!("unix:{}/socket", _folder.path().display());
        let mut _process = Process::spawn(
            epg_cache()?.args(["serve", "--http=off", &memory, "--listen", &address]).args(flags),
        );
        _process.wait_for_line("listening on ");
        let client = Client::connect(&address)?;
        ensure!(client.status() == Status::Direct, "no direct reads: {}", client.status());
        Ok(Self { client, _process, _folder })
    }
}
