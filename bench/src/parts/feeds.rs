//! How soon a commit makes a direct read miss, and what PostgreSQL's triggers cost an import.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key};
use epg_cache_testkit::{Kind, TIMEOUT};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::Setting;
use crate::{
    figures::{Figures, Samples, take_turns},
    rig::{
        daemon::{DATABASES, Followed},
        machine::{self, Core},
    },
};

const COMMITS: usize = 1000;
/// So that commits fall at every point between two looks of the SQLite feed.
const LONGEST_PAUSE: Duration = Duration::from_millis(11);
pub const BETWEEN_READS: Duration = Duration::from_micros(20);
const IMPORTED_ROWS: usize = 30_000;

pub fn commit_to_miss(_: &Setting, figures: &mut Figures) -> Result<()> {
    println!("From a commit returning until a direct read misses, over {COMMITS} commits:");
    for (name, kind) in DATABASES {
        let Followed { sql, daemon, .. } = &mut Followed::start(kind)?;
        let (key, mut value, mut random) =
            (Key::new(1, 2, "a"), Vec::new(), StdRng::seed_from_u64(1));
        let mut delays_ms = Samples::default();
        for version in 0..COMMITS {
            daemon.client.sync()?;
            daemon.client.put(&key, Entry::new("rows").table("watched"))?;
            thread::sleep(LONGEST_PAUSE.mul_f64(random.random()));
            ensure!(daemon.client.get_into(&key, &mut value)?, "{name}: a miss before the commit");
            sql.run(&format!("UPDATE watched SET title = '{version}'"));
            let committed = Instant::now();
            while daemon.client.get_into(&key, &mut value)? {
                ensure!(committed.elapsed() < TIMEOUT, "{name}: the commit was never heard");
                // A spinning reader would keep a core from the database and the daemon.
                thread::sleep(BETWEEN_READS);
            }
            delays_ms.0.push(committed.elapsed().as_secs_f64() * 1e3);
        }
        let [median, tail, longest] = [0.5, 0.99, 1.0].map(|it| delays_ms.quantile(it));
        println!(
            "  {name:<12} median {median:>6.2} ms   99th percentile {tail:>6.2} ms   longest {longest:>6.2} ms"
        );
        figures.note(format!("commit_to_miss_p99_ms_{name}"), tail);
    }
    Ok(())
}

pub fn trigger_cost(setting: &Setting, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    println!("An import of {IMPORTED_ROWS} rows into PostgreSQL, without and with the triggers:");
    let Followed { sql, .. } = &mut Followed::start(Kind::Postgres)?;
    let rows: Vec<_> = (0..IMPORTED_ROWS)
        .map(|it| format!("({}, {it}, 'The title of programme {it}')", it % 124))
        .collect();
    for (name, rows_per_statement, is_one_transaction) in [
        ("one_statement", IMPORTED_ROWS, true),
        ("one_transaction", 1, true),
        ("commit_per_row", 1, false),
    ] {
        let [without, with] = take_turns(setting.rounds, |index| {
            let table = ["unwatched", "watched"][index];
            let inserts = rows
                .chunks(rows_per_statement)
                .map(|it| format!("INSERT INTO {table} VALUES {}", it.join(",")));
            let mut statements: Vec<_> = inserts.collect();
            if is_one_transaction {
                statements.insert(0, "BEGIN".into());
                statements.push("COMMIT".into());
            }
            sql.run(&format!("TRUNCATE {table}"));
            let start = Instant::now();
            statements.iter().for_each(|statement| sql.run(statement));
            Ok(start.elapsed().as_secs_f64() * 1e3)
        })?;
        println!("  {name:<16} {:>6.0} ms {:>6.0} ms", without.median(), with.median());
        figures.note(format!("trigger_cost_{name}"), with.over(&without));
    }
    Ok(())
}
