//! Tests of the engine, on a segment in ordinary memory and with a clock that the test advances.
//!
//! | module | what it tests |
//! |---|---|
//! | `validity` | no read returns a stale value, or another key's |
//! | `rows` | a change drops the entries of its rows, and bystanders stay |
//! | `options` | conditional puts, and which changes overtake a put |
//! | `leases` | leases and waiters |
//! | `memory` | making room, sweeping and compaction |
//! | `eviction` | the adaptive policy |
//! | `sizing` | the miss-ratio curve |
//! | `tables` | which table is charged for a dropped entry or a refused put |
//! | `revalidation` | which entries hit again after a change, and what imports count |
//! | `previous` | the previous value, and the renewal of leases |
//! | `saved` | what a restart restores |
//! | `database` | a database and its feed, for the last three and for the model |
//! | `model` | random calls, compared with a reference implementation |

mod database;
mod eviction;
mod leases;
mod memory;
mod model;
mod options;
mod previous;
mod revalidation;
mod rows;
mod saved;
mod sizing;
mod tables;
mod validity;

use std::{cell::Cell, ops::Range, rc::Rc, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{Function, HintWriter, InstanceId, Read, Stripe};

use super::*;

const UNIX_MS_AT_START: u64 = 1_700_000_000_000;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct TestClock {
    now: Rc<Cell<Moment>>,
    wall_jump_ms: Rc<Cell<u64>>,
}

impl Clock for TestClock {
    fn now(&self) -> Moment {
        self.now.get()
    }

    fn unix_ms(&self) -> u64 {
        UNIX_MS_AT_START + self.now().0 / 1_000_000 + self.wall_jump_ms.get()
    }
}

fn key(params: &(impl AsRef<[u8]> + ?Sized)) -> KeyRef<'_> {
    KeyRef { function: Function { page_id: 1, func_id: 2 }, params: params.as_ref() }
}

/// Rows of the table `programme`, in a range of minutes since 1970.
fn rows(column: &str, values: &[&str], minutes: Range<i64>) -> Rows {
    Rows {
        table: "programme".into(),
        column: column.into(),
        values: values.iter().map(ToString::to_string).collect(),
        window: Window::spanning(minutes.start * 60_000, minutes.end * 60_000 - 1),
    }
}

/// With an author, returns the options that `epg-cache-cache` uses for callers who do not handle
/// tickets themselves. With none, returns the default options in this mode.
fn options_of(author: Option<Owner>, mode: Mode) -> PutOptions {
    PutOptions {
        mode,
        author,
        group: author.map(|_| WriterGroup(std::num::NonZeroU64::MIN)),
        drops_old_value_if_overtaken: author.is_some() && matches!(mode, Mode::Set | Mode::Replace),
        ..PutOptions::default()
    }
}

struct Fixture {
    engine: Engine<TestClock>,
    clock: TestClock,
    hints: HintWriter,
    stripe: Stripe,
    /// Whether [`Self::read_through`] uses direct reads.
    reads_directly: bool,
    /// The lifetime of the entries that [`Self::read_through`] puts.
    lifetime: Option<Lifetime>,
}

impl Fixture {
    fn new(memory_bytes: usize) -> Self {
        Self::with_policy(memory_bytes, Policy::Lru)
    }

    fn with_policy(memory_bytes: usize, policy: Policy) -> Self {
        let plan = MemoryPlan::new(memory_bytes, policy).unwrap();
        Self::start(plan, InstanceId(0x1234_5678_9abc_def0_0fed_cba9_8765_4321))
    }

    fn with_instance(memory_bytes: usize, instance: InstanceId) -> Self {
        Self::start(MemoryPlan::new(memory_bytes, Policy::Lru).unwrap(), instance)
    }

    fn start(plan: MemoryPlan, instance: InstanceId) -> Self {
        let clock = TestClock::default();
        let (collector, hints) = HintCollector::on_heap();
        let writer = Writer::on_heap(plan.geometry, instance);
        let engine = Engine::new(plan, writer, collector, clock.clone());
        Self {
            engine,
            clock,
            stripe: hints.take_stripe(),
            hints,
            reads_directly: false,
            lifetime: None,
        }
    }

    fn put(&mut self, key: KeyRef<'_>, value: impl Into<Bytes>) -> Outcome {
        self.engine.put(Put::plain(key, &value.into())).unwrap()
    }

    fn sliced_put(&mut self, put: Put<'_>) -> Outcome {
        let mut sliced_put = self.engine.begin_sliced_put(put).unwrap();
        std::iter::repeat_with(|| self.engine.advance_put(&mut sliced_put))
            .flatten()
            .next()
            .unwrap()
    }

    fn cas_id(&self, key: KeyRef<'_>) -> CasId {
        match self.engine.presence(key) {
            Presence::Live(cas_id) => cas_id,
            other => panic!("{other:?}"),
        }
    }

    fn get(&mut self, key: KeyRef<'_>) -> Option<Bytes> {
        match self.engine.get(&Get {
            key,
            lease_request: None,
            waits: false,
            max_bytes: usize::MAX,
        }) {
            Lookup::Answered(Answer::Hit(value)) => Some(value),
            Lookup::Answered(Answer::Miss(_, Lease::NotAsked)) => None,
            other => panic!("{other:?}"),
        }
    }

    fn read_directly(&self, key: KeyRef<'_>, value: &mut Vec<u8>) -> Read {
        self.engine.segment().read(key, &self.clock, usize::MAX, value)
    }

    /// Reads as a client on the same host does.
    fn get_directly(&mut self, key: KeyRef<'_>) -> Option<Bytes> {
        let mut value = Vec::new();
        match self.read_directly(key, &mut value) {
            Read::PerhapsInvalidated => return self.get(key),
            Read::Hit(hint) => self.hints.hit(self.stripe, key.function, hint),
            Read::Miss => {
                self.hints.miss(self.stripe, key.function);
                return None;
            }
            other => panic!("{other:?}"),
        }
        Some(value.into())
    }

    fn get_both_ways(&mut self, key: KeyRef<'_>) -> Option<Bytes> {
        let direct = self.get_directly(key);
        assert_eq!(self.get(key), direct);
        direct
    }

    /// Reads as a backend does: on a miss, it spends `load_time` loading the value and then puts
    /// it. Returns whether the read hit.
    fn read_through(
        &mut self,
        func_id: u32,
        number: u32,
        bytes: usize,
        load_time: Duration,
    ) -> bool {
        let (function, params) = (Function { page_id: 1, func_id }, number.to_le_bytes());
        let key = KeyRef { function, params: &params };
        let found = if self.reads_directly { self.get_directly(key) } else { self.get(key) };
        if found.is_none() {
            let (ticket, value) = (Some(self.engine.new_ticket()), vec![0; bytes].into());
            self.wait(load_time);
            let put = Put { ticket, lifetime: self.lifetime, ..Put::plain(key, &value) };
            assert_eq!(self.engine.put(put), Ok(Outcome::Stored));
        }
        found.is_some()
    }

    /// Lets time pass with the daemon alive, but idle.
    fn wait(&mut self, span: Duration) {
        self.clock.now.set(self.clock.now().after(span));
        self.engine.renew_liveness();
    }

    fn maintain_for_a_second(&mut self) {
        for _ in 0..10 {
            self.wait(SECOND / 10);
            while self.engine.maintain() {}
        }
    }
}
