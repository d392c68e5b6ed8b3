//! The slowest puts into a full arena, timed in the engine.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use epg_cache_arena::{Function, InstanceId, KeyRef, SystemClock, shm};
use epg_cache_engine::{Answer, Engine, Get, Lookup, Outcome, Plan, Policy, Put};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::Settings;
use crate::{
    figures::{Figures, Samples, Target::Under, table},
    rig::{
        machine::{self, Core},
        workload,
    },
};

const MEMORY_BYTES: usize = 256 << 20;
const SMALLEST: f64 = 100.0;
const LARGEST: f64 = 500_000.0;
const PUTS_IN_A_ROUND: usize = 20_000;
/// All the values come to this many times the memory.
const EXCESS: usize = 5;
const READS_BETWEEN_MAINTENANCE: usize = 1000;

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let mut rows = Vec::new();
    // A large put has the most to clear where its neighbours are small.
    for (name, suffix, wide_share, policy) in [
        ("100 B to 500 KB", "", 1.0, Policy::Lru),
        ("1 in 100 of those, among guide values", "_among_small", 0.01, Policy::Lru),
        ("100 B to 500 KB, adaptive", "_adaptive", 1.0, Policy::Adaptive),
        ("1 in 100 of those, adaptive", "_among_small_adaptive", 0.01, Policy::Adaptive),
    ] {
        let (mut random, mut sizes, mut total) = (StdRng::seed_from_u64(1), Vec::new(), 0);
        for value in setting.guide.values.iter().cycle() {
            let wide = SMALLEST * (LARGEST / SMALLEST).powf(random.random());
            let size =
                if random.random_bool(wide_share) { wide } else { LARGEST.min(value.len() as f64) };
            sizes.push(size as usize);
            total += size as usize;
            if total >= EXCESS * MEMORY_BYTES {
                break;
            }
        }
        let Churned { times_ms, moved, evicted, least_fill } =
            churn(&sizes, policy, setting.rounds)?;
        let tails = times_ms.0.chunks(PUTS_IN_A_ROUND).map(|it| Samples(it.into()).quantile(0.999));
        let (tail, longest) = (Samples(tails.collect()).median(), times_ms.quantile(1.0));
        figures.note_with_target(&format!("put_p999_ms{suffix}"), tail, Under(1.0));
        figures.note(format!("put_longest_ms{suffix}"), longest);
        figures.note(format!("moved_per_byte{suffix}"), moved);
        figures.note(format!("evicted_per_byte{suffix}"), evicted);
        figures.note(format!("least_fill{suffix}"), least_fill);
        let [median, tail, longest, moved, evicted, least_fill] =
            [times_ms.median(), tail, longest, moved, evicted, least_fill]
                .map(|it| format!("{it:.3}"));
        rows.push([name.into(), median, tail, longest, moved, evicted, least_fill]);
    }
    let head = ["a put, in ms", "median", "99.9%", "longest", "moved", "evicted", "least fill"];
    println!("{}", table(head, rows));
    Ok(())
}

struct Churned {
    times_ms: Samples,
    /// Bytes, for each byte put.
    moved: f64,
    evicted: f64,
    /// The least share of the memory that was in use after a put, which shows needless evictions.
    least_fill: f64,
}

/// Reads keys whose values have these sizes, and puts each that misses. The hits scramble the
/// eviction order, so victims lie all over the arena. Measures once it has been filled twice.
fn churn(sizes: &[usize], policy: Policy, rounds: usize) -> Result<Churned> {
    let plan = Plan::new(MEMORY_BYTES, policy).context("too little memory")?;
    let created = shm::create(plan.geometry, InstanceId(rand::random()))?;
    let mut engine = Engine::new(plan, created.writer, created.hints, SystemClock);
    let noise: Bytes = (0..2 * LARGEST as usize).map(|_| rand::random::<u8>()).collect();
    let (mut times_ms, mut put_bytes, mut most_free, mut start) = (Vec::new(), 0, 0, None);
    for (count, index) in workload::zipf(sizes.len()).enumerate() {
        if count % READS_BETWEEN_MAINTENANCE == 0 {
            engine.maintain();
        }
        let (params, from) = (workload::key(index), index % LARGEST as usize);
        let key =
            KeyRef { function: Function { page_id: 1, func_id: 2 }, params: params.as_bytes() };
        let value = noise.slice(from..from + sizes[index]);
        match engine.get(&Get { key, claim: None, waits: false, max_bytes: usize::MAX }) {
            Lookup::Answered(Answer::Hit(found)) if found == value => continue,
            Lookup::Answered(Answer::Miss(..)) => {}
            _ => bail!("the wrong bytes came back"),
        }
        let began = Instant::now();
        ensure!(put(&mut engine, key, &value)? == Outcome::Stored, "a put was not stored");
        times_ms.push(began.elapsed().as_secs_f64() * 1e3);
        put_bytes += params.len() + value.len();
        match start {
            None if put_bytes >= 2 * MEMORY_BYTES => {
                (start, times_ms, put_bytes) = (Some(engine.stats()), Vec::new(), 0);
            }
            None => {}
            Some(_) if times_ms.len() == rounds * PUTS_IN_A_ROUND => break,
            Some(_) => most_free = most_free.max(engine.stats().memory.free_bytes),
        }
    }
    let (start, end, put_bytes) = (start.context("no start")?, engine.stats(), put_bytes as f64);
    let gained = end.total.payload_bytes as f64 - start.total.payload_bytes as f64;
    Ok(Churned {
        times_ms: Samples(times_ms),
        moved: (end.memory.moved_bytes - start.memory.moved_bytes) as f64 / put_bytes,
        evicted: (put_bytes - gained) / put_bytes,
        least_fill: 1.0 - most_free as f64 / MEMORY_BYTES as f64,
    })
}

/// As the daemon does it: a large value goes in slices, and all of them count.
fn put(engine: &mut Engine<SystemClock>, key: KeyRef<'_>, value: &Bytes) -> Result<Outcome> {
    let (ticket, lifetime) = (Some(engine.new_ticket()), None);
    let put = Put { ticket, lifetime, ..Put::plain(key, value) };
    Ok(engine.put(put)?)
}
