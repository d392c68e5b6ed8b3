//! `epg-cache-bench`: epg-cache side by side with what a backend could use instead.
//!
//! Every figure is a ratio within one run. `scripts/bench` builds the daemon, installs the peers
//! and runs this.

mod hits;
mod memcached;
mod servers;
mod workload;

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use epg_cache_client::{Status, blocking::Client};

use crate::{hits::Direct, memcached::Memcached, servers::Servers, workload::Workload};

const VALUE_BYTES: usize = 2048;

/// Times a 2 KiB hit in epg-cache and in memcached.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Also write the ratios to this file, as one JSON object
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The figures are medians over this many interleaved rounds
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(5..=1000))]
    rounds: u16,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    ensure!(!cfg!(debug_assertions), "a debug build says nothing of speed; run scripts/bench");
    servers::pin_to_one_core()?;
    let servers = Servers::start()?;
    let workload = Workload::new(VALUE_BYTES);

    let client = Client::connect(&servers.daemon_address)?;
    ensure!(client.status() == Status::Direct, "no direct reads: {}", client.status());
    let mut ours = Direct::filled(client.clone(), &workload)?;
    let mut memcached = Memcached::filled(&servers.memcached_socket, &workload)?;
    let [ours, memcached] = hits::race([&mut ours, &mut memcached], &workload, cli.rounds.into())?;
    let counted = client.stats()?.total;
    ensure!(
        counted.direct_hits == ours.hits && counted.misses == 0,
        "the daemon counted {counted:?}"
    );

    let ratio = hits::median_ratio(&memcached, &ours);
    println!("A hit of {VALUE_BYTES} bytes, over {} rounds:\n", cli.rounds);
    println!("  epg-cache, direct          {ours}\n  memcached, Unix socket     {memcached}\n");
    println!("  direct_vs_memcached        {ratio:>7.1}");
    if let Some(path) = cli.json {
        let object = serde_json::json!({ "direct_vs_memcached": ratio });
        fs::write(&path, format!("{object:#}\n"))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
