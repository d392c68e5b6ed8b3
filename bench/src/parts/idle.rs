//! The CPU of a daemon that holds entries and has a client, but gets no calls.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{Setting, hits::MAIN_SIZE};
use crate::{
    figures::{Figures, Samples, Target::Under},
    rig::{
        daemon::{DATABASES, Daemon, Followed},
        machine,
        workload::Workload,
    },
};

const WATCH: Duration = Duration::from_millis(500);

pub fn run(setting: &Setting, figures: &mut Figures) -> Result<()> {
    println!("An idle daemon, in percent of a core:");
    let workload = Workload::new(MAIN_SIZE);
    let mut watch = |name: &str, daemon: &Daemon| {
        daemon.client.sync()?;
        daemon.fill(&workload)?;
        let look = |_| {
            let (start, before) = (Instant::now(), machine::cpu_time(&daemon.process)?);
            thread::sleep(WATCH);
            let used = machine::cpu_time(&daemon.process)?.saturating_sub(before);
            Ok(100.0 * used.div_duration_f64(start.elapsed()))
        };
        let percents = Samples((0..setting.rounds).map(look).collect::<Result<_>>()?);
        println!("  {name:<12} {percents:.2}");
        figures.judge(&format!("idle_percent_{name}"), percents.median(), Under(1.0));
        anyhow::Ok(())
    };
    watch("alone", &Daemon::start(256, &[])?)?;
    DATABASES.into_iter().try_for_each(|(name, kind)| watch(name, &Followed::start(kind)?.daemon))
}
