//! How soon a commit makes a direct read miss, and what the hooks' triggers cost an import.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key, Rows};
use epg_cache_testkit::{Kind, TIMEOUT};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::Settings;
use crate::{
    figures::{
        Figures, Samples,
        Target::{AtMost, Under},
        table, take_turns,
    },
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
        let followed = &mut FollowedDatabase::start(kind)?;
        let target_ms = if matches!(kind, Kind::Sqlite | Kind::SqliteWal) { 5.0 } else { 2.0 };
        let by_rows = Rows::of("by_rows").matching("channel", [0]).during_unix_ms(0, 1);
        for (name, table, entry) in [
            (name.to_owned(), "watched", Entry::new("rows").table("watched")),
            (format!("{name}_rows"), "by_rows", Entry::new("rows").rows(by_rows)),
        ] {
            let delays_ms = delays_ms(followed, table, &entry)?;
            let [median, tail, longest] = [0.5, 0.99, 1.0].map(|share| delays_ms.quantile(share));
            println!(
                "  {name:<16} median {median:>6.2} ms   99th percentile {tail:>6.2} ms   longest {longest:>6.2} ms"
            );
            figures.note_with_target(
                &format!("commit_to_miss_p99_ms_{name}"),
                tail,
                Under(target_ms),
            );
        }
    }
    Ok(())
}

fn delays_ms(
    FollowedDatabase { sql, daemon, .. }: &mut FollowedDatabase,
    table: &str,
    entry: &Entry,
) -> Result<Samples> {
    let (key, mut value) = (Key::new(1, 2, "a"), Vec::new());
    let (mut random, mut delays_ms) = (StdRng::seed_from_u64(1), Samples::default());
    for version in 0..COMMITS {
        daemon.client.sync()?;
        daemon.client.put(&key, entry.clone())?;
        thread::sleep(LONGEST_PAUSE.mul_f64(random.random()));
        ensure!(daemon.client.get_into(&key, &mut value)?, "a miss came before the commit");
        sql.run(&format!("UPDATE {table} SET title = '{version}'"));
        let committed = Instant::now();
        while daemon.client.get_into(&key, &mut value)? {
            ensure!(committed.elapsed() < TIMEOUT, "the commit was never heard");
            // A reader that polled without sleeping would take a core away from the database
            // and the daemon.
            thread::sleep(POLL_INTERVAL);
        }
        delays_ms.0.push(committed.elapsed().as_secs_f64() * 1e3);
    }
    Ok(delays_ms)
}

pub fn trigger_cost(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let rows: Vec<_> = (0..IMPORTED_ROWS)
        .map(|number| format!("({}, {number}, 'The title of programme {number}')", number % 124))
        .collect();
    let values = |rows_per_statement| {
        Vec::from_iter(
            rows.chunks(rows_per_statement).map(|chunk| format!("VALUES {}", chunk.join(","))),
        )
    };
    let imports = [
        ("one_statement", values(IMPORTED_ROWS), true),
        ("from_a_table", vec!["SELECT * FROM staged".into()], true),
        ("one_transaction", values(1), true),
        ("commit_per_row", values(1), false),
    ];
    for (database, prefix, kind) in
        [("PostgreSQL", "", Kind::Postgres), ("SQLite", "sqlite_", Kind::SqliteWal)]
    {
        let FollowedDatabase { sql, daemon, .. } = &mut FollowedDatabase::start(kind)?;
        sql.run("CREATE TEMPORARY TABLE staged (channel INT, start BIGINT, title TEXT)");
        sql.run(&format!("INSERT INTO staged VALUES {}", rows.join(",")));
        let empty = if kind == Kind::Postgres { "TRUNCATE" } else { "DELETE FROM" };
        let mut lines = Vec::new();
        for (name, sources, is_one_transaction) in &imports {
            // A single statement is over so soon that it can have more rounds.
            let rounds = if sources.len() == 1 { 3 * setting.rounds } else { setting.rounds };
            let [without, by_table, by_rows] = take_turns(rounds, |index| {
                let table = ["unwatched", "watched", "by_rows"][index];
                let mut statements = Vec::from_iter(
                    sources.iter().map(|source| format!("INSERT INTO {table} {source}")),
                );
                if *is_one_transaction {
                    statements.insert(0, "BEGIN".into());
                    statements.push("COMMIT".into());
                }
                sql.run(&format!("{empty} {table}"));
                daemon.client.sync()?;
                let start = Instant::now();
                statements.iter().for_each(|statement| sql.run(statement));
                Ok(start.elapsed().as_secs_f64() * 1e3)
            })?;
            let [table_cost, rows_cost] = [by_table, by_rows].map(|times| times.ratio_to(&without));
            figures.note(format!("{prefix}trigger_cost_{name}"), table_cost);
            let rows_figure = format!("{prefix}row_trigger_cost_{name}");
            match sources.len() {
                1 => figures.note_with_target(&rows_figure, rows_cost, AtMost(1.3)),
                _ => figures.note(rows_figure, rows_cost),
            }
            lines.push([
                name.to_string(),
                format!("{:.0} ms", without.median()),
                format!("{table_cost:.2}"),
                format!("{rows_cost:.2}"),
            ]);
        }
        let title = format!("{IMPORTED_ROWS} rows into {database}");
        println!("{}", table([&title, "no triggers", "by table", "by rows"], lines));
    }
    Ok(())
}
