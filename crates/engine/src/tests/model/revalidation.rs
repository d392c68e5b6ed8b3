//! A model test of revalidation, the previous value and restarts. It interleaves commits, late
//! reports, heartbeats, scans and loads at random, on a database that often returns to an earlier
//! state, and checks that:
//!
//! - a hit is what its query gave at some time since the latest successful heartbeat began;
//! - no value is returned, not even as the previous one, after an explicit invalidation of it;
//! - once all is quiet, an import of the same rows loses no entry of the compared tables.

use super::*;
use crate::tests::database::*;

const STEPS: usize = 4000;
const MEMORY_BYTES: usize = 256 << 10;
/// So that the arena holds only some of the queries' values.
const MAX_PADDING_BYTES: usize = 50_000;

static QUERIES: LazyLock<Vec<Query>> = LazyLock::new(|| {
    let selections: [(_, &[_]); 5] = [
        ("channel", &["1"]),
        ("channel", &["2"]),
        ("channel", &["1", "3"]),
        ("source", &["1"]),
        ("", &[]),
    ];
    let with_windows =
        |(column, values)| [0..6, 6..20].map(|minutes| Query::of_rows(column, values, minutes));
    let joined = |table: &str| {
        let mut query = Query::of_channel("2");
        query.tables.push(table.into());
        query
    };
    let of_tables =
        [&[][..], &TABLES[..1], &TABLES[1..2], &TABLES[..2], &TABLES[1..]].map(Query::of_tables);
    let of_rows = selections.into_iter().flat_map(with_windows);
    of_rows.chain(of_tables).chain([TABLES[1], TABLES[2]].map(joined)).collect()
});

struct Load {
    query: usize,
    ticket: Ticket,
    /// The step at which the ticket was issued, and then the query's result.
    step: usize,
    result: Option<Bytes>,
}

enum ScanProgress {
    Begun(String, Box<Scan>),
    /// It waits for a heartbeat that begins after this step.
    Read(Scanned, usize),
}

struct World<'a> {
    fixture: Fixture,
    database: Database,
    random: StdRng,
    policy: Policy,
    step: usize,
    /// The rows after each commit since the latest successful heartbeat began, and before the first.
    versions: Vec<Vec<Row>>,
    /// A heartbeat in progress, with its step and the number of versions when it began.
    heartbeat: Option<(Heartbeat, usize, usize)>,
    scan: Option<ScanProgress>,
    loads: Vec<Load>,
    /// For each query, the step of its latest explicit invalidation.
    invalidated_at: Vec<usize>,
    /// The saved entries that are still to be restored, the next one last.
    unrestored: Vec<SavedEntry>,
    /// Takes out the rule that an entry gets its checksum only after a heartbeat.
    confirms_puts_at_once: bool,
    stale_hits: usize,
    seen: &'a mut BTreeMap<String, usize>,
}

fn key_of(query: usize) -> KeyRef<'static> {
    KeyRef { function: Function { page_id: query as u32 % 5, func_id: query as u32 }, params: b"" }
}

impl World<'_> {
    fn count(&mut self, case: &str, count: usize) {
        *self.seen.entry(case.into()).or_default() += count;
    }

    fn step(&mut self) {
        self.step += 1;
        let (engine, query) =
            (&mut self.fixture.engine, self.random.random_range(0..QUERIES.len()));
        match self.random.random_range(0..1000) {
            0..350 => self.advance_load(query),
            350..600 => self.read(query),
            600..650 => self.commit(),
            650..680 => self.database.report(engine, self.random.random_bool(0.7)),
            680..760 => self.advance_heartbeat(),
            760..880 => self.advance_scan(),
            880..920 => _ = engine.maintain(),
            920..950 => self.fixture.wait(Duration::from_millis(self.random.random_range(0..3000))),
            950..980 => {
                self.unrestored.pop().iter().for_each(|entry| _ = self.fixture.restore(entry))
            }
            980..987 => self.invalidate(query),
            987..991 => {
                let held =
                    [Scope::Rows(&QUERIES[0].rows[0]), Scope::Table(TABLES[1]), Scope::Database];
                engine.set_held_scopes(&Vec::from_iter(
                    held.into_iter().filter(|_| self.random.random_bool(0.1)),
                ));
            }
            991..994 => self.reconnect(),
            994..996 => self.restart(),
            _ => self.import_the_same_rows(),
        }
        self.fixture.engine.validate();
    }

    /// Adds or removes one of a few rows, or undoes the latest commit.
    fn commit(&mut self) {
        let (random, mut rows) = (&mut self.random, self.database.rows.clone());
        let mut value = || {
            *[Some(1), Some(1), Some(2), Some(2), Some(3), None, Some(ANY)].choose(random).unwrap()
        };
        let (values, table) =
            ([value(), value()], *[TABLES, [TABLES[0]; 3]].as_flattened().choose(random).unwrap());
        match (&self.versions[..], random.random_range(0..4)) {
            ([.., earlier, _], 0 | 1) => rows = earlier.clone(),
            _ if rows.len() > 6 => _ = rows.remove(random.random_range(0..rows.len())),
            _ => rows.push(Row { table, values, minute: random.random_range(0..10), title: 1 }),
        }
        self.versions.push(rows.clone());
        self.database.commit(rows);
    }

    fn advance_load(&mut self, query: usize) {
        if self.loads.len() < 2 {
            let ticket = self.fixture.engine.new_ticket();
            return self.loads.push(Load { query, ticket, step: self.step, result: None });
        }
        let mut load = self.loads.swap_remove(self.random.random_range(0..self.loads.len()));
        let Some(result) = &load.result else {
            load.result = Some(QUERIES[load.query].run(&self.database.rows));
            return self.loads.push(load);
        };
        let padding = " ".repeat(self.random.random_range(1..MAX_PADDING_BYTES));
        let value = format!("{} {}{padding}", load.step, str::from_utf8(result).unwrap()).into();
        let mut put = QUERIES[load.query].put(key_of(load.query), &value);
        put.ticket = Some(load.ticket);
        put.options.grace = SECOND * self.random.random_range(0..2) * 20;
        put.lifetime = self.random.random_bool(0.1).then_some(Lifetime::For(5 * SECOND));
        let engine = &mut self.fixture.engine;
        engine.put(put).unwrap();
        if self.confirms_puts_at_once {
            engine.finish_heartbeat(engine.begin_heartbeat());
        }
    }

    fn read(&mut self, query: usize) {
        let get =
            Get { key: key_of(query), lease_request: None, waits: false, max_bytes: usize::MAX };
        let previous = self.fixture.previous(&get).map(|(_, value)| value);
        let hit = match self.random.random() {
            true => self.fixture.get(get.key),
            false => self.fixture.get_directly(get.key),
        };
        assert!(previous.is_none() || hit.is_none());
        self.count("previous", previous.iter().len());
        let Some(value) = hit.as_ref().or(previous.as_ref()) else { return };
        let (step, result) = str::from_utf8(value).unwrap().trim_end().split_once(' ').unwrap();
        assert!(step.parse::<usize>().unwrap() > self.invalidated_at[query]);
        let is_current = self.versions.iter().any(|rows| QUERIES[query].run(rows) == result);
        self.stale_hits += usize::from(hit.is_some() && !is_current);
    }

    fn invalidate(&mut self, query: usize) {
        let key = key_of(query);
        let scope = *[
            Scope::Key(key),
            Scope::Page(key.function.page_id),
            Scope::Table(TABLES[1]),
            Scope::Database,
        ]
        .choose(&mut self.random)
        .unwrap();
        self.fixture.engine.invalidate(&[scope]);
        for (other, invalidated_at) in self.invalidated_at.iter_mut().enumerate() {
            let is_covered = match scope {
                Scope::Key(_) => other == query,
                Scope::Page(id) => key_of(other).function.page_id == id,
                Scope::Table(table) => QUERIES[other].reads(&Row { table, ..Row::new(1, 1, 1) }),
                _ => true,
            };
            *invalidated_at = if is_covered { self.step } else { *invalidated_at };
        }
    }

    fn advance_heartbeat(&mut self) {
        let engine = &mut self.fixture.engine;
        let Some((heartbeat, began, version_count)) = self.heartbeat.take() else {
            self.heartbeat = Some((engine.begin_heartbeat(), self.step, self.versions.len()));
            return;
        };
        self.versions.drain(..version_count - 1);
        while self.database.unreported.len() >= self.versions.len() {
            self.database.report(engine, true);
        }
        while engine.finish_heartbeat(heartbeat) {}
        let is_due = |scan: &mut _| matches!(scan, ScanProgress::Read(_, step) if *step < began);
        if let Some(ScanProgress::Read(scanned, _)) = self.scan.take_if(is_due) {
            engine.finish_scan(scanned);
        }
    }

    fn advance_scan(&mut self) {
        let engine = &mut self.fixture.engine;
        self.scan = match self.scan.take() {
            None => engine.pending_scans().choose(&mut self.random).map(
                |PendingScan { table, .. }| {
                    ScanProgress::Begun(table.clone(), begin_scan(engine, table).into())
                },
            ),
            Some(ScanProgress::Begun(table, _)) if self.random.random_bool(0.02) => {
                engine.fail_scan(&table);
                None
            }
            Some(ScanProgress::Begun(table, scan)) => {
                self.count("partial scan", scan.is_partial().into());
                Some(ScanProgress::Read(self.database.read(&table, *scan), self.step))
            }
            waiting => waiting,
        };
    }

    fn reconnect(&mut self) {
        (self.heartbeat, self.scan) = (None, None);
        self.database.reconnect(&mut self.fixture.engine);
    }

    fn restart(&mut self) {
        self.count_totals();
        let state = self.fixture.stop_and_save();
        self.count("saved", state.entries.len());
        self.fixture = Fixture::after(&state, MEMORY_BYTES, self.policy);
        self.unrestored = state.entries.into_iter().rev().collect();
        self.loads.clear();
        self.reconnect();
    }

    fn import_the_same_rows(&mut self) {
        (self.heartbeat, self.scan) = (None, None);
        self.fixture.engine.set_held_scopes(&[]);
        self.database.settle(&mut self.fixture);
        self.versions = vec![self.database.rows.clone()];
        let store = &self.fixture.engine.store;
        let must_stay = |&query: &usize| {
            let tables = &QUERIES[query].tables;
            let lasts = store
                .find_live(key_of(query))
                .is_some_and(|entry| entry.validity().expiry.is_none());
            lasts && !tables.is_empty() && !tables.contains(&TABLES[2].into())
        };
        let cached = Vec::from_iter((0..QUERIES.len()).filter(must_stay));
        self.reconnect();
        self.database.settle(&mut self.fixture);
        assert!(cached.iter().all(|&query| self.fixture.get_directly(key_of(query)).is_some()));
        self.count("kept by a quiet import", cached.len());
    }

    fn count_totals(&mut self) {
        let Usage { revalidated, evicted, hits, .. } = self.fixture.engine.stats().total;
        for (case, count) in [("revalidated", revalidated), ("evicted", evicted), ("hit", hits)] {
            self.count(case, count as usize);
        }
    }
}

/// Returns the number of stale hits.
fn run(seed: u64, confirms_puts_at_once: bool, seen: &mut BTreeMap<String, usize>) -> usize {
    println!("SEED={seed}");
    let policy = [Policy::Lru, Policy::Adaptive][seed as usize % 2];
    let Site { fixture, database } = Site::with(Fixture::with_policy(MEMORY_BYTES, policy));
    let mut world = World {
        versions: vec![database.rows.clone()],
        fixture,
        database,
        random: StdRng::seed_from_u64(seed),
        policy,
        step: 0,
        heartbeat: None,
        scan: None,
        loads: Vec::new(),
        invalidated_at: vec![0; QUERIES.len()],
        unrestored: Vec::new(),
        confirms_puts_at_once,
        stale_hits: 0,
        seen,
    };
    (0..STEPS).for_each(|_| world.step());
    world.count_totals();
    world.stale_hits
}

#[test]
fn no_hit_is_older_than_the_latest_heartbeat_and_unchanged_entries_come_back() {
    let Some(seen) = for_each_seed(20, |seed, seen| assert_eq!(run(seed, false, seen), 0)) else {
        return;
    };
    assert!(seen.len() == 7 && seen.values().all(|&count| count > 100), "{seen:?}");
}

#[test]
fn the_model_catches_an_entry_that_gets_its_checksum_before_a_heartbeat() {
    assert!((0..20).any(|seed| run(seed, true, &mut BTreeMap::new()) > 0));
}
