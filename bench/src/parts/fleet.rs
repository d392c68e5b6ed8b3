//! How soon one member's invalidation reaches all the others, and how much CPU the members cost
//! Redis and the database.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Invalidation, Key};
use epg_cache_testkit::{Process, Redis, TIMEOUT, Topology};

use super::{Settings, feeds::POLL_INTERVAL};
use crate::{
    figures::{Figures, Samples, Target},
    rig::{
        daemon::{DATABASES, Daemon, FollowedDatabase},
        machine,
    },
};

const CHANGES: usize = 1000;
/// A pause between changes, so that the members are idle when each one comes.
const PAUSE: Duration = Duration::from_millis(2);
const IDLE_TIME: Duration = Duration::from_secs(10);
const FLEET_SIZES: [usize; 2] = [3, 30];

pub fn run(_: &Settings, figures: &mut Figures) -> Result<()> {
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
        for size in FLEET_SIZES {
            measure(&format!("{name}_{size}"), &mut redis, size, figures)?;
        }
    }
    let p99_ms = figures.get("fleet_p99_ms_single_3").expect("it was measured");
    figures.note_with_target("fleet_p99_ms", p99_ms, Target::AtMost(5.0));
    database_cost(figures)
}

fn measure(name: &str, redis: &mut Redis, size: usize, figures: &mut Figures) -> Result<()> {
    let flags = ["--fleet", &redis.url(), "--fleet-name", name];
    let members: Vec<_> = (0..size).map(|_| Daemon::start(4, &flags)).collect::<Result<_>>()?;
    let server = &redis.primary(&format!("epg-cache:{{{name}}}:log")).process;
    members.iter().try_for_each(|member| member.client.sync())?;
    let [mut from_call, mut from_answer] = [(); 2].map(|()| Samples::default());
    let cost = measure_cpu(name, server, figures, |number| {
        let (call_ms, answer_ms) = time_invalidation(&members, &members[number % size])?;
        from_call.0.push(call_ms);
        from_answer.0.push(answer_ms);
        Ok(())
    })?;
    let pair = |times: &Samples| format!("{:>5.2} {:>5.2}", times.median(), times.quantile(0.99));
    println!(
        "  {name:<12} from the answer {}   from the call {}   {cost}",
        pair(&from_answer),
        pair(&from_call)
    );
    figures.note(format!("fleet_p99_ms_{name}"), from_answer.quantile(0.99));
    Ok(())
}

/// Invalidates a key on `origin`, and waits until every member misses it. Returns the milliseconds
/// since the call began and since it returned.
fn time_invalidation(members: &[Daemon], origin: &Daemon) -> Result<(f64, f64)> {
    let (key, mut value) = (Key::new(1, 2, "a"), Vec::new());
    for member in members {
        member.client.put(&key, Entry::new("rows"))?;
        ensure!(member.client.get_into(&key, &mut value)?, "a miss before the invalidation");
    }
    thread::sleep(PAUSE);
    let called = Instant::now();
    origin.client.invalidate(Invalidation::new().key(&key))?;
    let answered = Instant::now();
    for member in members {
        while member.client.get_into(&key, &mut value)? {
            ensure!(answered.elapsed() < TIMEOUT, "a member never heard of it");
            thread::sleep(POLL_INTERVAL);
        }
    }
    Ok((called.elapsed().as_secs_f64() * 1e3, answered.elapsed().as_secs_f64() * 1e3))
}

/// Measures the load on the database server, which each member follows separately. SQLite is left
/// out, because it has no server.
fn database_cost(figures: &mut Figures) -> Result<()> {
    println!("The database's CPU for members that follow it:");
    for &(name, kind) in &DATABASES[..2] {
        let FollowedDatabase { sql, daemon, database } = &mut FollowedDatabase::start(kind)?;
        let (mut members, flags) = (Vec::new(), ["--database", &database.url()]);
        for size in FLEET_SIZES {
            while members.len() + 1 < size {
                members.push(Daemon::start(4, &flags)?);
            }
            members.iter().chain([&*daemon]).try_for_each(|member| member.client.sync())?;
            let name = format!("{name}_{size}");
            let cost = measure_cpu(&name, database.server(), figures, |number| {
                sql.run(&format!("UPDATE watched SET title = '{number}'"));
                thread::sleep(PAUSE);
                Ok(())
            })?;
            println!("  {name:<12} {cost}");
        }
    }
    Ok(())
}

/// Records a server's CPU use while idle, and the CPU time that each change adds. Returns both as
/// text.
fn measure_cpu(
    name: &str,
    server: &Process,
    figures: &mut Figures,
    mut change: impl FnMut(usize) -> Result<()>,
) -> Result<String> {
    let sample = || anyhow::Ok((machine::cpu_time(server)?, Instant::now()));
    let first = sample()?;
    thread::sleep(IDLE_TIME);
    let second = sample()?;
    (0..CHANGES).try_for_each(&mut change)?;
    let third = sample()?;
    let share = (second.0 - first.0).div_duration_f64(second.1 - first.1);
    let added = (third.0 - second.0).as_secs_f64() - share * (third.1 - second.1).as_secs_f64();
    let (percent, each_us) = (100.0 * share, 1e6 * added / CHANGES as f64);
    figures.note(format!("fleet_rest_cpu_percent_{name}"), percent);
    figures.note(format!("fleet_change_cpu_us_{name}"), each_us);
    Ok(format!("at rest {percent:.2}% of a core, and {each_us:.0} µs for a change"))
}
