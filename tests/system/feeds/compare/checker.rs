//! The staleness checker for compared tables. In each round, writers switch between a few guides,
//! so that rows often change and change back, while readers load queries through the cache. Some
//! rounds also cut the daemon off from its database, stop it or kill it. After a `Sync`, and again
//! after the verdicts, every cached value must equal a fresh query.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tempfile::TempDir;

use super::{failures::behind_route, *};

for_each_database!(no_read_after_a_sync_differs_from_a_fresh_query);

const ROUNDS: u64 = 20;
const GUIDES: [Guide; 3] = [GUIDE, NEXT_GUIDE, [["x", "b"], ["y", "d"], ["e", "f"]]];

/// Each is some SQL and what it names. Many differ only in a number, so that a reader leaves some
/// of them as they were loaded in the middle of a round.
fn queries() -> Vec<(String, Option<Rows>)> {
    let mut conditions = vec![("1 = 1".to_owned(), None)];
    for id in 1..=3 {
        conditions.push((format!("channel_id = {id}"), Some(channel(id))));
        let in_evening = format!("channel_id = {id} AND stop > {}", at(12));
        conditions.push((in_evening, Some(during(channel(id), 12, 24))));
    }
    conditions.push((format!("start < {}", at(12)), Some(during(Rows::of("slot"), 0, 12))));
    let query = |(number, (condition, rows))| {
        (format!("SELECT title FROM slot WHERE {condition} AND {number} >= 0 ORDER BY title"), rows)
    };
    conditions.into_iter().cycle().take(160).enumerate().map(query).collect()
}

fn load((query, rows): &(String, Option<Rows>), cache: &Client, sql: &mut Sql) {
    let loader = || {
        let entry = Entry::new(sql.read(query)).table("slot");
        loaded(rows.iter().cloned().fold(entry, Entry::rows))
    };
    cache.get_or_load(&key(query), loader).unwrap();
}

fn write(sql: &mut Sql, random: &mut StdRng, guide: Guide) {
    let import = delete_and_insert(guide, random.random_range(1..1_000_000));
    let in_steps = import.replace("BEGIN; ", "").replace("; COMMIT", "");
    let statements = if random.random() { vec![&*import] } else { in_steps.split("; ").collect() };
    for statement in statements {
        sql.run(statement);
        // The longer pauses let a scan begin.
        thread::sleep(Duration::from_millis(*[0, 10, 60, 120].choose(random).unwrap()));
    }
}

fn no_read_after_a_sync_differs_from_a_fresh_query(kind: Kind) {
    let folder = TempDir::new().unwrap();
    let flag = format!("--state-file={}", folder.path().join("state").display());
    let ((mut site, route), queries) = (behind_route(kind, &[&flag]), queries());
    let (mut random, mut kept_count, mut guide) = (StdRng::seed_from_u64(1), 0, GUIDE);
    site.wait_for_scan();
    for round in 0..ROUNDS {
        // The other half is left for the readers to load while the writer is at work.
        for query in queries.iter().skip(round as usize % 2 * 80).take(80) {
            load(query, &site.cache, &mut site.sql);
        }
        site.cache.wait_for_puts();
        site.sync();
        let (is_over, is_cut_off) = (AtomicBool::new(false), round % 5 == 1 || round % 5 == 3);
        let (clients, Site { sql, daemon, database, .. }) = (site.daemon.clients(), &mut site);
        thread::scope(|scope| {
            if is_cut_off {
                route.block();
                // The daemon hears of no change, so only this makes the readers load anything.
                let forgotten = queries.iter().step_by(3).map(|(query, _)| key(query));
                let invalidation =
                    forgotten.fold(epg_cache_client::Invalidation::new(), |all, key| all.key(&key));
                clients[0].invalidate(invalidation).unwrap();
            }
            write(sql, &mut random, *GUIDES.iter().find(|&&other| other != guide).unwrap());
            for cache in clients {
                let (mut random, mut sql) =
                    (StdRng::seed_from_u64(random.random()), database.connect());
                let (is_over, queries) = (&is_over, &queries);
                scope.spawn(move || {
                    while !is_over.load(SeqCst) {
                        load(queries.choose(&mut random).unwrap(), &cache, &mut sql);
                        thread::sleep(Duration::from_millis(2));
                    }
                    cache.wait_for_puts();
                });
            }
            thread::sleep(MOMENT / 4);
            let next = *GUIDES.choose(&mut random).unwrap();
            write(sql, &mut random, next);
            match round % 10 {
                2 | 3 | 7 => daemon.stop(),
                9 => daemon.process.kill(),
                _ => {}
            }
            is_over.store(true, SeqCst);
            guide = if random.random_bool(0.7) { guide } else { next };
            write(sql, &mut random, guide);
            is_cut_off.then(|| route.restore());
        });
        if !site.daemon.process.is_running() {
            site.start_daemon_again();
        }
        site.sync();
        for waits_for_verdicts in [false, true] {
            waits_for_verdicts.then(|| site.wait_for_scan());
            let cache = connect(&site.daemon.address, !waits_for_verdicts);
            for (query, _) in &queries {
                if let Some(cached) = cache.get(&key(query)).unwrap() {
                    assert_eq!(text(&cached), site.sql.read(query), "round {round}: {query}");
                    kept_count += usize::from(waits_for_verdicts);
                }
            }
        }
    }
    assert!(kept_count > 10 * ROUNDS as usize, "{kept_count}");
}
