//! What each policy saves, and how well the daemon foretells another size.

use std::thread;

use anyhow::{Context, Result, ensure};
use epg_cache::config::Size;
use epg_cache_client::{Entry, Key, Stats, blocking::Client};
use epg_cache_engine::{Plan, Policy, Usage};

use super::{Setting, hits};
use crate::{
    figures::{Figures, Target, table, take_turns},
    rig::{
        daemon::Daemon,
        guide_day::{self, Lived},
        local::{Contender, Ours},
        machine::{self, Core},
        trace::Trace,
        workload::Workload,
    },
};

const POLICIES: [Policy; 2] = [Policy::Lru, Policy::Adaptive];
const DAYS: u64 = 2;
/// The last is so much that nothing is evicted, and so shows the most that any policy could save.
const DAY_MIBS: [usize; 6] = [8, 16, 32, 64, 128, 1024];
/// The least that a daemon may have.
const LEAST_MEMORY_BYTES: u64 = 4 << 20;
/// An entry's head, labels and key, and the padding of its value.
const ENTRY_OVERHEAD_BYTES: u64 = 76;

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// For runs that no real clock times, and that may so use a core each.
fn side_by_side<T: Send>(run: impl Fn(Policy) -> T + Sync) -> [T; 2] {
    let run = &run;
    thread::scope(|scope| {
        POLICIES.map(|it| scope.spawn(move || run(it))).map(|it| it.join().expect("it panicked"))
    })
}

pub fn traces(setting: &Setting, figures: &mut Figures) -> Result<()> {
    let (mut rows, mut savings, mut worst) = (Vec::new(), Vec::new(), f64::MIN);
    for trace in &setting.traces {
        for capacity in trace.capacities() {
            let [lru, adaptive] = POLICIES.map(|it| trace.replay(it, capacity).miss_ratio);
            savings.push(1.0 - adaptive / lru);
            worst = worst.max(adaptive - lru);
            let [lru, adaptive] = [lru, adaptive].map(|it| format!("{it:.4}"));
            let saving = percent(savings[savings.len() - 1]);
            rows.push([trace.name.clone(), capacity.to_string(), lru, adaptive, saving]);
        }
    }
    println!("{}", table(["miss ratios", "capacity", "lru", "adaptive", "fewer misses"], rows));
    let mean = savings.iter().sum::<f64>() / savings.len() as f64;
    figures.judge("adaptive_fewer_misses_percent", 100.0 * mean, Target::AtLeast(4.0));
    figures.judge("adaptive_worst_loss_points", 100.0 * worst, Target::AtMost(1.0));
    Ok(())
}

pub fn guide_days(setting: &Setting, figures: &mut Figures) -> Result<()> {
    let miss_ratio = |it: &Lived| {
        let Usage { hits, misses, .. } = it.stats.total;
        misses as f64 / (hits + misses) as f64
    };
    let (mut runs, mut rows, mut least_saving) = (Vec::new(), Vec::new(), f64::MAX);
    for mib in DAY_MIBS {
        let [lru, adaptive] = side_by_side(|it| guide_day::live(setting.seed, DAYS, mib << 20, it));
        let [lru, adaptive] = [lru?, adaptive?];
        let saving = 1.0 - adaptive.database_time.div_duration_f64(lru.database_time);
        if lru.stats.total.evicted > 0 {
            least_saving = least_saving.min(saving);
        }
        figures.note(format!("guide_time_saved_percent_{mib}"), 100.0 * saving);
        let time = |it: &Lived| format!("{} s", it.database_time.as_secs());
        let [lru_misses, misses] = [&lru, &adaptive].map(|it| percent(miss_ratio(it)));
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
    figures.judge("guide_time_saved_percent", 100.0 * least_saving, Target::AtLeast(25.0));

    // Each run's curve foretells the runs at the other sizes.
    let mut worst: f64 = 0.0;
    for (curve, real) in runs.iter().flat_map(|it| runs.iter().map(|real| (&it.stats.curve, real)))
    {
        let bytes = real.stats.memory.capacity_bytes;
        let point = curve.points.iter().find(|it| it.memory_bytes == bytes);
        if let Some(point) = point.filter(|_| curve.policy == real.stats.curve.policy) {
            worst = worst.max((point.miss_ratio - miss_ratio(real)).abs());
        }
    }
    ensure!(runs.iter().all(|it| !it.stats.curve.points.is_empty()), "a run had no curve");
    figures.judge("guide_sizing_error_points", 100.0 * worst, Target::AtMost(2.0));
    Ok(())
}

/// A reader runs the same code under both, but the daemon writes beside what it reads.
pub fn hit_cost(setting: &Setting, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let (workload, mut daemons) = (Workload::new(hits::MAIN_SIZE), Vec::new());
    for policy in POLICIES {
        daemons.push(Daemon::start(64, &[&format!("--policy={}", policy.name())])?);
    }
    daemons.iter().try_for_each(|it| it.fill(&workload))?;
    let mut readers =
        Vec::from_iter(daemons.iter().map(|it| Ours::new(it.client.clone(), &workload)));
    let [lru, adaptive] = take_turns(6 * setting.rounds, |index| readers[index].time(&workload))?;
    println!("A direct hit takes {lru} ns under lru, and {adaptive} ns under adaptive.");
    figures.judge("adaptive_hit_vs_lru", adaptive.over(&lru), Target::AtMost(1.05));
    Ok(())
}

pub fn agreement(setting: &Setting, figures: &mut Figures) -> Result<()> {
    let (mut rows, mut worst_gap, mut worst_error) = (Vec::new(), 0f64, 0f64);
    let points = setting.traces.iter().flat_map(|trace| trace.capacities().map(|it| (trace, it)));
    for (trace, capacity) in points.filter(|&(_, capacity)| capacity > LEAST_MEMORY_BYTES) {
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
                let Stats { total, sizing, .. } = play(trace, client, memory / 2)?;
                let miss_ratio = total.misses as f64 / trace.requests.len() as f64;
                let errors = sizing.curve.iter().map(|it| {
                    let scaled = capacity as f64 * it.memory_bytes as f64 / memory as f64;
                    (it.miss_ratio - trace.replay(policy, scaled as u64).miss_ratio).abs()
                });
                let error = errors.reduce(f64::max).context(sizing.advice)?;
                worst_gap = worst_gap.max((miss_ratio - replay.miss_ratio).abs());
                worst_error = worst_error.max(error);
                let name = format!("{} {capacity} {} {path}", trace.name, policy.name());
                let held = percent(total.payload_bytes as f64 / capacity as f64);
                let [replayed, live] = [replay.miss_ratio, miss_ratio].map(|it| format!("{it:.4}"));
                rows.push([name, held, replayed, live, format!("{:.2}", 100.0 * error)]);
            }
        }
    }
    ensure!(!rows.is_empty(), "no trace is large enough for a daemon");
    println!(
        "{}",
        table(["miss ratios", "held", "replay", "daemon", "curve's error, points"], rows)
    );
    figures.judge("daemon_vs_replay_points", 100.0 * worst_gap, Target::AtMost(1.0));
    figures.judge("trace_sizing_error_points", 100.0 * worst_error, Target::AtMost(2.0));
    Ok(())
}

/// The least `--memory`, in whole pages, whose arena has this size.
fn memory_for(arena_bytes: u64, policy: Policy) -> usize {
    let is_enough = |&memory: &usize| {
        Plan::new(memory, policy).is_some_and(|it| it.arena_bytes() >= arena_bytes)
    };
    let least = (arena_bytes as usize).next_multiple_of(4096);
    (least..).step_by(4096).find(is_enough).expect("a larger memory has a larger arena")
}

fn play(trace: &Trace, client: &Client, max_value_bytes: usize) -> Result<Stats> {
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
