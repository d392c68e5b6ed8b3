//! How much of its memory a full cache gives to keys and values.

use anyhow::Result;

use super::Settings;
use crate::{
    figures::{Figures, Target::AtLeast},
    rig::{
        machine::{self, Core},
        peer::Tuning,
        remote::{SERVERS, Server},
    },
};

const MEMORY_MIB: usize = 64;
const FILLS: usize = 5;

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    println!("Held in {MEMORY_MIB} MiB, after {FILLS} times as much was put:");
    let runtime = machine::runtime()?;
    let [servers @ .., _over_grpc] = Server::start_all(MEMORY_MIB, Tuning::Density)?;
    for (server, name) in servers.iter().zip(SERVERS) {
        let (entries, bytes) = runtime.block_on(async {
            let connection = &mut server.connect().await?.remove(0);
            let fresh = setting.guide.fresh_entries();
            connection.fill(&fresh, FILLS * MEMORY_MIB).await?;
            connection.read_back(&fresh, usize::MAX).await
        })?;
        let density = bytes as f64 / (MEMORY_MIB << 20) as f64;
        println!("  {name:<10} {density:.3} of it, in {entries} entries");
        match server {
            Server::Ours(_) => figures.note_with_target("density", density, AtLeast(0.9)),
            _ => figures.note(format!("density_{name}"), density),
        }
    }
    Ok(())
}
