//! Whether a cache is any slower at ten times the size. Both caches are full, and have the same hot
//! keys.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Invalidation, Key};
use futures_util::future::try_join_all;

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Target::Under, table, take_turns},
    rig::{
        daemon::Daemon,
        local::{Contender, OurClient},
        machine::{self, Core},
        remote::{Connection, cpu_per_call},
        workload::Workload,
    },
};

const SIZES_MIB: [usize; 2] = [256, 2560];
const INVALIDATIONS: u32 = 300;
const DROPPED_ENTRIES: usize = 2000;
/// Long enough for a sweep to begin and to end.
const SWEEP_TIME: Duration = Duration::from_millis(600);

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let rounds = setting.rounds;
    let runtime = machine::runtime()?;
    let workload = Workload::new(MAIN_SIZE);
    let daemons = [Daemon::start(SIZES_MIB[0], &[])?, Daemon::start(SIZES_MIB[1], &[])?];
    let mut connections =
        runtime.block_on(try_join_all(daemons.iter().map(Connection::to_daemon)))?;
    let fresh = [(); 2].map(|()| setting.guide.fresh_entries());
    let mut readers =
        daemons.each_ref().map(|daemon| OurClient::new(daemon.client.clone(), &workload));
    for index in 0..2 {
        runtime.block_on(connections[index][0].fill(&fresh[index], SIZES_MIB[index]))?;
        daemons[index].fill(&workload)?;
        readers[index].check(&workload)?;
    }

    let hits = take_turns(2 * rounds, |index| readers[index].time(&workload))?;
    let puts = take_turns(2 * rounds, |index| {
        let put = async |connection: &mut Connection| {
            connection.put_fresh(&fresh[index], 1).await.map(drop)
        };
        runtime.block_on(cpu_per_call(&daemons[index].process, &mut connections[index], put))
    })?;
    let sweeps = take_turns(rounds, |index| sweep_ms(&daemons[index], &workload))?;
    let calls = take_turns(4 * rounds, |index| {
        let start = Instant::now();
        (0..INVALIDATIONS)
            .try_for_each(|_| daemons[index].client.invalidate(tag_invalidation()))?;
        Ok((start.elapsed() / INVALIDATIONS).as_secs_f64() * 1e6)
    })?;

    let mut rows = Vec::new();
    for (name, what, [small, large]) in [
        ("hit", "a direct hit, in ns", hits),
        ("put", "a put, in µs of the daemon's CPU", puts),
        ("invalidation", "an invalidation, in µs", calls),
    ] {
        figures.note_with_target(&format!("scale_{name}"), large.ratio_to(&small), Under(1.5));
        rows.push([what.into(), format!("{small:.1}"), format!("{large:.1}")]);
    }
    // The sweep has no target, because no client waits for it. It visits each region of the index
    // that holds one of the invalidated entries.
    let [small, large] = sweeps;
    figures.note("scale_sweep", large.ratio_to(&small));
    let what = format!("freeing {DROPPED_ENTRIES} dropped entries, in ms of CPU");
    rows.push([what, format!("{small:.1}"), format!("{large:.1}")]);
    let mut row = ["memory beyond the segments, in MiB"; 3].map(String::from);
    for ((daemon, mib), cell) in daemons.iter().zip(SIZES_MIB).zip(&mut row[1..]) {
        let own = machine::own_memory_mib(&daemon.process)?;
        figures.note_with_target(&format!("extra_mib_at_{mib}"), own, Under(48.0));
        *cell = format!("{own:.1}");
    }
    println!("{}", table(["a full cache of", "256 MiB", "2.5 GiB"], rows.into_iter().chain([row])));
    Ok(())
}

/// Invalidates only one tag, so that the rest of the cache stays full.
fn tag_invalidation() -> Invalidation {
    Invalidation::new().tag("dropped")
}

/// The daemon's CPU time from an invalidation until its entries are freed, in milliseconds. This
/// includes what the daemon would have used while idle.
fn sweep_ms(daemon: &Daemon, workload: &Workload) -> Result<f64> {
    for (name, value) in workload.keys.iter().zip(&workload.values).take(DROPPED_ENTRIES) {
        daemon.client.put(&Key::new(1, 3, name.as_str()), Entry::new(&value[..]).tag("dropped"))?;
    }
    let freed = || Ok::<_, anyhow::Error>(daemon.client.stats()?.total.invalidated as usize);
    let (expected, before) = (freed()? + DROPPED_ENTRIES, machine::cpu_time(&daemon.process)?);
    daemon.client.invalidate(tag_invalidation())?;
    for _ in 0..20 {
        thread::sleep(SWEEP_TIME);
        if freed()? >= expected {
            break;
        }
    }
    ensure!(freed()? == expected, "the wrong number of entries was freed");
    Ok((machine::cpu_time(&daemon.process)? - before).as_secs_f64() * 1e3)
}
