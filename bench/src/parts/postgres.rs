//! The cost of following PostgreSQL when it has a large schema, and when it has many concurrent
//! writers.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_testkit::{Database, Kind};

use super::Settings;
use crate::{
    figures::{Figures, Samples, Target::Under, take_turns},
    rig::{
        daemon::{Daemon, FollowedDatabase},
        machine,
    },
};

const TABLES: usize = 2000;
const PARTITIONS: usize = 500;
const COLUMNS: usize = 12;
const SYNCS: usize = 300;
/// Long enough to include two of the daemon's periodic checks for a switchover.
const IDLE_TIME: Duration = Duration::from_secs(10);
const WRITERS: usize = 16;
const WRITE_TIME: Duration = Duration::from_secs(1);

pub fn large_schema(_: &Settings, figures: &mut Figures) -> Result<()> {
    // Autovacuum is off, because its CPU time would be counted as our cost.
    let database = Database::start_with(Kind::Postgres, &["--autovacuum=off"]);
    let mut sql = database.connect();
    let columns: String = (1..COLUMNS).map(|number| format!(", column{number} TEXT")).collect();
    (0..TABLES).for_each(|number| {
        sql.run(&format!("CREATE TABLE t{number} (id INT PRIMARY KEY{columns})"))
    });
    sql.run(&format!("CREATE TABLE slot (id INT PRIMARY KEY{columns}) PARTITION BY LIST (id)"));
    (0..PARTITIONS).for_each(|id| {
        sql.run(&format!("CREATE TABLE slot{id} PARTITION OF slot FOR VALUES IN ({id})"))
    });
    let daemon = Daemon::following(&database, 64, &[])?;
    database.connect_as_root().run("VACUUM ANALYZE");
    let mut sync_after = |count: usize, statement: &dyn Fn(usize) -> String| {
        let time_ms = |number| {
            sql.run(&statement(number));
            let start = Instant::now();
            daemon.client.sync()?;
            Ok(start.elapsed().as_secs_f64() * 1e3)
        };
        (0..count).map(time_ms).collect::<Result<_>>().map(Samples)
    };
    let after_ddl =
        sync_after(9, &|number| format!("ALTER TABLE t{number} RENAME column1 TO title"))?;
    let after_rows = sync_after(SYNCS, &|number| format!("INSERT INTO t{number} VALUES (1)"))?;
    ensure!(daemon.client.stats()?.feeds[0].healthy, "the feed is not healthy");

    let used =
        || anyhow::Ok(machine::cpu_time(database.server())? + machine::cpu_time(&daemon.process)?);
    let (start, before) = (Instant::now(), used()?);
    thread::sleep(IDLE_TIME);
    let percent = 100.0 * used()?.saturating_sub(before).div_duration_f64(start.elapsed());
    println!("PostgreSQL with {TABLES} tables and {PARTITIONS} partitions of {COLUMNS} columns:");
    println!("  server and daemon use {percent:.2}% of a core at rest");
    println!("  Sync takes {after_rows:.1} ms after a write, and {after_ddl:.0} ms after DDL");
    figures.note_with_target("large_schema_idle_percent", percent, Under(2.0));
    figures.note_with_target("large_schema_sync_ms", after_rows.median(), Under(10.0));
    Ok(())
}

pub fn concurrent_writers(setting: &Settings, figures: &mut Figures) -> Result<()> {
    println!("Commits a second from {WRITERS} writers of single rows, with fsync on:");
    // The delay stands in for a disk that takes that much longer to flush.
    for (name, delay_us) in [("local_disk", 0), ("slow_disk", 1000)] {
        let flags = ["--fsync=on", "--commit_siblings=0", &format!("--commit_delay={delay_us}")];
        let FollowedDatabase { database, sql, .. } =
            &mut FollowedDatabase::start_with(Kind::Postgres, &flags)?;
        let mut writers = Vec::from_iter((0..WRITERS).map(|_| database.connect()));
        let [unwatched, watched, by_rows] = take_turns(setting.rounds, |index| {
            let (table, start) = (["unwatched", "watched", "by_rows"][index], Instant::now());
            thread::scope(|scope| {
                for (channel, writer) in (1..).zip(&mut writers) {
                    let rows = (0..).take_while(move |_| start.elapsed() < WRITE_TIME);
                    let insert = move |row| {
                        writer.run(&format!("INSERT INTO {table} VALUES ({channel}, {row}, '')"))
                    };
                    scope.spawn(|| rows.for_each(insert));
                }
            });
            let seconds = start.elapsed().as_secs_f64();
            let commits: f64 =
                sql.read(&format!("SELECT count(*) FROM {table} WHERE channel > 0")).parse()?;
            sql.run(&format!("TRUNCATE {table}"));
            Ok(commits / seconds)
        })?;
        println!(
            "  {name:<11} unwatched {unwatched:.0}, watched {watched:.0}, by rows {by_rows:.0}"
        );
        figures.note(
            format!("row_trigger_cost_{WRITERS}_writers_{name}"),
            unwatched.ratio_to(&by_rows),
        );
        figures
            .note(format!("trigger_cost_{WRITERS}_writers_{name}"), unwatched.ratio_to(&watched));
    }
    Ok(())
}
