//! The slowest served hits, while another client writes large values.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use epg_cache_client::PutOutcome;

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Samples, take_turns},
    rig::{
        codec::Protocol,
        daemon::{self, Daemon},
        local::{Contender, OurClient, PeerClient},
        machine::{self, Core},
        workload::Workload,
    },
};

const MEMORY_MIB: usize = 128;
/// This is below memcached's default limit.
const LARGE_BYTES: usize = 512 << 10;
const LARGE_KEYS: u32 = 16;
const WRITE_INTERVAL: Duration = Duration::from_millis(5);
/// Both servers get the same number of writes in a turn.
const WRITES_PER_TURN: u32 = 100;

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let (workload, large) = (Workload::new(MAIN_SIZE), vec![7; LARGE_BYTES]);
    let daemon = Daemon::start(MEMORY_MIB, &[])?;
    daemon.fill(&workload)?;
    let mut ours = OurClient::new(daemon.indirect_client()?, &workload);
    let mut theirs = PeerClient::filled(Protocol::Memcached, MEMORY_MIB, &workload)?;
    let mut their_writer = theirs.0.connect_again()?;
    machine::pin(Core::Other)?;
    let our_writer = daemon.indirect_client()?;
    machine::pin(Core::Main)?;

    let mut medians = [(); 2].map(|()| Samples::default());
    let tails: [_; 2] = take_turns(2 * setting.rounds, |contender| {
        let times = match contender {
            0 => time_hits(&mut ours, &workload, |name| {
                let outcome = our_writer.put(&daemon::key(name), &large[..])?;
                ensure!(outcome == PutOutcome::Stored, "a put was {outcome:?}");
                Ok(())
            }),
            _ => time_hits(&mut theirs, &workload, |name| their_writer.set(name, &large)),
        }?;
        medians[contender].0.push(times.median());
        Ok(times.quantile(0.999))
    })?;
    for ((name, median), tail) in ["ours", "memcached"].into_iter().zip(medians).zip(&tails) {
        println!("{name}: the median hit takes {median:.1} µs, and the 99.9th percentile {tail}.");
        figures.note(format!("hit_p999_us_{name}"), tail.median());
    }
    figures.note("tail_vs_memcached", tails[1].ratio_to(&tails[0]));
    Ok(())
}

/// Returns the microseconds of each hit, for as long as a thread on the other core keeps writing.
fn time_hits(
    reader: &mut impl Contender,
    workload: &Workload,
    mut write: impl FnMut(&str) -> Result<()> + Send,
) -> Result<Samples> {
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            machine::pin(Core::Other)?;
            let start = Instant::now();
            (0..WRITES_PER_TURN).try_for_each(|number| {
                thread::sleep((number * WRITE_INTERVAL).saturating_sub(start.elapsed()));
                write(&format!("large-{}", number % LARGE_KEYS))
            })
        });
        let (mut times, mut value) = (Samples::default(), Vec::new());
        while !writer.is_finished() {
            let (index, start) = (workload.next(), Instant::now());
            reader.hit(index, &mut value)?;
            times.0.push(start.elapsed().as_secs_f64() * 1e6);
            workload.check_ends(index, &value)?;
        }
        writer.join().map_err(|_| anyhow!("the writer has panicked"))??;
        Ok(times)
    })
}
