//! `epg-cache-bench`: epg-cache side by side with what a backend could use instead.
//!
//! `scripts/bench` builds the daemon, installs the other caches and the databases, and runs this.
//!
//! - `parts` holds the measurements, and `rig` the servers, clients and data that they share.
//! - `figures` collects the results, and `chart` draws the hit times.
//! - `soak` is a long test beside misbehaving clients.
//! - `vod` replays a viewing log through the video cache's policies.
//!
//! A *contender* is one of the things that a part compares, and a *peer* is another project's
//! cache, such as memcached or Redis. A *turn* is one timed run of one contender, and in a *round*
//! each contender has one turn.

mod chart;
mod figures;
mod parts;
mod rig;
mod soak;
mod vod;

use std::{fs, path::PathBuf, thread, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Parser, Subcommand, ValueEnum};
use epg_cache::config::{PolicyName, Size};
use epg_cache_arena::MAX_SEGMENT_BYTES;
use epg_cache_engine::Policy;
use serde_json::json;

use crate::{
    figures::Figures,
    parts::{Part, Settings},
    rig::{guide::Guide, history::History, trace::Trace},
};

/// Measures epg-cache.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Cli {
    /// Run only these parts
    #[arg(long, value_delimiter = ',', value_name = "PART")]
    only: Vec<Part>,
    /// XMLTV files to take values from; the portal serves the first [default: a made-up guide]
    #[arg(long, num_args = 1.., value_name = "FILE")]
    guide: Vec<PathBuf>,
    /// Versions of one XMLTV guide to import in turn, the oldest first [default: made-up ones]
    #[arg(long, num_args = 1.., value_name = "FILE")]
    history: Vec<PathBuf>,
    /// Files of `key,size` rows, to compare the policies on [default: a made-up trace]
    #[arg(long, num_args = 1.., value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// Of the guide's days
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also write the figures to this file, as one JSON object
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw the times of a hit in this file, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// A ratio is the median over this many interleaved rounds, or a multiple where turns are short
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(5..=100))]
    rounds: u16,
    /// Run in a debug build too, to try out a part; its times then mean nothing
    #[arg(long)]
    allow_debug: bool,
    #[command(subcommand)]
    task: Option<Task>,
}

/// The hidden subcommands are those that this program starts as its own child processes.
#[derive(Subcommand)]
enum Task {
    /// Run mixed traffic beside misbehaving clients, and check every value
    Soak {
        /// For how long, such as 20m
        #[arg(value_parser = epg_cache::config::duration)]
        time: Duration,
    },
    /// Run a trace through the engine's policy, and print its miss ratio
    Replay {
        /// A file of `key,size` rows, with or without a header and gzip
        trace: PathBuf,
        #[arg(long, default_value = "lru", ignore_case = true)]
        policy: PolicyName,
        /// Counts the objects' own bytes only
        #[arg(long, value_name = "BYTES")]
        capacity: Size,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Play a log of viewings through the video cache's memory, and print byte hit ratios
    Vod {
        /// A CSV file with the columns start_s, title, watched_s, length_s and bitrate_bps
        log: PathBuf,
        #[arg(long, value_name = "SIZE")]
        memory: Size,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Play such a log through the video cache's disk, and print the shares of viewings that hit
    VodDisk {
        log: PathBuf,
        /// The disk's size, against all the titles in the log
        #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=100))]
        percent: u8,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    #[command(hide = true)]
    SoakReader { address: String },
    #[command(hide = true)]
    Reader { address: String },
    #[command(hide = true)]
    EmptyTonic,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    match &cli.task {
        Some(Task::Soak { time }) => soak::run(*time),
        Some(Task::Replay { trace, policy, capacity, json }) => {
            replay(&Trace::read(trace)?, (*policy).into(), *capacity, *json)
        }
        Some(Task::Vod { log, memory, json }) => vod::read_log(log)
            .map(|viewings| vod::print(&vod::byte_hit_ratios(&viewings, memory.0 as u64), *json)),
        Some(Task::VodDisk { log, percent, json }) => vod::read_log(log).map(|viewings| {
            vod::print(&vod::hit_ratios(&viewings, f64::from(*percent) / 100.0), *json)
        }),
        Some(Task::SoakReader { address }) => soak::read_until_killed(address),
        Some(Task::Reader { address }) => parts::readers::read_on_request(address),
        Some(Task::EmptyTonic) => rig::empty_tonic::serve(),
        None => measure(&cli),
    }
}

fn replay(trace: &Trace, policy: Policy, capacity: Size, as_json: bool) -> Result<()> {
    let max_bytes = MAX_SEGMENT_BYTES;
    ensure!(
        (1..=max_bytes).contains(&(capacity.0 as u64)),
        "--capacity must be from 1 to {max_bytes} bytes"
    );
    let (miss_ratio, requests) =
        (trace.replay(policy, capacity.0 as u64).miss_ratio, trace.requests.len());
    if as_json {
        let figures = json!({
            "policy": policy.name(), "capacity_bytes": capacity.0,
            "requests": requests, "miss_ratio": miss_ratio,
        });
        println!("{figures}");
    } else {
        println!("miss_ratio {miss_ratio:.4} over {requests} requests");
    }
    Ok(())
}

fn measure(cli: &Cli) -> Result<()> {
    ensure!(
        cli.allow_debug || !cfg!(debug_assertions),
        "a debug build says nothing of speed; run scripts/bench"
    );
    let parts = if cli.only.is_empty() { Part::value_variants() } else { &cli.only };
    ensure!(cli.chart.is_none() || parts.contains(&Part::Hits), "--chart needs the part `hits`");
    // Check the output paths first, so that one that cannot be written does not waste a whole run.
    for path in cli.json.iter().chain(&cli.chart) {
        let file = fs::File::options().create(true).append(true).open(path);
        file.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let traces = match &cli.trace[..] {
        [] => vec![Trace::made_up()],
        paths => paths.iter().map(|path| Trace::read(path)).collect::<Result<_>>()?,
    };
    let (guide, history) = (Guide::read(&cli.guide)?, History::read(&cli.history)?);
    let setting = Settings { rounds: cli.rounds.into(), guide, history, traces, seed: cli.seed };
    println!("{}\n", setting.guide);

    let (mut figures, mut failed) = (Figures::default(), Vec::new());
    for part in parts {
        // Each part gets its own thread, so that the next part does not inherit its CPU affinity.
        let result = thread::scope(|scope| scope.spawn(|| part.run(&setting, &mut figures)).join());
        if let Err(error) = result.unwrap_or_else(|_| Err(anyhow!("it panicked"))) {
            eprintln!("{part:?} failed: {error:#}");
            failed.push(part);
        }
        println!();
    }
    println!("{figures}");
    if let Some(path) = &cli.json {
        fs::write(path, figures.to_json())?;
    }
    ensure!(failed.is_empty(), "these parts failed: {failed:?}");
    if let Some(path) = &cli.chart {
        fs::write(path, chart::draw(&figures))?;
    }
    Ok(())
}
