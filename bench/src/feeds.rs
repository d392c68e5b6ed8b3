//! How soon a commit makes a direct read miss, and what PostgreSQL's triggers cost an import.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key};
use epg_cache_testkit::{Database, Kind, PATIENCE, Sql};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    figures::{Figures, median_ratio, quantile},
    servers::{Daemon, epg_cache, pin_to_one_core},
};

const COMMITS: usize = 1000;
/// So that commits fall at every point between two looks of the SQLite feed.
const LONGEST_PAUSE: Duration = Duration::from_millis(11);
const BETWEEN_READS: Duration = Duration::from_micros(20);
const IMPORTED_ROWS: usize = 30_000;
const TABLES: &str = "
    CREATE TABLE watched (channel INT, start BIGINT, title VARCHAR(200), PRIMARY KEY (channel, start));
    CREATE TABLE unwatched (channel INT, start BIGINT, title VARCHAR(200), PRIMARY KEY (channel, start));
    INSERT INTO watched VALUES (0, 0, '')";

struct Followed {
    sql: Sql,
    daemon: Daemon,
    _database: Database,
}

impl Followed {
    fn start(kind: Kind) -> Result<Self> {
        let _database = Database::start(kind);
        let (mut sql, url) = (_database.connect(), _database.url());
        sql.run(TABLES);
        let hook = epg_cache()?
            .args(["hook", "install", "--table=watched", "--database", &url])
            .output()?;
        ensure!(hook.status.success(), "{hook:?}");
        Ok(Self { sql, daemon: Daemon::start(&["--database", &url])?, _database })
    }
}

pub fn commit_to_miss(figures: &mut Figures) -> Result<()> {
    println!("From a commit returning until a direct read misses, over {COMMITS} commits:");
    let kinds = [
        ("postgres", Kind::Postgres),
        ("mariadb", Kind::MariaDb),
        ("sqlite", Kind::Sqlite),
        ("sqlite_wal", Kind::SqliteWal),
    ];
    for (name, kind) in kinds {
        let Followed { mut sql, daemon, _database } = Followed::start(kind)?;
        let (key, mut value, mut random) =
            (Key::new(1, 2, "a"), Vec::new(), StdRng::seed_from_u64(1));
        let mut delays_ms = Vec::new();
        for version in 0..COMMITS {
            daemon.client.sync()?;
            daemon.client.put(&key, Entry::new("rows").table("watched"))?;
            thread::sleep(LONGEST_PAUSE.mul_f64(random.random()));
            ensure!(daemon.client.get_into(&key, &mut value)?, "{name}: a miss before the commit");
            sql.run(&format!("UPDATE watched SET title = '{version}'"));
            let committed = Instant::now();
            while daemon.client.get_into(&key, &mut value)? {
                ensure!(committed.elapsed() < PATIENCE, "{name}: the commit was never heard");
                // A spinning reader would keep a core from the database and the daemon.
                thread::sleep(BETWEEN_READS);
            }
            delays_ms.push(committed.elapsed().as_secs_f64() * 1e3);
        }
        let [median, tail, longest] = [0.5, 0.99, 1.0].map(|it| quantile(&delays_ms, it));
        println!(
            "  {name:<12} median {median:>6.2} ms   99th percentile {tail:>6.2} ms   longest {longest:>6.2} ms"
        );
        figures.insert(format!("commit_to_miss_p99_ms_{name}"), tail);
    }
    Ok(())
}

pub fn trigger_cost(rounds: usize, figures: &mut Figures) -> Result<()> {
    pin_to_one_core()?;
    println!("An import of {IMPORTED_ROWS} rows into PostgreSQL, without and with the triggers:");
    let Followed { mut sql, daemon: _daemon, _database } = Followed::start(Kind::Postgres)?;
    let rows: Vec<_> = (0..IMPORTED_ROWS)
        .map(|it| format!("({}, {it}, 'The title of programme {it}')", it % 124))
        .collect();
    for (name, rows_per_statement, is_one_transaction) in [
        ("one_statement", IMPORTED_ROWS, true),
        ("one_transaction", 1, true),
        ("commit_per_row", 1, false),
    ] {
        let mut times_ms = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            for (table, times_ms) in ["unwatched", "watched"].into_iter().zip(&mut times_ms) {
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
                times_ms.push(start.elapsed().as_secs_f64() * 1e3);
            }
        }
        let [without, with] = times_ms.each_ref().map(|it| quantile(it, 0.5));
        println!("  {name:<16} {without:>6.0} ms {with:>6.0} ms");
        figures.insert(format!("trigger_cost_{name}"), median_ratio(&times_ms[1], &times_ms[0]));
    }
    Ok(())
}
