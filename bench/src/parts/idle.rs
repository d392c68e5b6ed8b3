//! The CPU of a daemon that holds entries and has a client, but gets no calls.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{Settings, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Samples, Target::Under},
    rig::{
        daemon::{DATABASES, Daemon, FollowedDatabase},
        machine,
        workload::Workload,
    },
};

const SAMPLE_TIME: Duration = Duration::from_millis(500);

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    println!("An idle daemon, in percent of a core:");
    let workload = Workload::new(MAIN_SIZE);
    let mut measure = |name: &str, daemon: &Daemon| {
        daemon.client.sync()?;
        daemon.fill(&workload)?;
        let sample = |_| {
            let (start, before) = (Instant::now(), machine::cpu_time(&daemon.process)?);
            thread::sleep(SAMPLE_TIME);
            let used = machine::cpu_time(&daemon.process)?.saturating_sub(before);
            Ok(100.0 * used.div_duration_f64(start.elapsed()))
        };
        let percents = Samples((0..setting.rounds).map(sample).collect::<Result<_>>()?);
        println!("  {name:<12} {percents:.2}");
        figures.note_with_target(&format!("idle_percent_{name}"), percents.median(), Under(1.0));
        anyhow::Ok(())
    };
    measure("alone", &Daemon::start(256, &[])?)?;
    DATABASES
        .into_iter()
        .try_for_each(|(name, kind)| measure(name, &FollowedDatabase::start(kind)?.daemon))
}
