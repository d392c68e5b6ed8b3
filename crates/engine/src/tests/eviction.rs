//! What the adaptive policy keeps. Each case also shows that LRU does not.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const MEMORY_BYTES: usize = 1 << 20;
const VALUE_BYTES: usize = 1000;
/// About as many as the memory holds.
const FULL: u32 = 900;
const MS: Duration = Duration::from_millis(1);

/// Runs a case under LRU, and under the adaptive policy.
fn under_both<T>(case: impl Fn(&mut Rig) -> T) -> [T; 2] {
    [Policy::Lru, Policy::Adaptive].map(|policy| {
        let mut rig = Rig::with_policy(MEMORY_BYTES, policy);
        let result = case(&mut rig);
        rig.engine.validate();
        result
    })
}

impl Rig {
    fn read_plainly(&mut self, func_id: u32, number: u32) -> bool {
        self.read_through(func_id, number, VALUE_BYTES, MS)
    }

    fn scan(&mut self, numbers: std::ops::Range<u32>) {
        numbers.for_each(|number| _ = self.read_plainly(9, number));
    }

    fn entries_of(&mut self, func_id: u32) -> usize {
        self.engine.validate().iter().filter(|it| it.function().func_id == func_id).count()
    }

    /// Reads a hundred keys again and again, among others that are read once.
    fn make_popular(&mut self) {
        for round in 0..8 {
            (0..100).for_each(|number| _ = self.read_plainly(1, number));
            self.scan(round * 100..(round + 1) * 100);
        }
    }
}

#[test]
fn a_scan_does_not_push_out_what_is_popular_on_either_read_path() {
    for reads_directly in [false, true] {
        let kept = under_both(|rig| {
            rig.reads_directly = reads_directly;
            rig.make_popular();
            rig.scan(1000..1000 + 3 * FULL);
            rig.entries_of(1)
        });
        assert_eq!(kept, [0, 100]);
    }
}

#[test]
fn popularity_outlives_a_flush() {
    let kept = under_both(|rig| {
        rig.make_popular();
        rig.engine.invalidate(&[Scope::Everything]);
        rig.maintain_for_a_second();
        assert!((0..100).all(|it| !rig.read_plainly(1, it) && !rig.read_plainly(2, it)));
        (0..3 * FULL).for_each(|number| _ = rig.read_plainly(3, number));
        [rig.entries_of(1), rig.entries_of(2)]
    });
    assert_eq!(kept, [[0, 0], [100, 0]]);
}

#[test]
fn what_is_costly_or_small_outlasts_what_is_cheap_and_large() {
    let kept = under_both(|rig| {
        for number in 0..100 {
            rig.read_through(1, number, VALUE_BYTES, 50 * MS);
            rig.read_through(2, number, VALUE_BYTES / 100, MS);
            rig.read_plainly(3, number);
        }
        rig.scan(0..3 * FULL);
        [1, 2, 3].map(|it| rig.entries_of(it))
    });
    assert_eq!(kept, [[0, 0, 0], [100, 100, 0]]);
}

#[test]
fn a_function_whose_entries_die_unread_gets_less_room_until_they_are_read_again() {
    let kept = under_both(|rig| {
        (0..300).for_each(|number| _ = rig.read_plainly(1, number));
        rig.engine.invalidate(&[Scope::Function(Function { page_id: 1, func_id: 1 })]);
        rig.maintain_for_a_second();
        let share_beside_another = |rig: &mut Rig, from: u32| {
            for number in from..from + 2 * FULL {
                rig.read_plainly(1, number);
                rig.read_plainly(2, number);
            }
            100 * rig.entries_of(1) / rig.entries_of(2)
        };
        let before = share_beside_another(rig, 1000);
        (5000..5300).for_each(|it| assert!(!rig.read_plainly(1, it) && rig.read_plainly(1, it)));
        [before, share_beside_another(rig, 6000)]
    });
    assert!(matches!(kept, [[98..=102, 98..=102], [0..=10, 95..=105]]), "{kept:?}");
}

#[test]
fn where_demand_moves_on_it_misses_about_as_often_as_lru() {
    let [lru, adaptive] = under_both(|rig| {
        let mut random = StdRng::seed_from_u64(1);
        let window = |turn: u32| turn / 10..turn / 10 + FULL * 8 / 10;
        let hits = (0..400_000).map(|turn| rig.read_plainly(1, random.random_range(window(turn))));
        hits.skip(200_000).filter(|hit| !hit).count() as f64 / 200_000.0
    });
    assert!(adaptive < lru + 0.02, "{adaptive} against {lru}");
}

#[test]
fn small_and_costly_values_that_nobody_reads_give_way_in_the_end() {
    let kept = under_both(|rig| {
        (0..4 * FULL).for_each(|number| _ = rig.read_through(1, number, 200, 2 * MS));
        (0..4000).for_each(|number| _ = rig.read_through(2, number, 10_000, MS));
        [rig.entries_of(1), rig.entries_of(2)]
    });
    assert!(matches!(kept, [[0, 90..110], [0, 90..110]]), "{kept:?}");
}

#[test]
fn an_append_in_slices_does_not_evict_the_value_that_it_extends() {
    let outcomes = under_both(|rig| {
        let (old, new) = (Bytes::from(vec![1; 290_000]), Bytes::from(vec![1; 300_000]));
        (0..600).for_each(|number| _ = rig.read_through(1, number, VALUE_BYTES, 50 * MS));
        assert_eq!(rig.put(key("log"), old), Outcome::Stored);
        let mode = Mode::Amend(rig.cas_id(key("log")));
        rig.upload(Put {
            options: PutOptions { mode, ..PutOptions::default() },
            ..Put::plain(key("log"), &new)
        })
    });
    assert_eq!(outcomes, [Outcome::Stored; 2]);
}

#[test]
fn the_policys_state_comes_out_of_the_memory() {
    let [lru, adaptive] = under_both(|rig| {
        (rig.engine.segment().geometry().bytes(), rig.engine.stats().memory.capacity_bytes as usize)
    });
    assert_eq!(lru, (MEMORY_BYTES, MEMORY_BYTES));
    assert!(adaptive.0 < MEMORY_BYTES * 99 / 100 && adaptive.1 == MEMORY_BYTES, "{adaptive:?}");
}

#[test]
fn neither_writes_nor_an_imports_old_ticket_make_an_entry_look_valuable() {
    let kept = under_both(|rig| {
        let (ticket, value) = (Some(rig.engine.new_ticket()), Bytes::from(vec![0; VALUE_BYTES]));
        for number in (0..100u32).cycle().take(800) {
            rig.wait(MS);
            rig.engine
                .put(Put { ticket, ..Put::plain(key(&number.to_le_bytes()), &value) })
                .unwrap();
            // Or the function's entries would be known to die unread.
            assert!(rig.get(key(&number.to_le_bytes())).is_some());
        }
        rig.scan(0..3 * FULL);
        rig.entries_of(2)
    });
    assert_eq!(kept, [0, 0]);
}

#[test]
fn the_keys_of_hundreds_of_busy_readers_outlast_those_that_nobody_read() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let mut rig = Rig::with_policy(4 << 20, policy);
        let put = |rig: &mut Rig, number: u32| rig.put(key(&number.to_le_bytes()), vec![0; 1000]);
        (0..3000).for_each(|number| _ = put(&mut rig, number));
        let read = |rig: &Rig, number: u32| rig.get_directly(key(&number.to_le_bytes())).is_some();
        for reader in 0..300 {
            rig.stripe = rig.hints.take_stripe();
            assert!((0..1000).all(|_| read(&rig, reader)));
        }
        (3000..5000).for_each(|number| _ = put(&mut rig, number));
        assert!(rig.engine.stats().total.evicted > 1000);
        assert!((0..300).all(|reader| read(&rig, reader)), "{policy:?}");
    }
}
