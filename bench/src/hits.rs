//! Times hits, with the contenders taking turns so that the machine's moods fall on all alike.

use std::{
    fmt,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Key, PutOutcome, blocking::Client};

use crate::{
    figures::{Figures, median_ratio, quantile},
    memcached::Memcached,
    servers::{self, Daemon},
    workload::Workload,
};

const VALUE_BYTES: usize = 2048;
const TURN: Duration = Duration::from_millis(300);
const HITS_BETWEEN_CLOCK_READS: usize = 1024;

pub fn run(rounds: usize, figures: &mut Figures) -> Result<()> {
    servers::pin_to_one_core()?;
    let (daemon, workload) = (Daemon::start(&[])?, Workload::new(VALUE_BYTES));
    let mut ours = Direct::filled(daemon.client.clone(), &workload)?;
    let [ours, memcached] =
        race([&mut ours, &mut Memcached::filled(&workload)?], &workload, rounds)?;
    let counted = daemon.client.stats()?.total;
    ensure!(
        counted.direct_hits == ours.hits && counted.misses == 0,
        "the daemon counted {counted:?}"
    );

    println!("A hit of {VALUE_BYTES} bytes, over {rounds} rounds:");
    println!("  epg-cache, direct          {ours}\n  memcached, Unix socket     {memcached}");
    figures.insert(
        "direct_vs_memcached".into(),
        median_ratio(&memcached.nanoseconds, &ours.nanoseconds),
    );
    Ok(())
}

/// A cache that holds the whole workload.
pub trait Contender {
    /// Copies the value of the key with this index into the buffer. A miss is an error.
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()>;
}

/// The shipped client on the daemon's host, with statistics and recency on.
struct Direct {
    client: Client,
    keys: Vec<Key>,
}

impl Direct {
    fn filled(client: Client, workload: &Workload) -> Result<Self> {
        let keys: Vec<_> =
            workload.keys.iter().map(|params| Key::new(1, 2, params.as_str())).collect();
        for (key, value) in keys.iter().zip(&workload.values) {
            ensure!(client.put(key, &value[..])? == PutOutcome::Stored, "a put was not stored");
        }
        Ok(Self { client, keys })
    }
}

impl Contender for Direct {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        ensure!(self.client.get_into(&self.keys[index], value)?, "epg-cache missed");
        Ok(())
    }
}

#[derive(Default)]
struct Timing {
    /// For a hit, in each round.
    nanoseconds: Vec<f64>,
    /// Timed or not.
    hits: u64,
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, middle, most] = [0.0, 0.5, 1.0].map(|it| quantile(&self.nanoseconds, it));
        write!(f, "{middle:>7.0} ns  ({least:.0} to {most:.0})")
    }
}

/// Every byte of every value is compared before each turn. Within it, where a comparison would
/// cost as much as a hit, each value's length and both its ends are.
fn race<const N: usize>(
    mut contenders: [&mut dyn Contender; N],
    workload: &Workload,
    rounds: usize,
) -> Result<[Timing; N]> {
    let (mut timings, mut value) = ([(); N].map(|()| Timing::default()), Vec::new());
    let length = workload.values[0].len();
    for _ in 0..rounds {
        for (contender, timing) in contenders.iter_mut().zip(&mut timings) {
            for (index, expected) in workload.values.iter().enumerate() {
                contender.hit(index, &mut value)?;
                ensure!(value == *expected, "the wrong bytes came back");
            }
            let (start, mut hits) = (Instant::now(), 0);
            let chunks = workload.requests.chunks(HITS_BETWEEN_CLOCK_READS).cycle();
            for &index in chunks.take_while(|_| start.elapsed() < TURN).flatten() {
                contender.hit(index as usize, &mut value)?;
                let mark = index.to_le_bytes();
                ensure!(
                    value.len() == length && value.starts_with(&mark) && value.ends_with(&mark),
                    "the wrong bytes came back"
                );
                hits += 1;
            }
            timing.nanoseconds.push(start.elapsed().as_nanos() as f64 / hits as f64);
            timing.hits += hits + workload.values.len() as u64;
        }
    }
    Ok(timings)
}
