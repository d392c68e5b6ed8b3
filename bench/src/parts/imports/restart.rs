//! How soon a daemon that starts with the state file of a full cache is warm.

use std::{fs, time::Instant};

use anyhow::{Result, ensure};
use epg_cache_client::Key;
use epg_cache_testkit::Kind;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use tempfile::TempDir;

use super::{
    follower::{self, BATCH_KEYS, Follower, MEMORY_MIB},
    table::GuideTable,
};
use crate::{
    figures::{Figures, Target::AtMost},
    parts::Settings,
};

/// Only this many entries are timed, since reading them all takes a good part of the target.
const TIMED_ENTRIES: usize = 5000;
/// A cache that has got back less than this share of its entries is not warm.
const WARM_SHARE: f64 = 0.99;

/// A key, and the value that a fresh query gives for it.
type Expected<'a> = (Key, &'a str);

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let version = &setting.history.versions[0];
    let mut table = GuideTable::create(Kind::Postgres, version)?;
    let windows = version.windows();
    let values = table.values(&windows)?;
    let folder = TempDir::new()?;
    let state = folder.path().join("state");
    let mut follower =
        Follower::comparing_with(&table, &[format!("--state-file={}", state.display())])?;

    let (mut entries, mut put_bytes) = (Vec::new(), 0);
    for copy in 0.. {
        follower.load(&windows, &values, copy)?;
        let keys = windows.iter().map(|window| follower::key(window, copy));
        entries.extend(keys.zip(values.iter().map(String::as_str)));
        put_bytes += values.iter().map(String::len).sum::<usize>();
        if follower.client.stats()?.total.evicted > 0 {
            break;
        }
        ensure!(put_bytes < (2 * MEMORY_MIB) << 20, "the cache does not fill");
    }
    follower.client.sync()?;
    let mut held = hitting(&follower, &entries)?;
    held.shuffle(&mut StdRng::seed_from_u64(1));
    let timed = Vec::from_iter(held.iter().take(TIMED_ENTRIES).map(|(key, _)| key.clone()));

    let stopping = Instant::now();
    follower.stop()?;
    let stop_seconds = stopping.elapsed().as_secs_f64();
    let file_mib = fs::metadata(&state)?.len() >> 20;
    let starting = Instant::now();
    follower.start_again()?;
    let hits = follower.first_hits(&timed, starting)?;
    let restored = hitting(&follower, &held)?.len();

    let share = restored as f64 / held.len() as f64;
    let timed_share = hits.iter().flatten().count() as f64 / timed.len() as f64;
    let longest = hits.iter().flatten().map(|hit| hit.delay).max();
    let longest = longest.filter(|_| share.min(timed_share) >= WARM_SHARE);
    let seconds = longest.map_or(f64::INFINITY, |delay| delay.as_secs_f64());
    println!(
        "A full cache of {MEMORY_MIB} MiB stopped in {stop_seconds:.2} s, and left a file of {file_mib} MiB.\n\
        The next daemon was warm after {seconds:.2} s, with {restored} of the {} entries.",
        held.len()
    );
    figures.note("restart_stop_seconds", stop_seconds);
    figures.note("restart_restored_share", share);
    figures.note_with_target("restart_warm_seconds", seconds, AtMost(3.0));
    Ok(())
}

/// Returns the entries that hit, and fails if one has the wrong value.
fn hitting<'a>(follower: &Follower, entries: &[Expected<'a>]) -> Result<Vec<Expected<'a>>> {
    let mut hitting = Vec::new();
    for batch in entries.chunks(BATCH_KEYS) {
        let keys = Vec::from_iter(batch.iter().map(|(key, _)| key.clone()));
        for (entry, found) in batch.iter().zip(follower.client.get_batch(&keys)?) {
            let Some(found) = found else { continue };
            ensure!(found == entry.1.as_bytes(), "the wrong bytes came back");
            hitting.push(entry.clone());
        }
    }
    Ok(hitting)
}
