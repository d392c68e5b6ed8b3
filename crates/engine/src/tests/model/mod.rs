//! A model test: makes random calls, compares each result with a simple reference implementation,
//! and validates every structure after each call.
//!
//! | module | job |
//! |---|---|
//! | `reference` | what the cache should hold, and what should become of a put |
//! | `writes` | puts of every mode, at once and in slices between which other calls run |
//! | `loads` | leases, and the answers that waiters get |
//! | `revalidation` | a second model: commits, late reports, scans and restarts, compared with the database |
//!
//! `SEED=n` replays one run, and `MODEL_SECONDS=n` runs fresh seeds for that long.

mod loads;
mod reference;
mod revalidation;
mod writes;

use std::{collections::BTreeMap, env, sync::LazyLock, time::Instant};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use self::{
    loads::{Load, Waiter},
    reference::{Event, Item, Reference},
    writes::Write,
};
use super::*;

const NAMES: [&str; 4] = ["channel", "programme", "频道", "genre"];
const AUTHORS: [Option<Owner>; 4] = [None, None, Some(Owner(1)), Some(Owner(2))];
/// Most calls use these few keys, so that the calls interact.
const HOT_KEYS: usize = 4;
/// A key's params are a prefix of this, so keys differ in their ids and in the length of their
/// params.
const LETTERS: &[u8] = b"pppppppppppppppppppp";

/// Every subset of [`NAMES`].
static NAME_SETS: LazyLock<Vec<Vec<String>>> = LazyLock::new(|| {
    let subset = |bits: usize| (0..NAMES.len()).filter(move |position| bits >> position & 1 == 1);
    (0..1 << NAMES.len())
        .map(|bits| subset(bits).map(|position| NAMES[position].into()).collect())
        .collect()
});

/// Selections from the first of [`NAMES`], each with a window of its own.
static ROWS: LazyLock<Vec<Rows>> = LazyLock::new(|| {
    let selections: [(_, &[_]); 6] = [
        ("channel", &["1"]),
        ("channel", &["2"]),
        ("channel", &["1", "3"]),
        ("channel", &[]),
        ("source", &["1"]),
        ("", &[]),
    ];
    let with_window = |(number, &(column, values)): (usize, &(_, &[_]))| {
        let first_minute = (number * 7 % 24) as i64;
        Rows { table: NAMES[0].into(), ..rows(column, values, first_minute..first_minute + 5) }
    };
    selections.iter().cycle().take(24).enumerate().map(with_window).collect()
});

#[derive(Clone, Copy)]
struct Size {
    memory_bytes: usize,
    largest_value: usize,
    steps: usize,
}

/// With the second size, a large value is written in several slices.
const SIZES: [Size; 2] = [
    Size { memory_bytes: 256 << 10, largest_value: 20_000, steps: 6000 },
    Size { memory_bytes: 2 << 20, largest_value: 600_000, steps: 1500 },
];

struct Run<'a> {
    fixture: Fixture,
    policy: Policy,
    size: Size,
    random: StdRng,
    values: &'a [Bytes],
    reference: Reference,
    sliced_puts: Vec<(Write<'a>, Box<SlicedPut<'a>>)>,
    loads: Vec<Load>,
    waiters: Vec<Waiter>,
    /// Counts the calls, and so tells which of two came first.
    step: usize,
    hits: u64,
    misses: u64,
    /// How often each case of interest has come up.
    seen: &'a mut BTreeMap<String, usize>,
}

impl Run<'_> {
    fn any_key(&mut self) -> KeyRef<'static> {
        let hot_share = if self.is_calm() { 0.05 } else { 0.6 };
        let count = if self.random.random_bool(hot_share) { HOT_KEYS } else { 400 };
        let number = self.random.random_range(0..count as u32);
        let function = Function { page_id: number % 7, func_id: number % 3 };
        KeyRef { function, params: &LETTERS[..number as usize / 21] }
    }

    /// Whether the run is in a phase with no invalidations, in which the arena fills up and must
    /// evict.
    fn is_calm(&self) -> bool {
        self.step * 4 / self.size.steps % 2 == 1
    }

    fn count(&mut self, case: impl Into<String>) {
        *self.seen.entry(case.into()).or_default() += 1;
    }

    fn step(&mut self) {
        self.step += 1;
        let is_storing = self.reference.held.is_empty() && self.reference.deadlines_valid(false);
        match self.random.random_range(0..1000) {
            500..700 | 860..910 | 965.. if self.is_calm() && is_storing => self.put(),
            0..300 => self.put(),
            300..400 => self.advance_put(),
            400..600 => self.get(),
            600..780 => self.ask(),
            780..860 => self.end_load(),
            860..890 => self.invalidate(),
            890..900 => self.hold(),
            900..910 => self.move_deadline(),
            910..930 => self.take_ticket(),
            930..935 => self.cancel_wait(),
            935..965 => {
                self.fixture.engine.maintain();
                self.reference.alive_until = self.reference.now.after(LIVENESS_PERIOD);
            }
            _ => self.pass_time(),
        }
        self.check_wakeups(None);
        let now = self.reference.now;
        self.reference.items.retain(|item| item.expires_at > now);
        let live = self.live_keys();
        assert!(live == Vec::from_iter(self.reference.items.iter().map(|item| item.key)));
    }

    /// Applies the direct hits, and returns the keys of the engine's valid entries in reverse
    /// eviction order. The reference predicts only LRU's order, so under another policy it copies
    /// the engine's.
    fn live_keys(&mut self) -> Vec<KeyRef<'static>> {
        let engine = &mut self.fixture.engine;
        engine.apply_hints();
        let entries = engine.validate().into_iter();
        // The reference cannot tell when an entry is revalidated, so it copies the entry's tick.
        for item in self.reference.items.iter_mut() {
            let tick = engine.store.find(item.key).map_or(item.tick, |entry| entry.validity().tick);
            assert!(tick == item.tick || !(item.tags.is_empty() && item.rows.is_empty()));
            item.tick = tick;
        }
        let live: Vec<_> = entries
            .filter(|entry| engine.store.stale_reason(entry).is_none())
            .map(|entry| KeyRef {
                function: entry.function(),
                params: &LETTERS[..entry.params().len()],
            })
            .collect();
        if self.policy != Policy::Lru {
            let position = |item: &Item| live.iter().position(|&key| key == item.key);
            self.reference.items.sort_by_cached_key(|item| position(item).unwrap_or(usize::MAX));
        }
        live
    }

    fn get(&mut self) {
        // Read several times in a row, so that the engine must order direct hits and its own
        // correctly.
        for _ in 0..self.random.random_range(1..4) {
            let key = self.any_key();
            if self.fixture.read_directly(key, &mut Vec::new()) == Read::PerhapsInvalidated {
                self.count(if self.reference.find(key).is_some() {
                    "bystander"
                } else {
                    "no bystander"
                });
            }
            let found = if self.random.random() {
                self.fixture.get(key)
            } else {
                self.fixture.get_directly(key)
            };
            self.check_read(key, found);
        }
    }

    fn check_read(&mut self, key: KeyRef<'_>, found: Option<Bytes>) {
        assert!(found == self.reference.read(key));
        *(if found.is_some() { &mut self.hits } else { &mut self.misses }) += 1;
    }

    fn invalidate(&mut self) {
        let (key, name) = (self.any_key(), *NAMES.choose(&mut self.random).unwrap());
        let scope = match self.random.random_range(0..60) {
            0 => Scope::Everything,
            1 => Scope::Database,
            2..5 => Scope::Table(name),
            5..11 => Scope::Page(key.function.page_id),
            11..19 => Scope::Function(key.function),
            19..24 => Scope::Tag(name),
            24..44 => Scope::Rows(ROWS.choose(&mut self.random).unwrap()),
            _ => Scope::Key(key),
        };
        let author = *AUTHORS.choose(&mut self.random).unwrap();
        self.fixture.engine.invalidate_as(author, &[scope]);
        self.reference.note(Event::Invalidation(scope, author));
    }

    fn hold(&mut self) {
        let scopes = NAMES.map(Scope::Table).into_iter().chain([Scope::Database]);
        let mut held: Vec<_> = scopes.filter(|_| self.random.random_bool(0.05)).collect();
        if !held.contains(&Scope::Table(NAMES[0])) && self.random.random_bool(0.2) {
            held.insert(0, Scope::Rows(ROWS.choose(&mut self.random).unwrap()));
        }
        self.fixture.engine.set_held_scopes(&held);
        let before = std::mem::replace(&mut self.reference.held, held.clone());
        self.reference.note(Event::Hold { before, after: held });
    }

    fn move_deadline(&mut self) {
        let soon = self.reference.now.after(SECOND / 5);
        let deadline = if self.random.random_bool(0.15) { soon } else { Moment::NEVER };
        if self.random.random() {
            self.fixture.engine.set_database_deadline(deadline);
            self.reference.fresh_until = deadline;
        } else {
            self.fixture.engine.set_fleet_deadline(deadline);
            self.reference.in_fleet_until = deadline;
        }
    }

    /// Advances the clock. Sometimes the daemon is frozen meanwhile, so its liveness deadline
    /// passes.
    fn pass_time(&mut self) {
        if self.random.random_bool(0.03) {
            self.fixture.clock.now.set(self.fixture.clock.now().after(LIVENESS_PERIOD));
        } else {
            self.fixture.wait(Duration::from_millis(self.random.random_range(0..200)));
            self.reference.alive_until = self.fixture.clock.now().after(LIVENESS_PERIOD);
        }
        self.reference.now = self.fixture.clock.now();
    }
}

fn run(seed: u64, policy: Policy, seen: &mut BTreeMap<String, usize>) {
    println!("SEED={seed}");
    let (mut random, size) = (StdRng::seed_from_u64(seed), SIZES[usize::from(seed % 3 == 2)]);
    let mut bytes = vec![0; 2 * size.largest_value];
    random.fill(&mut bytes[..]);
    let bytes = Bytes::from(bytes);
    let value = |_| {
        let max_bytes =
            size.largest_value / [20_000, 600, 60, 60, 6, 6, 1].choose(&mut random).unwrap();
        let start = random.random_range(0..size.largest_value);
        bytes.slice(start..start + random.random_range(0..=max_bytes))
    };
    let values = &Vec::from_iter((0..2000).map(value));
    let mut run = Run {
        fixture: Fixture::with_policy(size.memory_bytes, policy),
        policy,
        size,
        random,
        values,
        reference: Reference::new(),
        sliced_puts: Vec::new(),
        loads: Vec::new(),
        waiters: Vec::new(),
        step: 0,
        hits: 0,
        misses: 0,
        seen,
    };
    (0..size.steps).for_each(|_| run.step());

    let Stats { total, memory, .. } = run.fixture.engine.stats();
    assert_eq!((total.hits, total.misses), (run.hits, run.misses));
    let counts = [total.evicted, total.expired, total.invalidated, memory.moved_bytes];
    for (case, count) in ["evicted", "expired", "invalidated", "moved"].into_iter().zip(counts) {
        *run.seen.entry(case.into()).or_default() += count as usize;
    }
}

/// Calls `run` with the usual seeds, or with those that the environment asks for. Returns how often
/// each case came up, unless it was asked for one seed.
fn for_each_seed(
    count: u64,
    run: impl Fn(u64, &mut BTreeMap<String, usize>),
) -> Option<BTreeMap<String, usize>> {
    let number = |name: &str| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let mut seen = BTreeMap::new();
    if let Some(seed) = number("SEED") {
        run(seed, &mut seen);
        return None;
    }
    (0..count).for_each(|seed| run(seed, &mut seen));
    let end = Instant::now() + Duration::from_secs(number("MODEL_SECONDS").unwrap_or(0));
    while Instant::now() < end {
        run(rand::random(), &mut seen);
    }
    println!("{seen:#?}");
    Some(seen)
}

fn check(policy: Policy) {
    let Some(seen) = for_each_seed(6, |seed, seen| run(seed, policy, seen)) else { return };
    let cases = "evicted, expired, invalidated, moved, Stored, Overtaken, Suspended, AlreadyExpired, Absent, \
        Conflict, refused between slices, stored in slices, shared though not stored, too late to \
        share, waited twice, dismissed, bystander, no bystander";
    assert!(seen["evicted"] > 500, "the arena was hardly ever full");
    for case in cases.split(", ") {
        assert!(seen.get(case).is_some_and(|&count| count > 0), "{case} never came up");
    }
}

#[test]
fn the_engine_behaves_as_a_map_in_exact_lru_order() {
    check(Policy::Lru);
}

#[test]
fn under_the_adaptive_policy_the_engine_is_a_map_that_evicts_no_more_than_it_must() {
    check(Policy::Adaptive);
}
