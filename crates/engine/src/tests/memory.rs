//! Tests that the arena stays nearly full of valid entries, whatever the sizes of the values.

use epg_cache_arena::Read;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const MEMORY_BYTES: usize = 16 << 20;

impl Fixture {
    fn put_numbered(&mut self, number: usize, bytes: usize) {
        let (params, value) = (number.to_le_bytes(), Bytes::from(vec![number as u8; bytes]));
        let put = Put::plain(key(&params), &value);
        assert_eq!(self.engine.put(put), Ok(Outcome::Stored));
    }

    /// Fills the arena with equal entries, and then shuffles their order of use.
    fn scattered(bytes: usize) -> (Self, usize) {
        let (mut fixture, mut count) = (Self::new(MEMORY_BYTES), 0);
        while fixture.engine.store.memory().free_bytes as usize > 2 * bytes {
            fixture.put_numbered(count, bytes);
            count += 1;
        }
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2 * count {
            assert!(fixture.get(key(&random.random_range(0..count).to_le_bytes())).is_some());
        }
        (fixture, count)
    }

    /// Every entry must still hold the bytes that `put_numbered` gave it.
    fn check_values(&mut self) {
        let all: Vec<_> = self.engine.validate().iter().map(|entry| entry.params()).collect();
        for params in all {
            let value = self.get_directly(key(&params)).unwrap();
            assert!(value == vec![params[0]; value.len()]);
        }
    }
}

#[test]
fn large_values_take_over_an_arena_of_small_ones() {
    let (mut fixture, count) = Fixture::scattered(200);
    fixture.put_numbered(count, 500_000);
    let Stats { total, memory, .. } = fixture.engine.stats();
    assert!(total.evicted * 264 < 500_000 + memory.capacity_bytes / 64, "{total:?}");

    (1..40).for_each(|number| fixture.put_numbered(count + number, 500_000));
    let large =
        fixture.engine.validate().iter().filter(|entry| entry.value_bytes() == 500_000).count();
    assert!(large * 500_000 > MEMORY_BYTES * 9 / 10, "{large}");
    fixture.check_values();
}

#[test]
fn a_value_of_half_the_memory_fits_and_costs_only_its_own_size() {
    let (mut fixture, count) = Fixture::scattered(3000);
    for number in 0..3 {
        fixture.put_numbered(count + number, MEMORY_BYTES / 2);
        assert!((fixture.engine.stats().memory.free_bytes as usize) < MEMORY_BYTES / 32);
        (0..3000).for_each(|small| fixture.put_numbered(small, 3000));
    }
    fixture.check_values();
}

#[test]
fn mixed_sizes_keep_the_arena_full_at_a_small_cost_in_moves() {
    let (mut fixture, mut random) = (Fixture::new(MEMORY_BYTES), StdRng::seed_from_u64(2));
    let (mut number, mut put_bytes) = (0, 0);
    while put_bytes < 4 * MEMORY_BYTES {
        let bytes = (100.0 * 5000f64.powf(random.random::<f64>().powi(3))) as usize;
        fixture.put_numbered(number, bytes);
        (number, put_bytes) = (number + 1, put_bytes + bytes);
        fixture.get(key(&random.random_range(0..number).to_le_bytes()));
        if put_bytes > MEMORY_BYTES {
            let total = fixture.engine.stats().total;
            assert!(total.payload_bytes as usize > MEMORY_BYTES * 88 / 100, "{total:?}");
            assert!(total.entries > 400, "{total:?}");
        }
    }
    let moved_bytes = fixture.engine.stats().memory.moved_bytes as usize;
    assert!(moved_bytes < 4 * put_bytes, "{moved_bytes} moved for {put_bytes} put");
    fixture.check_values();
}

#[test]
fn an_equal_entry_costs_exactly_one_victim_and_a_replacement_none() {
    let (mut fixture, count) = Fixture::scattered(3000);
    (0..5).for_each(|number| fixture.put_numbered(count + number, 3000));
    let before = fixture.engine.stats().total.evicted;
    (5..105).for_each(|number| fixture.put_numbered(count + number, 3000));
    (5..105).for_each(|number| fixture.put_numbered(count + number, 3000));
    let stats = fixture.engine.stats();
    assert_eq!((stats.total.evicted - before, stats.memory.moved_bytes), (100, 0));
}

#[test]
fn small_puts_go_on_between_the_slices_of_a_sliced_put() {
    let (mut fixture, count) = Fixture::scattered(3000);
    let (params, value) = (usize::MAX.to_le_bytes(), Bytes::from(vec![255; MEMORY_BYTES / 2]));
    let mut sliced_put = fixture.engine.begin_sliced_put(Put::plain(key(&params), &value)).unwrap();
    let (mut number, mut random) = (count, StdRng::seed_from_u64(3));
    let outcome = loop {
        if let Some(outcome) = fixture.engine.advance_put(&mut sliced_put) {
            break outcome;
        }
        fixture.put_numbered(number, random.random_range(0..20_000));
        fixture.engine.maintain();
        number += 1;
    };
    assert_eq!(outcome, Outcome::Stored);
    assert!(number - count > value.len() / SLICE_BYTES);
    assert!(fixture.get(key(&params)).unwrap() == value);
    fixture.check_values();
}

#[test]
fn a_small_put_never_does_more_than_a_few_slices_of_work_at_once() {
    let mut unfinished = 0;
    for old_bytes in [200, 3000, 30_000, 2 << 20] {
        let (mut fixture, count) = Fixture::scattered(old_bytes);
        for number in count..count + 60 {
            let (params, value) =
                (number.to_le_bytes(), Bytes::from(vec![number as u8; SLICE_BYTES]));
            let mut moved = fixture.engine.store.memory().moved_bytes;
            let mut check_work = |fixture: &Fixture| {
                let before =
                    std::mem::replace(&mut moved, fixture.engine.store.memory().moved_bytes);
                assert!(moved - before <= 4 * SLICE_BYTES as u64, "{} bytes", moved - before);
            };
            if let PutProgress::Unfinished(mut sliced_put) =
                fixture.engine.start_put(Put::plain(key(&params), &value)).unwrap()
            {
                unfinished += 1;
                check_work(&fixture);
                while fixture.engine.advance_put(&mut sliced_put).is_none() {
                    check_work(&fixture);
                }
            }
            check_work(&fixture);
            assert_eq!(fixture.get(key(&params)), Some(value));
        }
        fixture.check_values();
    }
    assert!(unfinished > 0);
}

#[test]
fn within_a_second_stale_entries_are_freed_and_their_holes_merged() {
    let mut fixture = Fixture::new(MEMORY_BYTES);
    let (tags, value) = (["old".to_owned()], Bytes::from(vec![0; 1000]));
    for number in 0..9000usize {
        let params = number.to_le_bytes();
        let put = Put::plain(key(&params), &value);
        match number % 3 {
            0 => fixture.put_numbered(number, 1000),
            1 => assert_eq!(fixture.engine.put(Put { tags: &tags, ..put }), Ok(Outcome::Stored)),
            _ => assert_eq!(
                fixture.engine.put(Put { lifetime: Some(Lifetime::For(SECOND / 2)), ..put }),
                Ok(Outcome::Stored)
            ),
        }
    }
    fixture.engine.invalidate(&[Scope::Tag("old")]);
    fixture.maintain_for_a_second();
    let Stats { total, memory, .. } = fixture.engine.stats();
    assert_eq!((total.entries, total.invalidated, total.expired), (3000, 3000, 3000));
    assert_eq!((memory.free_blocks, memory.largest_free_block_bytes), (1, memory.free_bytes));
    fixture.check_values();

    fixture.maintain_for_a_second();
    assert_eq!(fixture.engine.stats().memory, memory);
}

#[test]
fn a_sweep_visits_only_the_regions_that_have_stale_entries() {
    let (mut fixture, count) = Fixture::scattered(200);
    let (names, value) = (["few".to_owned()], Bytes::from_static(b"rows"));
    let (page, function) =
        (Function { page_id: 7, func_id: 0 }, Function { page_id: 1, func_id: 7 });
    let put = |function| Put::plain(KeyRef { function, params: b"a" }, &value);
    for (put, scope) in [
        (put(page), Scope::Page(7)),
        (put(function), Scope::Function(function)),
        (Put { tags: &names, ..put(page) }, Scope::Tag("few")),
    ] {
        assert_eq!(fixture.engine.put(put), Ok(Outcome::Stored));
        let before = fixture.engine.stats().total.invalidated;
        fixture.engine.invalidate(&[scope]);
        fixture.wait(SECOND / 2);
        let slices = (1..).find(|_| !fixture.engine.store.advance_sweep()).unwrap();
        assert!(slices <= 2, "{slices} slices for {scope:?}");
        assert_eq!(fixture.engine.stats().total.invalidated, before + 1);
    }
    assert!(fixture.engine.stats().total.entries as usize > count * 9 / 10);
    for scope in [Scope::Database, Scope::Everything, Scope::Table("few")] {
        (0..1000).for_each(|number| fixture.put_numbered(number, 10));
        fixture.engine.invalidate(&[scope]);
        fixture.maintain_for_a_second();
        assert_eq!(fixture.engine.stats().total.entries, 0, "{scope:?}");
    }
}

#[test]
fn an_invalidation_in_the_middle_of_a_sweep_is_not_forgotten() {
    let mut fixture = Fixture::new(MEMORY_BYTES);
    let (tags, value) = ([["even".to_owned()], ["odd".to_owned()]], Bytes::from_static(b"rows"));
    for number in 0..5000usize {
        let params = number.to_le_bytes();
        fixture
            .engine
            .put(Put { tags: &tags[number % 2], ..Put::plain(key(&params), &value) })
            .unwrap();
    }
    fixture.engine.invalidate(&[Scope::Tag("even")]);
    (0..50).for_each(|_| assert!(fixture.engine.maintain()));
    fixture.engine.invalidate(&[Scope::Tag("odd")]);
    fixture.maintain_for_a_second();
    assert_eq!(fixture.engine.stats().total.entries, 0);
}

#[test]
fn entries_that_are_never_read_again_are_evicted_without_a_move() {
    let (mut fixture, mut random) = (Fixture::new(MEMORY_BYTES), StdRng::seed_from_u64(4));
    (0..50_000).for_each(|number| fixture.put_numbered(number, random.random_range(100..2000)));
    let Stats { total, memory, .. } = fixture.engine.stats();
    assert!(total.evicted > 30_000 && memory.free_bytes < memory.capacity_bytes / 512);
    assert_eq!(memory.moved_bytes, 0);
}

#[test]
fn a_hit_that_is_served_without_the_engine_counts_and_orders_as_a_lookup_does() {
    let [(mut looked_up, count), (mut served, _)] = [(); 2].map(|()| Fixture::scattered(30_000));
    let hints = served.engine.open_served_hints();
    let stripe = hints.take_stripe();
    for fixture in [&mut looked_up, &mut served] {
        assert!(fixture.get_directly(key(&7usize.to_le_bytes())).is_some());
    }
    for params in (0..40).map(|number| (number * 7 % count).to_le_bytes()) {
        let (key, mut value) = (key(&params), Vec::new());
        let read =
            served.engine.segment().read(key, served.engine.store.clock(), 30_000, &mut value);
        let Read::Hit(hint) = read else { panic!("{read:?}") };
        hints.hit(stripe, key.function, hint);
        assert!(Some(value.into()) == looked_up.get(key));
    }
    let order = |fixture: &mut Fixture| {
        fixture.engine.apply_hints();
        Vec::from_iter(fixture.engine.validate().iter().map(|entry| entry.params()))
    };
    assert_eq!(order(&mut served), order(&mut looked_up));
    assert_eq!(served.engine.stats(), looked_up.engine.stats());
}
