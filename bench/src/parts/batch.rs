//! The time of a web page's direct hits, as one batch, against a cache inside the process.

use anyhow::{Context, Result, ensure};
use epg_cache_client::Values;

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Target::AtLeast, take_turns},
    rig::{
        daemon::{self, Daemon},
        local::{PlainKey, QuickCache, time_turn},
        machine::{self, Core},
        workload::{PAGE_KEYS, Workload},
    },
};

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let (workload, daemon) = (Workload::new(MAIN_SIZE), Daemon::start(80, &[])?);
    daemon.fill(&workload)?;
    let quick_cache = QuickCache::filled(&workload).0;
    let (mut values, mut buffer, mut hits) = (Values::new(), Vec::new(), 0);

    let mut our_page = || {
        let indices = [(); PAGE_KEYS].map(|()| workload.next());
        let keys = indices.map(|index| daemon::key(&workload.keys[index]));
        daemon.client.get_batch_into(&keys, &mut values)?;
        hits += PAGE_KEYS as u64;
        indices.into_iter().zip(values.iter()).try_for_each(|(index, value)| {
            workload.check_ends(index, value.context("epg-cache missed")?)
        })
    };
    // Like a batch, this ends with all the values in one buffer that is used again.
    let mut their_page = || {
        let indices = [(); PAGE_KEYS].map(|()| workload.next());
        let keys = indices.map(|index| PlainKey::new(&workload.keys[index]));
        buffer.clear();
        for key in &keys {
            buffer.extend_from_slice(&quick_cache.get(key).context("quick_cache missed")?);
        }
        ensure!(buffer.len() == PAGE_KEYS * MAIN_SIZE, "the wrong bytes came back");
        (indices.into_iter().zip(buffer.chunks(MAIN_SIZE)))
            .try_for_each(|(index, value)| workload.check_ends(index, value))
    };
    let [ours, theirs] = take_turns(3 * setting.rounds, |contender| match contender {
        0 => time_turn(&workload, &mut our_page),
        _ => time_turn(&workload, &mut their_page),
    })?;

    let counted = daemon.client.stats()?.total;
    ensure!(counted.direct_hits == hits && counted.misses == 0, "it counted {counted:?}");
    println!("Nine hits of 2 KiB take {ours} ns as a batch, and {theirs} in quick_cache.");
    figures.note("batch_ns_direct", ours.median());
    figures.note("batch_ns_quick_cache", theirs.median());
    figures.note_with_target("batch_vs_quick_cache", theirs.ratio_to(&ours), AtLeast(1.2));
    Ok(())
}
