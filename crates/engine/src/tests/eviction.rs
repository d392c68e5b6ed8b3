//! Tests which entries the adaptive policy keeps. Each case also runs under LRU, for comparison.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const MEMORY_BYTES: usize = 1 << 20;
const VALUE_BYTES: usize = 1000;
/// About as many entries as fit in the memory.
const CAPACITY_ENTRIES: u32 = 900;
const MS: Duration = Duration::from_millis(1);

/// Runs a case under LRU, and under the adaptive policy.
fn under_both_policies<T>(case: impl Fn(&mut Fixture) -> T) -> [T; 2] {
    [Policy::Lru, Policy::Adaptive].map(|policy| {
        let mut fixture = Fixture::with_policy(MEMORY_BYTES, policy);
        let result = case(&mut fixture);
        fixture.engine.validate();
        result
    })
}

impl Fixture {
    fn read_typical(&mut self, func_id: u32, number: u32) -> bool {
        self.read_through(func_id, number, VALUE_BYTES, MS)
    }

    fn scan(&mut self, numbers: std::ops::Range<u32>) {
        numbers.for_each(|number| _ = self.read_typical(9, number));
    }

    fn entries_of(&mut self, func_id: u32) -> usize {
        self.engine.validate().iter().filter(|entry| entry.function().func_id == func_id).count()
    }

    /// Reads a hundred keys again and again, among others that are read once.
    fn make_popular(&mut self) {
        for round in 0..8 {
            (0..100).for_each(|number| _ = self.read_typical(1, number));
            self.scan(round * 100..(round + 1) * 100);
        }
    }
}

#[test]
fn a_scan_does_not_push_out_what_is_popular_on_either_read_path() {
    for reads_directly in [false, true] {
        let kept = under_both_policies(|fixture| {
            fixture.reads_directly = reads_directly;
            fixture.make_popular();
            fixture.scan(1000..1000 + 3 * CAPACITY_ENTRIES);
            fixture.entries_of(1)
        });
        assert_eq!(kept, [0, 100]);
    }
}

#[test]
fn popularity_outlives_a_flush() {
    let kept = under_both_policies(|fixture| {
        fixture.make_popular();
        fixture.engine.invalidate(&[Scope::Everything]);
        fixture.maintain_for_a_second();
        assert!(
            (0..100)
                .all(|number| !fixture.read_typical(1, number) && !fixture.read_typical(2, number))
        );
        (0..3 * CAPACITY_ENTRIES).for_each(|number| _ = fixture.read_typical(3, number));
        [fixture.entries_of(1), fixture.entries_of(2)]
    });
    assert_eq!(kept, [[0, 0], [100, 0]]);
}

#[test]
fn what_is_costly_or_small_outlasts_what_is_cheap_and_large() {
    let kept = under_both_policies(|fixture| {
        for number in 0..100 {
            fixture.read_through(1, number, VALUE_BYTES, 50 * MS);
            fixture.read_through(2, number, VALUE_BYTES / 100, MS);
            fixture.read_typical(3, number);
        }
        fixture.scan(0..3 * CAPACITY_ENTRIES);
        [1, 2, 3].map(|func_id| fixture.entries_of(func_id))
    });
    assert_eq!(kept, [[0, 0, 0], [100, 100, 0]]);
}

#[test]
fn a_function_whose_entries_go_stale_unread_gets_less_room_until_they_are_read_again() {
    let kept = under_both_policies(|fixture| {
        (0..300).for_each(|number| _ = fixture.read_typical(1, number));
        fixture.engine.invalidate(&[Scope::Function(Function { page_id: 1, func_id: 1 })]);
        fixture.maintain_for_a_second();
        let percent_of_other_function = |fixture: &mut Fixture, from: u32| {
            for number in from..from + 2 * CAPACITY_ENTRIES {
                fixture.read_typical(1, number);
                fixture.read_typical(2, number);
            }
            100 * fixture.entries_of(1) / fixture.entries_of(2)
        };
        let before = percent_of_other_function(fixture, 1000);
        (5000..5300).for_each(|number| {
            assert!(!fixture.read_typical(1, number) && fixture.read_typical(1, number))
        });
        [before, percent_of_other_function(fixture, 6000)]
    });
    assert!(matches!(kept, [[98..=102, 98..=102], [0..=10, 95..=105]]), "{kept:?}");
}

#[test]
fn when_demand_shifts_the_adaptive_policy_misses_about_as_often_as_lru() {
    let [lru, adaptive] = under_both_policies(|fixture| {
        let mut random = StdRng::seed_from_u64(1);
        let window = |step: u32| step / 10..step / 10 + CAPACITY_ENTRIES * 8 / 10;
        let hits =
            (0..400_000).map(|step| fixture.read_typical(1, random.random_range(window(step))));
        hits.skip(200_000).filter(|hit| !hit).count() as f64 / 200_000.0
    });
    assert!(adaptive < lru + 0.02, "{adaptive} against {lru}");
}

#[test]
fn small_and_costly_values_that_nobody_reads_are_evicted_eventually() {
    let kept = under_both_policies(|fixture| {
        (0..4 * CAPACITY_ENTRIES)
            .for_each(|number| _ = fixture.read_through(1, number, 200, 2 * MS));
        (0..4000).for_each(|number| _ = fixture.read_through(2, number, 10_000, MS));
        [fixture.entries_of(1), fixture.entries_of(2)]
    });
    assert!(matches!(kept, [[0, 90..110], [0, 90..110]]), "{kept:?}");
}

#[test]
fn an_append_in_slices_does_not_evict_the_value_that_it_extends() {
    let outcomes = under_both_policies(|fixture| {
        let (old, new) = (Bytes::from(vec![1; 290_000]), Bytes::from(vec![1; 300_000]));
        (0..600).for_each(|number| _ = fixture.read_through(1, number, VALUE_BYTES, 50 * MS));
        assert_eq!(fixture.put(key("log"), old), Outcome::Stored);
        let mode = Mode::UpdateValue(fixture.cas_id(key("log")));
        fixture.sliced_put(Put {
            options: PutOptions { mode, ..PutOptions::default() },
            ..Put::plain(key("log"), &new)
        })
    });
    assert_eq!(outcomes, [Outcome::Stored; 2]);
}

#[test]
fn the_policys_state_comes_out_of_the_memory() {
    let [lru, adaptive] = under_both_policies(|fixture| {
        (
            fixture.engine.segment().geometry().bytes(),
            fixture.engine.stats().memory.capacity_bytes as usize,
        )
    });
    assert_eq!(lru, (MEMORY_BYTES, MEMORY_BYTES));
    assert!(adaptive.0 < MEMORY_BYTES * 99 / 100 && adaptive.1 == MEMORY_BYTES, "{adaptive:?}");
}

#[test]
fn neither_writes_nor_an_imports_old_ticket_make_an_entry_look_valuable() {
    let kept = under_both_policies(|fixture| {
        let (ticket, value) =
            (Some(fixture.engine.new_ticket()), Bytes::from(vec![0; VALUE_BYTES]));
        for number in (0..100u32).cycle().take(800) {
            fixture.wait(MS);
            fixture
                .engine
                .put(Put { ticket, ..Put::plain(key(&number.to_le_bytes()), &value) })
                .unwrap();
            // Read the entry, or the policy would learn that this function's entries are never hit.
            assert!(fixture.get(key(&number.to_le_bytes())).is_some());
        }
        fixture.scan(0..3 * CAPACITY_ENTRIES);
        fixture.entries_of(2)
    });
    assert_eq!(kept, [0, 0]);
}

#[test]
fn the_keys_of_hundreds_of_busy_readers_outlast_those_that_nobody_read() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let mut fixture = Fixture::with_policy(4 << 20, policy);
        let put = |fixture: &mut Fixture, number: u32| {
            fixture.put(key(&number.to_le_bytes()), vec![0; 1000])
        };
        (0..3000).for_each(|number| _ = put(&mut fixture, number));
        let read = |fixture: &mut Fixture, number: u32| {
            fixture.get_directly(key(&number.to_le_bytes())).is_some()
        };
        for reader in 0..300 {
            fixture.stripe = fixture.hints.take_stripe();
            assert!((0..1000).all(|_| read(&mut fixture, reader)));
        }
        (3000..5000).for_each(|number| _ = put(&mut fixture, number));
        assert!(fixture.engine.stats().total.evicted > 1000);
        assert!((0..300).all(|reader| read(&mut fixture, reader)), "{policy:?}");
    }
}
