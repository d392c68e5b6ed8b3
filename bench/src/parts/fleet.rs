//! How soon one member's invalidation reaches the last, and what members cost Redis and the database.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Invalidation, Key};
use epg_cache_testkit::{Process, Redis, TIMEOUT, Topology};

use super::{Setting, feeds::BETWEEN_READS};
use crate::{
    figures::{Figures, Samples, Target},
    rig::{
        daemon::{DATABASES, Daemon, Followed},
        machine,
    },
};

const CHANGES: usize = 1000;
/// So that each invalidation finds the members at rest.
const PAUSE: Duration = Duration::from_millis(2);
const AT_REST: Duration = Duration::from_secs(10);
const SIZES: [usize; 2] = [3, 30];

pub fn run(_: &Setting, figures: &mut Figures) -> Result<()> {
    println!(
        "Until a direct read misses on the last member, over {CHANGES} invalidations, in ms \
         (median, 99th percentile), and the CPU of the server that has the log:"
    );
    for (name, topology) in [
        ("single", Topology::Single),
        ("sentinel", Topology::Sentinel),
        ("cluster", Topology::Cluster),
    ] {
        let mut redis = Redis::start(topology);
        for size in SIZES {
            measure(&format!("{name}_{size}"), &mut redis, size, figures)?;
        }
    }
    let judged = figures.get("fleet_p99_ms_single_3").expect("it was measured");
    figures.judge("fleet_p99_ms", judged, Target::AtMost(5.0));
    database_cost(figures)
}

fn measure(name: &str, redis: &mut Redis, size: usize, figures: &mut Figures) -> Result<()> {
    let flags = ["--fleet", &redis.url(), "--fleet-name", name];
    let members: Vec<_> = (0..size).map(|_| Daemon::start(4, &flags)).collect::<Result<_>>()?;
    let server = &redis.primary(&format!("epg-cache:{{{name}}}:log")).process;
    members.iter().try_for_each(|it| it.client.sync())?;
    let [mut from_call, mut from_answer] = [(); 2].map(|()| Samples::default());
    let cost = cost(name, server, figures, |turn| {
        let (call_ms, answer_ms) = spread(&members, &members[turn % size])?;
        from_call.0.push(call_ms);
        from_answer.0.push(answer_ms);
        Ok(())
    })?;
    let pair = |it: &Samples| format!("{:>5.2} {:>5.2}", it.median(), it.quantile(0.99));
    println!(
        "  {name:<12} from the answer {}   from the call {}   {cost}",
        pair(&from_answer),
        pair(&from_call)
    );
    figures.note(format!("fleet_p99_ms_{name}"), from_answer.quantile(0.99));
    Ok(())
}

/// The times from the call and from its answer until every member has missed.
fn spread(members: &[Daemon], told: &Daemon) -> Result<(f64, f64)> {
    let (key, mut value) = (Key::new(1, 2, "a"), Vec::new());
    for member in members {
        member.client.put(&key, Entry::new("rows"))?;
        ensure!(member.client.get_into(&key, &mut value)?, "a miss before the invalidation");
    }
    thread::sleep(PAUSE);
    let called = Instant::now();
    told.client.invalidate(Invalidation::new().key(&key))?;
    let answered = Instant::now();
    for member in members {
        while member.client.get_into(&key, &mut value)? {
            ensure!(answered.elapsed() < TIMEOUT, "a member never heard of it");
            thread::sleep(BETWEEN_READS);
        }
    }
    Ok((called.elapsed().as_secs_f64() * 1e3, answered.elapsed().as_secs_f64() * 1e3))
}

/// Each member follows the database for itself. SQLite has no server to bear that.
fn database_cost(figures: &mut Figures) -> Result<()> {
    println!("The database's CPU for members that follow it:");
    for &(name, kind) in &DATABASES[..2] {
        let Followed { sql, daemon, database } = &mut Followed::start(kind)?;
        let (mut members, flags) = (Vec::new(), ["--database", &database.url()]);
        for size in SIZES {
            while members.len() + 1 < size {
                members.push(Daemon::start(4, &flags)?);
            }
            members.iter().chain([&*daemon]).try_for_each(|it| it.client.sync())?;
            let name = format!("{name}_{size}");
            let cost = cost(&name, database.server(), figures, |turn| {
                sql.run(&format!("UPDATE watched SET title = '{turn}'"));
                thread::sleep(PAUSE);
                Ok(())
            })?;
            println!("  {name:<12} {cost}");
        }
    }
    Ok(())
}

/// Notes a server's CPU at rest, and what each change adds to that. Returns both as text.
fn cost(
    name: &str,
    server: &Process,
    figures: &mut Figures,
    mut change: impl FnMut(usize) -> Result<()>,
) -> Result<String> {
    let look = || anyhow::Ok((machine::cpu_time(server)?, Instant::now()));
    let first = look()?;
    thread::sleep(AT_REST);
    let second = look()?;
    (0..CHANGES).try_for_each(&mut change)?;
    let third = look()?;
    let share = (second.0 - first.0).div_duration_f64(second.1 - first.1);
    let added = (third.0 - second.0).as_secs_f64() - share * (third.1 - second.1).as_secs_f64();
    let (percent, each_us) = (100.0 * share, 1e6 * added / CHANGES as f64);
    figures.note(format!("fleet_rest_cpu_percent_{name}"), percent);
    figures.note(format!("fleet_change_cpu_us_{name}"), each_us);
    Ok(format!("at rest {percent:.2}% of a core, and {each_us:.0} µs for a change"))
}
