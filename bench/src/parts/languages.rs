//! The time of one hit from Python and from PHP. The loops are in `bench/languages`.

use std::{env, fs, path::Path, process::Command};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Samples, Target::AtLeast, table, take_turns},
    rig::{
        codec::Protocol,
        daemon::Daemon,
        machine::{self, Core, TURN},
        peer::LocalPeer,
        runner::Runner,
        workload::Workload,
    },
};

const MEMORY_MIB: usize = 64;
const REQUESTS: usize = 1 << 18;
const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

pub fn python(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let interpreter = env::current_exe()?.with_file_name("../python/bin/python");
    let names = ["epg_cache", "pymemcache"];
    let [ours, theirs] = time_contenders("python", names, setting, figures, || {
        let mut command = Command::new(&interpreter);
        command.arg(Path::new(SOURCE).join("languages/hits.py"));
        command
    })?;
    figures.note_with_target("python_vs_pymemcache", theirs.ratio_to(&ours), AtLeast(20.0));
    Ok(())
}

pub fn php(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let libraries = env::current_exe()?.with_file_name("");
    let names = ["epg_cache", "apcu", "memcached"];
    let [ours, apcu, memcached] = time_contenders("php", names, setting, figures, || {
        let mut command = Command::new("php");
        command.args(["-dapc.enable_cli=1", "-dapc.shm_size=128M", "-dopcache.enable_cli=1"]);
        command
            .arg(Path::new(SOURCE).join("languages/hits.php"))
            .env("LD_LIBRARY_PATH", &libraries);
        command
    })?;
    figures.note("php_vs_apcu", apcu.ratio_to(&ours));
    figures.note("php_vs_memcached", memcached.ratio_to(&ours));
    Ok(())
}

/// Starts a script for each contender, and returns their nanoseconds per hit. Each script stores
/// the values itself, and checks every byte of them before its timed turns.
fn time_contenders<const N: usize>(
    language: &str,
    names: [&str; N],
    setting: &Settings,
    figures: &mut Figures,
    script: impl Fn() -> Command,
) -> Result<[Samples; N]> {
    machine::pin(Core::Main)?;
    let (workload, folder) = (Workload::new(MAIN_SIZE), TempDir::new()?);
    let daemon = Daemon::start(MEMORY_MIB, &[])?;
    let memcached = LocalPeer::start(Protocol::Memcached, MEMORY_MIB)?;
    let plan = serde_json::json!({
        "keys": workload.keys,
        "requests": Vec::from_iter((0..REQUESTS).map(|_| workload.next())),
        "value_bytes": MAIN_SIZE,
        "turn_ns": TURN.as_nanos(),
        "daemon": daemon.unix,
        "memcached": memcached.path,
    });
    fs::write(folder.path().join("plan.json"), plan.to_string())?;
    fs::write(folder.path().join("values"), workload.values.concat())?;

    let start = |name| Runner::start(script().arg(name).current_dir(&folder));
    let mut runners = names.map(start).into_iter().collect::<Result<Vec<_>>>()?;
    let times: [Samples; N] = take_turns(3 * setting.rounds, |index| runners[index].turn())?;
    let counted = daemon.client.stats()?.total;
    ensure!(counted.direct_hits == counted.hits && counted.misses == 0, "it counted {counted:?}");

    for (name, time) in names.iter().zip(&times) {
        figures.note(format!("{language}_hit_ns_{name}"), time.median());
    }
    let rows = names.iter().zip(&times).map(|(name, time)| [name.to_string(), time.to_string()]);
    println!("{}", table([language, "a hit of 2 KiB, in ns"], rows));
    Ok(times)
}
