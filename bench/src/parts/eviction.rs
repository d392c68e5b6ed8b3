//! What each eviction policy saves, and how well the daemon predicts its miss ratio at other memory
//! sizes.

use std::thread;

use anyhow::{Context, Result, ensure};
use epg_cache::config::Size;
use epg_cache_client::{Entry, Key, Stats, blocking::Client};
use epg_cache_engine::{MemoryPlan, Policy, Usage};

use super::{Settings, hits};
use crate::{
    figures::{Figures, Target, table, take_turns},
    rig::{
        daemon::Daemon,
        guide_day::{self, SimulationResult},
        local::{Contender, OurClient},
        machine::{self, Core},
        trace::Trace,
        workload::Workload,
    },
};

const POLICIES: [Policy; 2] = [Policy::Lru, Policy::Adaptive];
const DAYS: u64 = 2;
/// Memory sizes for the simulated days. The last is so large that nothing is evicted, so it shows
/// the most that any policy could save.
const DAY_MIBS: [usize; 6] = [8, 16, 32, 64, 128, 1024];
/// The smallest `--memory` that the daemon accepts.
const MIN_MEMORY_BYTES: u64 = 4 << 20;
/// The bytes that an entry takes beyond its value: its header, labels, key and padding.
const ENTRY_OVERHEAD_BYTES: u64 = 76;

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// Runs both policies at once, each on its own thread. Use it only for runs that are not timed by a
/// real clock.
fn for_each_policy<T: Send>(run: impl Fn(Policy) -> T + Sync) -> [T; 2] {
    let run = &run;
    thread::scope(|scope| {
        POLICIES
            .map(|policy| scope.spawn(move || run(policy)))
            .map(|thread| thread.join().expect("it panicked"))
    })
}

pub fn traces(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let (mut rows, mut savings, mut worst) = (Vec::new(), Vec::new(), f64::MIN);
    for trace in &setting.traces {
        for capacity in trace.capacities() {
            let [lru, adaptive] = POLICIES.map(|policy| trace.replay(policy, capacity).miss_ratio);
            savings.push(1.0 - adaptive / lru);
            worst = worst.max(adaptive - lru);
            let [lru, adaptive] = [lru, adaptive].map(|ratio| format!("{ratio:.4}"));
            let saving = percent(savings[savings.len() - 1]);
            rows.push([trace.name.clone(), capacity.to_string(), lru, adaptive, saving]);
        }
    }
    println!("{}", table(["miss ratios", "capacity", "lru", "adaptive", "fewer misses"], rows));
    let mean = savings.iter().sum::<f64>() / savings.len() as f64;
    figures.note_with_target("adaptive_fewer_misses_percent", 100.0 * mean, Target::AtLeast(4.0));
    figures.note_with_target("adaptive_worst_loss_points", 100.0 * worst, Target::AtMost(1.0));
    Ok(())
}

pub fn guide_days(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let miss_ratio = |run: &SimulationResult| {
        let Usage { hits, misses, .. } = run.stats.total;
        misses as f64 / (hits + misses) as f64
    };
    let (mut runs, mut rows, mut least_saving) = (Vec::new(), Vec::new(), f64::MAX);
    for mib in DAY_MIBS {
        let [lru, adaptive] =
            for_each_policy(|policy| guide_day::simulate(setting.seed, DAYS, mib << 20, policy));
        let [lru, adaptive] = [lru?, adaptive?];
        let saving = 1.0 - adaptive.database_time.div_duration_f64(lru.database_time);
        if lru.stats.total.evicted > 0 {
            least_saving = least_saving.min(saving);
        }
        figures.note(format!("guide_time_saved_percent_{mib}"), 100.0 * saving);
        let time = |run: &SimulationResult| format!("{} s", run.database_time.as_secs());
        let [lru_misses, misses] = [&lru, &adaptive].map(|run| percent(miss_ratio(run)));
        rows.push([
            format!("{mib} MiB"),
            lru_misses,
            misses,
            time(&lru),
            time(&adaptive),
            percent(saving),
        ]);
        runs.extend([lru, adaptive]);
    }
    let head =
        ["memory", "lru misses", "adaptive misses", "lru time", "adaptive time", "time saved"];
    println!("{}", table(head, rows));
    figures.note_with_target(
        "guide_time_saved_percent",
        100.0 * least_saving,
        Target::AtLeast(25.0),
    );

    // Compare what each run's sizing curve predicts with the real runs at the other sizes.
    let mut worst: f64 = 0.0;
    for (curve, real) in
        runs.iter().flat_map(|run| runs.iter().map(|real| (&run.stats.curve, real)))
    {
        let bytes = real.stats.memory.capacity_bytes;
        let point = curve.points.iter().find(|point| point.memory_bytes == bytes);
        if let Some(point) = point.filter(|_| curve.policy == real.stats.curve.policy) {
            worst = worst.max((point.miss_ratio - miss_ratio(real)).abs());
        }
    }
    ensure!(runs.iter().all(|run| !run.stats.curve.points.is_empty()), "a run had no curve");
    figures.note_with_target("guide_sizing_error_points", 100.0 * worst, Target::AtMost(2.0));
    Ok(())
}

/// Compares the time of a direct hit under the two policies. A reader runs the same code under
/// both, but the daemon writes to memory next to what the reader reads.
pub fn hit_cost(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let (workload, mut daemons) = (Workload::new(hits::MAIN_SIZE), Vec::new());
    for policy in POLICIES {
        daemons.push(Daemon::start(64, &[&format!("--policy={}", policy.name())])?);
    }
    daemons.iter().try_for_each(|daemon| daemon.fill(&workload))?;
    let mut readers = Vec::from_iter(
        daemons.iter().map(|daemon| OurClient::new(daemon.client.clone(), &workload)),
    );
    let [lru, adaptive] = take_turns(6 * setting.rounds, |index| readers[index].time(&workload))?;
    println!("A direct hit takes {lru} ns under lru, and {adaptive} ns under adaptive.");
    figures.note_with_target("adaptive_hit_vs_lru", adaptive.ratio_to(&lru), Target::AtMost(1.05));
    Ok(())
}

/// Runs each trace on a real daemon, and compares its miss ratio and sizing curve with simulated
/// replays.
pub fn agreement(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let (mut rows, mut worst_gap, mut worst_error) = (Vec::new(), 0f64, 0f64);
    let points = setting
        .traces
        .iter()
        .flat_map(|trace| trace.capacities().map(|capacity| (trace, capacity)));
    for (trace, capacity) in points.filter(|&(_, capacity)| capacity > MIN_MEMORY_BYTES) {
        for policy in POLICIES {
            let replay = trace.replay(policy, capacity);
            let memory =
                memory_for(capacity + replay.objects as u64 * ENTRY_OVERHEAD_BYTES, policy);
            for path in ["direct", "served"] {
                let flags =
                    [format!("--policy={}", policy.name()), format!("--max-value={}", memory / 2)];
                let daemon = Daemon::with_memory(Size(memory), &[&flags[0], &flags[1]])?;
                let indirect = daemon.indirect_client()?;
                let client = if path == "direct" { &daemon.client } else { &indirect };
                let Stats { total, sizing, .. } = run_on_daemon(trace, client, memory / 2)?;
                let miss_ratio = total.misses as f64 / trace.requests.len() as f64;
                let errors = sizing.curve.iter().map(|point| {
                    let scaled = capacity as f64 * point.memory_bytes as f64 / memory as f64;
                    (point.miss_ratio - trace.replay(policy, scaled as u64).miss_ratio).abs()
                });
                let error = errors.reduce(f64::max).context(sizing.advice)?;
                worst_gap = worst_gap.max((miss_ratio - replay.miss_ratio).abs());
                worst_error = worst_error.max(error);
                let name = format!("{} {capacity} {} {path}", trace.name, policy.name());
                let held = percent(total.payload_bytes as f64 / capacity as f64);
                let [replayed, live] =
                    [replay.miss_ratio, miss_ratio].map(|ratio| format!("{ratio:.4}"));
                rows.push([name, held, replayed, live, format!("{:.2}", 100.0 * error)]);
            }
        }
    }
    ensure!(!rows.is_empty(), "no trace is large enough for a daemon");
    println!(
        "{}",
        table(["miss ratios", "held", "replay", "daemon", "curve's error, points"], rows)
    );
    figures.note_with_target("daemon_vs_replay_points", 100.0 * worst_gap, Target::AtMost(1.0));
    figures.note_with_target("trace_sizing_error_points", 100.0 * worst_error, Target::AtMost(2.0));
    Ok(())
}

/// The smallest `--memory`, in whole memory pages, whose arena has at least this size.
fn memory_for(arena_bytes: u64, policy: Policy) -> usize {
    let is_enough = |&memory: &usize| {
        MemoryPlan::new(memory, policy).is_some_and(|plan| plan.arena_bytes() >= arena_bytes)
    };
    let least = (arena_bytes as usize).next_multiple_of(4096);
    (least..).step_by(4096).find(is_enough).expect("a larger memory has a larger arena")
}

fn run_on_daemon(trace: &Trace, client: &Client, max_value_bytes: usize) -> Result<Stats> {
    let mut value = Vec::new();
    for &number in &trace.requests {
        let (key, bytes) =
            (Key::new(1, 2, number.to_le_bytes()), trace.sizes[number as usize] as usize);
        if client.get_into(&key, &mut value)? {
            ensure!(value.len() == bytes, "the wrong bytes came back");
        } else if bytes <= max_value_bytes {
            client.put(&key, Entry::new(vec![0; bytes]))?;
        }
    }
    Ok(client.stats()?)
}
