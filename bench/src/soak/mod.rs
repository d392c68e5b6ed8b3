//! Mixed traffic on every path for a long time, beside clients that misbehave. It fails on any
//! wrong or old value, and if the daemon's memory grows.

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
use self::database::{GROUPS, Truth};
use crate::{
    figures::{Samples, table},
    rig::machine,
};

/// Less than the values come to, so that entries are evicted and moved all the time.
const MEMORY: &str = "--memory=32M";
const MEMORY_SAMPLES: u32 = 40;
/// Large values in flight, and what the allocator keeps of them, come and go.
const MEMORY_SLACK_MIB: f64 = 16.0;

/// Runs until the soak is over, and says what it did.
type Job = fn(&Soak) -> Result<String>;

struct Soak {
    daemon: Process,
    grpc: String,
    memcached: String,
    http: String,
    truth: Truth,
    is_over: AtomicBool,
}

impl Soak {
    fn start() -> Result<Self> {
        let (config, mut rules) = (NamedTempFile::new()?, String::new());
        for it in 0..GROUPS {
            let labels = format!("func-id = {it}\ntables = 't{it}'\ntags = 'g{it}'");
            writeln!(rules, "[[memcached-rule]]\nprefix = 'g{it}:'\npage-id = 1\n{labels}")?;
        }
        fs::write(&config, rules)?;
        let ports = ["listen", "memcached", "http"].map(|it| format!("--{it}=127.0.0.1:0"));
        let mut command = machine::program("epg-cache")?;
        let mut daemon = Process::spawn(
            command.args(["serve", MEMORY, "--config"]).arg(config.path()).args(ports),
        );
        let [grpc, memcached, http] =
            ["listening on ", "protocol on ", "probes are on "].map(|it| daemon.wait_for_line(it));
        Ok(Self {
            daemon,
            grpc,
            memcached,
            http,
            truth: Truth::new(),
            is_over: AtomicBool::new(false),
        })
    }

    fn client(&self, direct: bool) -> Result<Client> {
        let options = Options::default().timeout(TIMEOUT).admin_timeout(TIMEOUT).direct(direct);
        Ok(Client::connect_with(&self.grpc, options)?)
    }

    /// Returns how often the step ran.
    fn repeat(&self, pause: Duration, mut step: impl FnMut() -> Result<()>) -> Result<u64> {
        let mut steps = 0;
        while !self.is_over.load(Relaxed) {
            step()?;
            steps += 1;
            thread::sleep(pause);
        }
        Ok(steps)
    }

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

/// Whatever ends one job ends them all.
struct EndAll<'a>(&'a Soak);

impl Drop for EndAll<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

pub fn run(time: Duration) -> Result<()> {
    let soak = &Soak::start()?;
    println!("Soaking for {}.", humantime::format_duration(time));
    let (rows, memory) = thread::scope(|scope| {
        let start = |&(name, job): &(&'static str, Job)| {
            (name, scope.spawn(move || job(EndAll(soak).0).context(name)))
        };
        let jobs = Vec::from_iter(traffic::JOBS.iter().chain(&bad_clients::JOBS).map(start));
        let memory = EndAll(soak).0.watch_memory(time);
        let rows = jobs.into_iter().map(|(name, job)| {
            Ok([name.to_owned(), job.join().map_err(|_| anyhow!("{name} panicked"))??])
        });
        anyhow::Ok((rows.collect::<Result<Vec<_>>>()?, memory?))
    })?;
    println!("{}", table(["", "done"], rows));

    let quarters = Vec::from_iter(memory.chunks(memory.len() / 4).map(|it| Samples(it.into())));
    let shown = Vec::from_iter(quarters.iter().map(|it| format!("{it:.1}")));
    println!("The daemon's own memory in each quarter, in MiB: {}.", shown.join(", "));
    // In the first quarter its tables and buffers fill.
    ensure!(quarters[3].median() <= quarters[1].median() + MEMORY_SLACK_MIB, "its memory grew");
    ensure!(!soak.daemon.log().contains("panicked"), "{}", soak.daemon.log());
    println!("No value was wrong or old, and the memory was flat.");
    Ok(())
}
