//! The soak test: mixed traffic on every path for a long time, beside clients that misbehave. It
//! fails on any wrong or stale value, and if the daemon's memory grows.
//!
//! `traffic` has the well-behaved clients and `bad_clients` the others. `database` generates the
//! values and checks them.

mod bad_clients;
mod database;
mod traffic;

use std::{
    fmt::Write,
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use epg_cache_client::{Options, blocking::Client};
use epg_cache_testkit::{Process, TIMEOUT};
use tempfile::NamedTempFile;

pub use self::bad_clients::read_until_killed;
use self::database::{FakeDatabase, GROUPS};
use crate::{
    figures::{Samples, table},
    rig::machine,
};

/// Less than the total size of the values, so that entries are evicted and moved all the time.
const MEMORY: &str = "--memory=32M";
const MEMORY_SAMPLES: u32 = 40;
/// The growth that is tolerated. Memory use varies with the large values in flight, and with what
/// the allocator keeps after freeing them.
const MEMORY_SLACK_MIB: f64 = 16.0;

/// A job runs until the soak test is over, and returns a summary of what it did.
type Job = fn(&Soak) -> Result<String>;

struct Soak {
    daemon: Process,
    grpc: String,
    memcached: String,
    http: String,
    database: FakeDatabase,
    is_over: AtomicBool,
}

impl Soak {
    fn start() -> Result<Self> {
        let (config, mut rules) = (NamedTempFile::new()?, String::new());
        for group in 0..GROUPS {
            let labels = format!("func-id = {group}\ntables = 't{group}'\ntags = 'g{group}'");
            writeln!(rules, "[[memcached-rule]]\nprefix = 'g{group}:'\npage-id = 1\n{labels}")?;
        }
        fs::write(&config, rules)?;
        let ports = ["listen", "memcached", "http"].map(|flag| format!("--{flag}=127.0.0.1:0"));
        let mut command = machine::program("epg-cache")?;
        let mut daemon = Process::spawn(
            command.args(["serve", MEMORY, "--config"]).arg(config.path()).args(ports),
        );
        let [grpc, memcached, http] = ["listening on ", "protocol on ", "probes are on "]
            .map(|prefix| daemon.wait_for_line(prefix));
        Ok(Self {
            daemon,
            grpc,
            memcached,
            http,
            database: FakeDatabase::new(),
            is_over: AtomicBool::new(false),
        })
    }

    fn client(&self, direct: bool) -> Result<Client> {
        let options = Options::default().timeout(TIMEOUT).admin_timeout(TIMEOUT).direct(direct);
        Ok(Client::connect_with(&self.grpc, options)?)
    }

    /// Repeats `step`, with a pause after each, until the soak test is over. Returns how often it
    /// ran.
    fn repeat(&self, pause: Duration, mut step: impl FnMut() -> Result<()>) -> Result<u64> {
        let mut steps = 0;
        while !self.is_over.load(Relaxed) {
            step()?;
            steps += 1;
            thread::sleep(pause);
        }
        Ok(steps)
    }

    /// Samples the daemon's memory at even intervals, and ends the soak test after `time`.
    fn watch_memory(&self, time: Duration) -> Result<Vec<f64>> {
        let (start, mut samples) = (Instant::now(), Vec::new());
        self.repeat(Duration::from_millis(20), || {
            if start.elapsed() >= time / MEMORY_SAMPLES * (samples.len() as u32 + 1) {
                samples
                    .push(machine::own_memory_mib(&self.daemon).context("the daemon has ended")?);
                self.is_over.fetch_or(samples.len() == MEMORY_SAMPLES as usize, Relaxed);
            }
            Ok(())
        })?;
        Ok(samples)
    }
}

/// Ends the soak test when dropped, so that all jobs stop if one returns or panics.
struct StopOnDrop<'a>(&'a Soak);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

pub fn run(time: Duration) -> Result<()> {
    let soak = &Soak::start()?;
    println!("Soaking for {}.", humantime::format_duration(time));
    let (rows, memory) = thread::scope(|scope| {
        let start = |&(name, job): &(&'static str, Job)| {
            (name, scope.spawn(move || job(StopOnDrop(soak).0).context(name)))
        };
        let jobs = Vec::from_iter(traffic::JOBS.iter().chain(&bad_clients::JOBS).map(start));
        let memory = StopOnDrop(soak).0.watch_memory(time);
        let rows = jobs.into_iter().map(|(name, job)| {
            Ok([name.to_owned(), job.join().map_err(|_| anyhow!("{name} panicked"))??])
        });
        anyhow::Ok((rows.collect::<Result<Vec<_>>>()?, memory?))
    })?;
    println!("{}", table(["", "done"], rows));

    let quarters =
        Vec::from_iter(memory.chunks(memory.len() / 4).map(|quarter| Samples(quarter.into())));
    let shown = Vec::from_iter(quarters.iter().map(|quarter| format!("{quarter:.1}")));
    println!("The daemon's own memory in each quarter, in MiB: {}.", shown.join(", "));
    // The second quarter is the baseline, because the daemon's tables and buffers fill during the
    // first.
    ensure!(quarters[3].median() <= quarters[1].median() + MEMORY_SLACK_MIB, "its memory grew");
    ensure!(!soak.daemon.log().contains("panicked"), "{}", soak.daemon.log());
    println!("No value was wrong or old, and the memory was flat.");
    Ok(())
}
