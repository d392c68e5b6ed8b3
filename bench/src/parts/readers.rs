//! Whether two processes that read directly slow each other down.

use std::{io, thread};

use anyhow::{Result, ensure};
use epg_cache_client::{Status, blocking::Client};

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Samples, Target::AtLeast, take_turns},
    rig::{
        daemon::Daemon,
        local::{Contender, OurClient},
        machine::{self, Core},
        runner::Runner,
        workload::Workload,
    },
};

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    ensure!(thread::available_parallelism()?.get() > 1, "two readers need two cores");
    machine::pin(Core::Main)?;
    let daemon = Daemon::start(64, &[])?;
    daemon.fill(&Workload::new(MAIN_SIZE))?;
    let mut readers = [reader(Core::Main, &daemon)?, reader(Core::Other, &daemon)?];
    // Cores can differ in speed, so the rate for one reader is the mean of each reader's rate when
    // it runs alone.
    let [first, both, second] = take_turns(2 * setting.rounds, |turn| {
        let active = &mut readers[[0..1, 0..2, 1..2][turn].clone()];
        active.iter_mut().try_for_each(Runner::begin_turn)?;
        active.iter_mut().map(|reader| Ok(1e3 / reader.nanoseconds()?)).sum()
    })?;
    let one =
        Samples(first.0.iter().zip(second.0).map(|(rate, other)| rate.midpoint(other)).collect());
    println!("Millions of hits a second: {one:.2} with one reader, {both:.2} with two.");
    figures.note_with_target("direct_two_readers", both.ratio_to(&one), AtLeast(1.8));
    Ok(())
}

fn reader(core: Core, daemon: &Daemon) -> Result<Runner> {
    machine::pin(core)?;
    Runner::start(machine::program("epg-cache-bench")?.args(["reader", &daemon.unix]))
}

/// Runs in the child process. For each line of input it runs one timed turn, and prints the
/// nanoseconds per hit.
pub fn read_on_request(address: &str) -> Result<()> {
    let (mut workload, client) = (Workload::new(MAIN_SIZE), Client::connect(address)?);
    ensure!(client.status() == Status::Direct, "no direct reads: {}", client.status());
    // Readers that used the same order would load values into the shared CPU cache for each other.
    workload.shuffle(std::process::id().into());
    let mut reader = OurClient::new(client, &workload);
    reader.check(&workload)?;
    for _ in io::stdin().lines().map_while(Result::ok) {
        println!("{}", reader.time(&workload)?);
    }
    Ok(())
}
