//! The staleness checker for rows. In each round, writers change random rows while readers load
//! queries through the cache. After a `Sync`, every cached value must equal a fresh query, and the
//! entries of a channel that nobody writes to must still be there.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

for_each_database!(cached_rows_equal_a_fresh_query_and_untouched_channels_stay);

const ROUNDS: u64 = 40;
const WRITTEN_CHANNELS: std::ops::Range<i64> = 1..7;
const UNTOUCHED_CHANNEL: i64 = 7;
const HOURS: i64 = 48;

struct Query {
    sql: String,
    rows: Rows,
}

impl Query {
    fn new(condition: &str, rows: Rows) -> Self {
        Self { sql: format!("SELECT id || title FROM slot WHERE {condition} ORDER BY id"), rows }
    }

    /// One for the channel's source, and one for each part of its days.
    fn all_of(id: i64) -> impl Iterator<Item = Self> {
        let of_source =
            Self::new(&format!("source_id = {id}"), Rows::of("slot").matching("source_id", [id]));
        let in_window =
            move |hour| Self::in_window(&format!("channel_id = {id}"), channel(id), hour);
        (0..HOURS).step_by(8).map(in_window).chain([of_source])
    }

    fn in_window(condition: &str, rows: Rows, hour: i64) -> Self {
        Self::new(
            &format!("{condition} AND stop > {} AND start < {}", at(hour), at(hour + 8)),
            during(rows, hour, hour + 8),
        )
    }

    fn load(&self, cache: &Client, sql: &mut Sql, delay: Duration) {
        let loader = || {
            let rows = sql.read(&self.sql);
            // A commit between the query and the put is what could cache a stale value.
            thread::sleep(delay);
            loaded(Entry::new(rows).rows(self.rows.clone()))
        };
        cache.get_or_load(&key(&self.sql), loader).unwrap();
    }
}

fn connect(database: &Database) -> Sql {
    let mut sql = database.connect();
    if matches!(database.kind, Kind::MariaDb | Kind::MySql) {
        sql.run("SET sql_mode = 'PIPES_AS_CONCAT'");
    }
    sql
}

fn random_write(kind: Kind, random: &mut StdRng, may_cascade: bool) -> String {
    let [id, other_id] = [(); 2].map(|()| random.random_range(0..60));
    let (channel, hour) = (random.random_range(WRITTEN_CHANNELS), random.random_range(0..HOURS));
    let (row, title) = (slot(id, channel, hour), random.random::<u32>());
    match random.random_range(0..11) {
        0 | 1 => format!(
            "INSERT INTO slot VALUES {row}, {} {}",
            slot(id + 60, channel, HOURS - hour),
            upsert_clause(kind)
        ),
        2 if kind != Kind::Postgres => format!("REPLACE INTO slot VALUES {row}"),
        2 | 3 => format!("INSERT INTO slot VALUES {row}"),
        4 => format!("DELETE FROM slot WHERE id = {id}"),
        5 => format!("UPDATE slot SET channel_id = {channel} WHERE id IN ({id}, {other_id})"),
        6 => {
            format!("UPDATE slot SET start = {}, stop = {} WHERE id = {id}", at(hour), at(hour + 7))
        }
        7 => format!(
            "UPDATE slot SET title = '{title}', series_id = 1 WHERE source_id = {channel} AND id % 3 = 0"
        ),
        8 if may_cascade => {
            "BEGIN; DELETE FROM series WHERE id = 1; INSERT INTO series VALUES (1); COMMIT".into()
        }
        _ => {
            let end = ["COMMIT", "ROLLBACK", "ROLLBACK TO middle; COMMIT"].choose(random).unwrap();
            format!(
                "BEGIN; UPDATE slot SET source_id = {channel} WHERE id = {id}; SAVEPOINT middle;
                DELETE FROM slot WHERE id = {other_id}; {end}"
            )
        }
    }
}

/// Runs one round's writers beside a reader on each path.
fn write_beside_readers(site: &Site, queries: &[Query], round: u64, may_cascade: bool) {
    let (is_over, database) = (AtomicBool::new(false), &site.database);
    thread::scope(|scope| {
        for (seed, cache) in (0..).zip(site.daemon.clients()) {
            let (mut random, is_over) = (StdRng::seed_from_u64(2 * round + seed), &is_over);
            scope.spawn(move || {
                let mut sql = connect(database);
                while !is_over.load(SeqCst) {
                    let delay = Duration::from_millis(random.random_range(0..4));
                    queries.choose(&mut random).unwrap().load(&cache, &mut sql, delay);
                    thread::sleep(Duration::from_micros(100));
                }
                cache.wait_for_puts();
            });
        }
        let write = |seed| {
            let (mut random, mut sql) =
                (StdRng::seed_from_u64(2 * round + seed), connect(database));
            for _ in 0..4 {
                thread::sleep(Duration::from_millis(random.random_range(0..10)));
                // A duplicate key or a deadlock is one more way of rolling back.
                if sql.try_run(&random_write(database.kind, &mut random, may_cascade)).is_err() {
                    let _ = sql.try_run("ROLLBACK");
                }
            }
        };
        let ended = [0, 1].map(|seed| scope.spawn(move || write(seed))).map(|writer| writer.join());
        is_over.store(true, SeqCst);
        ended.into_iter().for_each(Result::unwrap);
    });
}

/// Returns the queries whose cached values were stale.
fn check(mut site: Site) -> Vec<String> {
    site.sql = connect(&site.database);
    site.commit(&format!("INSERT INTO slot VALUES {}", slot(1000, UNTOUCHED_CHANNEL, 3)));
    let untouched = Vec::from_iter(Query::all_of(UNTOUCHED_CHANNEL));
    let of_all_channels =
        (0..HOURS).step_by(16).map(|hour| Query::in_window("id >= 0", Rows::of("slot"), hour));
    let queries = Vec::from_iter(WRITTEN_CHANNELS.flat_map(Query::all_of).chain(of_all_channels));
    let (mut stale, mut compared_count) = (Vec::new(), 0);
    for round in 0..ROUNDS {
        for query in untouched.iter().chain(&queries) {
            query.load(&site.cache, &mut site.sql, Duration::ZERO);
        }
        site.cache.wait_for_puts();
        let may_cascade = round % 4 == 3;
        write_beside_readers(&site, &queries, round, may_cascade);
        site.sync();
        for query in &queries {
            if let Some(cached) = site.cache.get(&key(&query.sql)).unwrap() {
                compared_count += 1;
                stale.extend(
                    (text(&cached) != site.sql.read(&query.sql)).then(|| query.sql.clone()),
                );
            }
        }
        // MySQL's log does not show which rows a cascade reaches.
        if !(may_cascade && matches!(site.database.kind, Kind::MariaDb | Kind::MySql)) {
            assert!(untouched.iter().all(|query| site.is_cached(&query.sql)), "round {round}");
        }
    }
    assert!(compared_count > queries.len() * ROUNDS as usize / 2);
    stale
}

fn cached_rows_equal_a_fresh_query_and_untouched_channels_stay(kind: Kind) {
    assert_eq!(check(Site::with_config(slot_database(kind), CONFIG)), [""; 0]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_checker_catches_a_hook_that_ignores_old_values() {
    let mut site = Site::with_config(slot_database(Kind::Postgres), CONFIG);
    let sql = succeeds(hook(
        &site.database.url(),
        &["install", "--print", &config_flag(&site.database, CONFIG)],
    ));
    let without_old_values = sql.replace("TG_OP <> 'INSERT'", "TG_OP = 'DELETE'");
    assert_ne!(without_old_values, sql);
    site.commit(&without_old_values);
    assert!(!check(site).is_empty());
}
