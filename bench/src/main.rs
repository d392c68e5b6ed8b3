//! `epg-cache-bench`: epg-cache side by side with what a backend could use instead.
//!
//! `scripts/bench` builds the daemon, installs the peers and the databases, and runs this.

mod feeds;
mod figures;
mod hits;
mod memcached;
mod servers;
mod workload;

use std::{fs, path::PathBuf, thread};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Parser, ValueEnum};

use crate::figures::Figures;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// A 2 KiB hit, against memcached
    Hits,
    /// From a commit until a direct read misses
    Feeds,
    /// What PostgreSQL's triggers cost an import
    Triggers,
}

/// Measures epg-cache.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Run only these parts
    #[arg(long, value_delimiter = ',', value_name = "PART")]
    only: Vec<Part>,
    /// Also write the figures to this file, as one JSON object
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// A ratio is the median over this many interleaved rounds
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(5..=1000))]
    rounds: u16,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    ensure!(!cfg!(debug_assertions), "a debug build says nothing of speed; run scripts/bench");
    let (mut figures, rounds) = (Figures::new(), cli.rounds.into());
    for part in if cli.only.is_empty() { Part::value_variants() } else { &cli.only } {
        let run = || match part {
            Part::Hits => hits::run(rounds, &mut figures),
            Part::Feeds => feeds::commit_to_miss(&mut figures),
            Part::Triggers => feeds::trigger_cost(rounds, &mut figures),
        };
        // A thread for each, so that one part's pinning does not reach the next.
        thread::scope(|scope| scope.spawn(run).join()).map_err(|_| anyhow!("a part failed"))??;
        println!();
    }
    figures.iter().for_each(|(name, figure)| println!("{name:<36} {figure:>8.2}"));
    if let Some(path) = cli.json {
        let text = serde_json::to_string_pretty(&figures)? + "\n";
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
