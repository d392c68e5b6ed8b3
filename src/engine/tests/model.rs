//! Random calls against a plain list in exact LRU order, which under the adaptive policy gives
//! only the values. Set `SEED` to replay one run.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::engine::clearing::SLACK_DIVISOR;

const MEMORY_BYTES: usize = 256 << 10;
const LARGEST_VALUE: usize = 20_000;
const NAMES: [&str; 4] = ["channel", "programme", "频道", "genre"];

#[derive(Clone)]
struct Item {
    key: KeyRef<'static>,
    value: Bytes,
    tables: Vec<String>,
    tags: Vec<String>,
    ends: Moment,
    ignores_database: bool,
}

impl Item {
    fn is_covered_by(&self, scope: &Scope<'_>) -> bool {
        match *scope {
            Scope::Everything => true,
            Scope::Database => !self.ignores_database,
            Scope::Page(id) => self.key.function.page_id == id,
            Scope::Function(function) => self.key.function == function,
            Scope::Table(name) => {
                !self.ignores_database
                    && (self.tables.is_empty() || self.tables.iter().any(|it| it == name))
            }
            Scope::Tag(name) => self.tags.iter().any(|it| it == name),
            Scope::Key(key) => self.key == key,
        }
    }
}

struct Run {
    rig: Rig,
    policy: Policy,
    random: StdRng,
    keys: Vec<KeyRef<'static>>,
    /// The most recently used first.
    items: Vec<Item>,
    invalidations: Vec<Scope<'static>>,
    /// Each with the number of invalidations before it.
    tickets: Vec<(Ticket, usize)>,
    hits: u64,
    misses: u64,
}

impl Run {
    fn new(seed: u64, policy: Policy) -> Self {
        let rig = Rig::with_policy(MEMORY_BYTES, policy);
        let mut slots = std::collections::HashSet::new();
        let keys = (0..400u32)
            .map(|number| KeyRef {
                function: Function { page_id: number % 7, func_id: number % 3 },
                params: "p".repeat(number as usize / 21).leak().as_bytes(),
            })
            // Keys that share a stamp refuse each other's late puts, which the model does not do.
            .filter(|&key| {
                let digest = rig.engine.scopes.digest(key);
                slots.insert(drops::slot(digest))
            })
            .collect();
        let (random, tickets) = (StdRng::seed_from_u64(seed), vec![(rig.engine.new_ticket(), 0)]);
        Self {
            rig,
            policy,
            random,
            keys,
            items: vec![],
            invalidations: vec![],
            tickets,
            hits: 0,
            misses: 0,
        }
    }

    fn any_key(&mut self) -> KeyRef<'static> {
        *self.keys.choose(&mut self.random).unwrap()
    }

    fn some_names(&mut self) -> Vec<String> {
        NAMES.iter().filter(|_| self.random.random_bool(0.2)).map(|it| it.to_string()).collect()
    }

    fn step(&mut self) {
        match self.random.random_range(0..1000) {
            0..500 => self.put(),
            500..900 => self.get(),
            900..910 => self.invalidate(),
            910..940 => self.tickets.push((self.rig.engine.new_ticket(), self.invalidations.len())),
            940..970 => _ = self.rig.engine.maintain(),
            _ => self.rig.wait(Duration::from_millis(self.random.random_range(0..300))),
        }
        self.items.retain(|item| item.ends > self.rig.clock.now());
        let live = self.live_keys();
        self.adopt_order(&live);
        assert!(live == self.items.iter().map(|it| it.key).collect::<Vec<_>>());
    }

    /// Only LRU's order is foretold. An item that is not live goes to the end.
    fn adopt_order(&mut self, live: &[KeyRef<'_>]) {
        if self.policy != Policy::Lru {
            let place = |item: &Item| live.iter().position(|&it| it == item.key);
            self.items.sort_by_cached_key(|item| place(item).unwrap_or(usize::MAX));
        }
    }

    /// The engine's live entries in its order, once it has heard of the direct hits.
    fn live_keys(&mut self) -> Vec<KeyRef<'static>> {
        let engine = &mut self.rig.engine;
        engine.follow_hints();
        let live =
            engine.validate().into_iter().filter(|it| engine.store.cause_of_death(it).is_none());
        let letters = self.keys.last().unwrap().params;
        live.map(|it| KeyRef { function: it.function(), params: &letters[..it.params().len()] })
            .collect()
    }

    fn get(&mut self) {
        // Several in a row, so that direct and served hits must be put in order.
        for _ in 0..self.random.random_range(1..4) {
            let key = self.any_key();
            let found =
                if self.random.random() { self.rig.get(key) } else { self.rig.get_directly(key) };
            let position = self.items.iter().position(|item| item.key == key);
            assert!(found.as_ref() == position.map(|index| &self.items[index].value));
            match position {
                Some(index) => self.items[..=index].rotate_right(1),
                None => self.misses += 1,
            }
            self.hits += u64::from(position.is_some());
        }
    }

    fn put(&mut self) {
        let most = *[0, 30, 300, 300, 3000, 3000, LARGEST_VALUE].choose(&mut self.random).unwrap();
        let mut value = vec![0; self.random.random_range(0..=most)];
        self.random.fill(&mut value[..]);
        let span = self.random.random_bool(0.2).then(|| SECOND * self.random.random_range(1..4));
        let item = Item {
            key: self.any_key(),
            value: value.into(),
            tables: self.some_names(),
            tags: self.some_names(),
            ends: span.map_or(Moment::NEVER, |span| self.rig.clock.now().after(span)),
            ignores_database: self.random.random_bool(0.1),
        };
        let recent = &self.tickets[self.tickets.len().saturating_sub(4)..];
        let ticket = recent.choose(&mut self.random).copied().filter(|_| self.random.random());
        let put = Put {
            ticket: ticket.map(|(ticket, _)| ticket),
            tables: &item.tables,
            tags: &item.tags,
            lifetime: span.map(Lifetime::For),
            ignores_database: item.ignores_database,
            ..Put::plain(item.key, &item.value)
        };
        let in_slices = self.random.random_bool(0.1);
        let outcome =
            if in_slices { self.rig.upload(put) } else { self.rig.engine.put(put).unwrap() };

        let since = ticket.map_or(self.invalidations.len(), |(_, before)| before);
        if self.invalidations[since..].iter().any(|scope| item.is_covered_by(scope)) {
            return assert_eq!(outcome, Outcome::Overtaken);
        }
        assert_eq!(outcome, Outcome::Stored);
        self.items.retain(|old| old.key != item.key);
        self.items.insert(0, item);
        // How many victims it takes is the engine's choice. Which ones is not, nor is waste.
        let (live, newest) = (self.live_keys(), self.items[0].key);
        assert!(live.contains(&newest));
        self.adopt_order(&live);
        let kept = live.len();
        if kept < self.items.len() {
            let free_bytes = self.rig.engine.store.memory().free_bytes as usize;
            assert!(free_bytes < MEMORY_BYTES / SLACK_DIVISOR as usize + 2 * LARGEST_VALUE);
            self.items.truncate(kept);
        }
    }

    fn invalidate(&mut self) {
        let (key, name) = (self.any_key(), *NAMES.choose(&mut self.random).unwrap());
        let scope = match self.random.random_range(0..20) {
            0 => Scope::Everything,
            1 => Scope::Database,
            2..4 => Scope::Table(name),
            4..7 => Scope::Page(key.function.page_id),
            7..11 => Scope::Function(key.function),
            11..14 => Scope::Tag(name),
            _ => Scope::Key(key),
        };
        self.rig.engine.invalidate(&[scope]);
        self.invalidations.push(scope);
        self.items.retain(|item| !item.is_covered_by(&scope));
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

fn check(policy: Policy) {
    let seeds = std::env::var("SEED").map_or(0..6, |it| it.parse().map(|it| it..it + 1).unwrap());
    for seed in seeds {
        println!("SEED={seed}");
        let mut run = Run::new(seed, policy);
        (0..4000).for_each(|_| run.step());

        run.rig.maintain_for_a_second();
        run.items.retain(|item| item.ends > run.rig.clock.now());
        let Stats { total, memory, .. } = run.rig.engine.stats();
        assert_eq!((total.hits, total.misses), (run.hits, run.misses));
        assert!(total.entries >= run.items.len() as u64);
        let exercised = [total.evicted, total.expired, total.invalidated, total.overtaken_puts];
        assert!(exercised.iter().all(|&count| count > 0) && memory.moved_bytes > 0, "{total:?}");
    }
}
