//! How soon a commit makes a direct read miss, and what PostgreSQL's triggers cost an import.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key};
use epg_cache_testkit::{Kind, TIMEOUT};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::Settings;
use crate::{
    figures::{Figures, Samples, take_turns},
    rig::{
        daemon::{DATABASES, FollowedDatabase},
        machine::{self, Core},
    },
};

const COMMITS: usize = 1000;
/// Commits follow a random pause of up to this long, so that they fall at every point between two
/// polls of the SQLite feed.
const LONGEST_PAUSE: Duration = Duration::from_millis(11);
pub const POLL_INTERVAL: Duration = Duration::from_micros(20);
const IMPORTED_ROWS: usize = 30_000;

pub fn commit_to_miss(_: &Settings, figures: &mut Figures) -> Result<()> {
    println!("From a commit returning until a direct read misses, over {COMMITS} commits:");
    for (name, kind) in DATABASES {
        let FollowedDatabase { sql, daemon, .. } = &mut FollowedDatabase::start(kind)?;
        let key = Key::new(1, 2, "a");
        let mut value = Vec::new();
        let mut random = StdRng::seed_from_u64(1);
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
                // A reader that polled without sleeping would take a core away from the database
                // and the daemon.
                thread::sleep(POLL_INTERVAL);
            }
            delays_ms.0.push(committed.elapsed().as_secs_f64() * 1e3);
        }
        let [median, tail, longest] = [0.5, 0.99, 1.0].map(|share| delays_ms.quantile(share));
        println!(
            "  {name:<12} median {median:>6.2} ms   99th percentile {tail:>6.2} ms   longest {longest:>6.2} ms"
        );
        figures.note(format!("commit_to_miss_p99_ms_{name}"), tail);
    }
    Ok(())
}

pub fn trigger_cost(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    println!("An import of {IMPORTED_ROWS} rows into PostgreSQL, without and with the triggers:");
    let FollowedDatabase { sql, .. } = &mut FollowedDatabase::start(Kind::Postgres)?;
    let rows: Vec<_> = (0..IMPORTED_ROWS)
        .map(|number| format!("({}, {number}, 'The title of programme {number}')", number % 124))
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
                .map(|chunk| format!("INSERT INTO {table} VALUES {}", chunk.join(",")));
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
        figures.note(format!("trigger_cost_{name}"), with.ratio_to(&without));
    }
    Ok(())
}
