//! What naming rows costs a hit and the memory, and how many entries outlive the changes to other
//! rows.

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Invalidation, PutOutcome, Rows};

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{
        Figures,
        Target::{AtLeast, AtMost, Under},
        take_turns,
    },
    rig::{
        daemon::{self, BY_ROWS_CONFIG, Daemon},
        local::{Contender, OurClient},
        machine::{self, Core},
        workload::{KEYS, Workload},
    },
};

const MEMORY_MIB: usize = 64;
const FILLS: usize = 3;
const INVALIDATED: usize = 100_000;
const HOUR_MS: i64 = 3_600_000;

/// Three hours of one of 400 channels.
fn rows_of(number: usize) -> Rows {
    let from = (number / 400) as i64 * HOUR_MS;
    Rows::of("by_rows").matching("channel", [number % 400]).during_unix_ms(from, from + 3 * HOUR_MS)
}

fn start() -> Result<Daemon> {
    Daemon::configured(None, MEMORY_MIB, BY_ROWS_CONFIG, &[])
}

fn put(daemon: &Daemon, name: &str, entry: Entry) -> Result<()> {
    ensure!(
        daemon.client.put(&daemon::key(name), entry)? == PutOutcome::Stored,
        "a put was refused"
    );
    Ok(())
}

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    hit_cost(setting, figures)?;
    density(setting, figures)?;
    bystanders(figures)
}

fn hit_cost(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let (workload, daemons) = (Workload::new(MAIN_SIZE), [start()?, start()?]);
    for (number, (name, value)) in workload.keys.iter().zip(&workload.values).enumerate() {
        put(&daemons[0], name, Entry::new(&value[..]).table("by_rows"))?;
        put(&daemons[1], name, Entry::new(&value[..]).rows(rows_of(number)))?;
    }
    let mut readers =
        daemons.each_ref().map(|daemon| OurClient::new(daemon.client.clone(), &workload));
    let [by_table, by_rows] =
        take_turns(6 * setting.rounds, |index| readers[index].time(&workload))?;
    println!(
        "A direct hit takes {by_table} ns if its entry names a table, and {by_rows} ns if it names rows."
    );
    figures.note_with_target("rows_hit_vs_table", by_rows.ratio_to(&by_table), AtMost(1.05));
    Ok(())
}

fn density(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let (daemon, fresh) = (start()?, setting.guide.fresh_entries());
    let (mut number, mut put_bytes) = (0, 0);
    while put_bytes < (FILLS * MEMORY_MIB) << 20 {
        let (name, value) = fresh.take();
        put(&daemon, &name, Entry::new(value).rows(rows_of(number)))?;
        (number, put_bytes) = (number + 1, put_bytes + value.len());
    }
    let mut held_bytes = 0;
    for (name, value) in fresh.taken() {
        if daemon.client.get(&daemon::key(&name))?.is_some_and(|found| found == value) {
            held_bytes += name.len() + value.len();
        }
    }
    let density = held_bytes as f64 / (MEMORY_MIB << 20) as f64;
    println!(
        "Entries that name a channel and a window fill {density:.3} of the memory with keys and values."
    );
    figures.note_with_target("density_with_rows", density, AtLeast(0.9));
    Ok(())
}

fn bystanders(figures: &mut Figures) -> Result<()> {
    let channels = |numbers: &[String]| Rows::of("by_rows").matching("channel", numbers);
    let numbers = Vec::from_iter((0..KEYS + INVALIDATED).map(|number| number.to_string()));
    let (own, others) = numbers.split_at(KEYS);
    for kind in ["tags", "rows"] {
        let daemon = start()?;
        for number in own.chunks(1) {
            put(&daemon, &number[0], Entry::new("rows").tag(&number[0]).rows(channels(number)))?;
        }
        for numbers in others.chunks(1000) {
            daemon.client.invalidate(match kind {
                "tags" => numbers.iter().fold(Invalidation::new(), Invalidation::tag),
                _ => Invalidation::new().rows(channels(numbers)),
            })?;
        }
        let found =
            daemon.client.get_batch(&Vec::from_iter(own.iter().map(|name| daemon::key(name))))?;
        let lost = found.iter().filter(|value| value.is_none()).count();
        println!(
            "After {INVALIDATED} other {kind} were invalidated, {lost} of {KEYS} entries were lost."
        );
        figures.note_with_target(
            &format!("bystanders_lost_percent_{kind}"),
            100.0 * lost as f64 / KEYS as f64,
            Under(1.0),
        );
    }
    Ok(())
}
