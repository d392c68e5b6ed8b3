//! The processes under test, on Unix sockets in a folder of their own.

use std::{env, os::unix::net::UnixStream, path::PathBuf, process::Command};

use anyhow::{Context, Result, ensure};
use epg_cache_testkit::{Process, wait_until};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

/// For each cache. The workload fits.
const MEMORY_MIB: &str = "64";

/// Waking another core can cost more than a whole round trip, so sharing one is a server's best
/// case. Threads and processes started later inherit this.
pub fn pin_to_one_core() -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).context("no core to run on")?);
    Ok(sched_setaffinity(None, &one)?)
}

pub struct Servers {
    pub daemon_address: String,
    pub memcached_socket: PathBuf,
    _processes: [Process; 2],
    _folder: TempDir,
}

impl Servers {
    pub fn start() -> Result<Self> {
        let (folder, binary) = (TempDir::new()?, env::current_exe()?.with_file_name("epg-cache"));
        ensure!(binary.exists(), "{} is not built; run scripts/bench", binary.display());
        Command::new("memcached").arg("-V").output().context("no memcached; run scripts/bench")?;

        let daemon_address = format!("unix:{}/epg-cache", folder.path().display());
        let mut daemon = Command::new(binary);
        daemon.env_clear().args(["serve", "--http=off", "--listen", &daemon_address]);
        let mut daemon = Process::spawn(daemon.arg(format!("--memory={MEMORY_MIB}M")));
        daemon.wait_for_line("listening on ");

        let memcached_socket = folder.path().join("memcached");
        let mut memcached = Command::new("memcached");
        // It ignores the user unless it is started as root.
        memcached.args(["-u", "root", "-t", "1", "-m", MEMORY_MIB, "-s"]).arg(&memcached_socket);
        let memcached = Process::spawn(&mut memcached);
        wait_until("memcached to listen", || UnixStream::connect(&memcached_socket).is_ok());
        Ok(Self {
            daemon_address,
            memcached_socket,
            _processes: [daemon, memcached],
            _folder: folder,
        })
    }
}
