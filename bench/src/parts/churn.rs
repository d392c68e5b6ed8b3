//! Measures the slowest puts into a full arena, by calling the engine directly.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use epg_cache_arena::{Function, InstanceId, KeyRef, SystemClock, shm};
use epg_cache_engine::{Answer, Engine, Get, Lookup, MemoryPlan, Outcome, Policy, Put};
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
const MIN_VALUE_BYTES: f64 = 100.0;
const MAX_VALUE_BYTES: f64 = 500_000.0;
const PUTS_PER_ROUND: usize = 20_000;
/// The total size of all the values is this many times the memory.
const DATA_TO_MEMORY_RATIO: usize = 5;
const READS_BETWEEN_MAINTENANCE: usize = 1000;

pub fn run(settings: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let mut rows = Vec::new();
    // A large put must move or evict the most entries when its neighbours are small.
    for (name, suffix, random_size_share, policy) in [
        ("100 B to 500 KB", "", 1.0, Policy::Lru),
        ("1 in 100 of those, among guide values", "_among_small", 0.01, Policy::Lru),
        ("100 B to 500 KB, adaptive", "_adaptive", 1.0, Policy::Adaptive),
        ("1 in 100 of those, adaptive", "_among_small_adaptive", 0.01, Policy::Adaptive),
    ] {
        let (mut random, mut sizes, mut total) = (StdRng::seed_from_u64(1), Vec::new(), 0);
        for value in settings.guide.values.iter().cycle() {
            let random_size =
                MIN_VALUE_BYTES * (MAX_VALUE_BYTES / MIN_VALUE_BYTES).powf(random.random());
            let size = if random.random_bool(random_size_share) {
                random_size
            } else {
                MAX_VALUE_BYTES.min(value.len() as f64)
            };
            sizes.push(size as usize);
            total += size as usize;
            if total >= DATA_TO_MEMORY_RATIO * MEMORY_BYTES {
                break;
            }
        }
        let ChurnResult { times_ms, moved, evicted, least_fill } =
            churn(&sizes, policy, settings.rounds)?;
        let tails =
            times_ms.0.chunks(PUTS_PER_ROUND).map(|round| Samples(round.into()).quantile(0.999));
        let (tail, longest) = (Samples(tails.collect()).median(), times_ms.quantile(1.0));
        figures.note_with_target(&format!("put_p999_ms{suffix}"), tail, Under(1.0));
        figures.note(format!("put_longest_ms{suffix}"), longest);
        figures.note(format!("moved_per_byte{suffix}"), moved);
        figures.note(format!("evicted_per_byte{suffix}"), evicted);
        figures.note(format!("least_fill{suffix}"), least_fill);
        let [median, tail, longest, moved, evicted, least_fill] =
            [times_ms.median(), tail, longest, moved, evicted, least_fill]
                .map(|figure| format!("{figure:.3}"));
        rows.push([name.into(), median, tail, longest, moved, evicted, least_fill]);
    }
    let head = ["a put, in ms", "median", "99.9%", "longest", "moved", "evicted", "least fill"];
    println!("{}", table(head, rows));
    Ok(())
}

struct ChurnResult {
    times_ms: Samples,
    /// The bytes moved for each byte put.
    moved: f64,
    /// The bytes evicted for each byte put.
    evicted: f64,
    /// The smallest share of the memory that was in use after a put. A low share shows needless
    /// evictions.
    least_fill: f64,
}

/// Reads keys whose values have these sizes, and puts each one that misses. The hits shuffle the
/// eviction order, so victims lie all over the arena. Measuring starts once the puts have added up
/// to twice the memory.
fn churn(sizes: &[usize], policy: Policy, rounds: usize) -> Result<ChurnResult> {
    let plan = MemoryPlan::new(MEMORY_BYTES, policy).context("too little memory")?;
    let created = shm::create(plan.geometry, InstanceId(rand::random()))?;
    let mut engine = Engine::new(plan, created.writer, created.hints, SystemClock);
    let noise: Bytes = (0..2 * MAX_VALUE_BYTES as usize).map(|_| rand::random::<u8>()).collect();
    let (mut times_ms, mut put_bytes, mut max_free_bytes, mut start) = (Vec::new(), 0, 0, None);
    for (count, index) in workload::zipf(sizes.len()).enumerate() {
        if count % READS_BETWEEN_MAINTENANCE == 0 {
            engine.maintain();
        }
        let (params, from) = (workload::key(index), index % MAX_VALUE_BYTES as usize);
        let key =
            KeyRef { function: Function { page_id: 1, func_id: 2 }, params: params.as_bytes() };
        let value = noise.slice(from..from + sizes[index]);
        match engine.get(&Get { key, lease_request: None, waits: false, max_bytes: usize::MAX }) {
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
            Some(_) if times_ms.len() == rounds * PUTS_PER_ROUND => break,
            Some(_) => max_free_bytes = max_free_bytes.max(engine.stats().memory.free_bytes),
        }
    }
    let (start, end, put_bytes) = (start.context("no start")?, engine.stats(), put_bytes as f64);
    let gained = end.total.payload_bytes as f64 - start.total.payload_bytes as f64;
    Ok(ChurnResult {
        times_ms: Samples(times_ms),
        moved: (end.memory.moved_bytes - start.memory.moved_bytes) as f64 / put_bytes,
        evicted: (put_bytes - gained) / put_bytes,
        least_fill: 1.0 - max_free_bytes as f64 / MEMORY_BYTES as f64,
    })
}

/// Puts a value as the daemon does. A large value is written in slices, and this runs all of them.
fn put(engine: &mut Engine<SystemClock>, key: KeyRef<'_>, value: &Bytes) -> Result<Outcome> {
    let (ticket, lifetime) = (Some(engine.new_ticket()), None);
    let put = Put { ticket, lifetime, ..Put::plain(key, value) };
    Ok(engine.put(put)?)
}
