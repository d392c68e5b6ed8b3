//! The curve foretells what engines of other sizes then really do with the same calls.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const MEMORY_BYTES: usize = 8 << 20;
const KEYS: u32 = 40_000;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trouble {
    None,
    Flushes,
    KeyDrops,
    Writes,
    Lifetimes,
}

fn run(memory_bytes: usize, policy: Policy, trouble: Trouble) -> Stats {
    let (mut rig, mut random) = (Rig::with_policy(memory_bytes, policy), StdRng::seed_from_u64(1));
    rig.reads_directly = policy == Policy::Adaptive;
    rig.lifetime = (trouble == Trouble::Lifetimes).then_some(Lifetime::For(5 * SECOND));
    let mut any_number = || (f64::from(KEYS) * random.random::<f64>().powi(3)) as u32;
    let bytes = |number: u32| 200 << (number % 4);
    for turn in 0..60_000 {
        let number = any_number();
        rig.read_through(2, number, bytes(number), Duration::ZERO);
        let other = any_number();
        match trouble {
            Trouble::Flushes if turn % 10_000 == 0 => rig.engine.invalidate(&[Scope::Page(1)]),
            Trouble::KeyDrops => rig.engine.invalidate(&[Scope::Key(key(&other.to_le_bytes()))]),
            Trouble::Writes if turn % 8 == 0 => {
                rig.put(key(&(other % 100).to_le_bytes()), vec![0; bytes(other % 100)]);
            }
            _ => {}
        }
        if turn % 200 == 0 {
            rig.wait(SECOND / 10);
            while rig.engine.maintain() {}
        }
    }
    rig.engine.stats()
}

fn check(policy: Policy, trouble: Trouble) {
    let curve = run(MEMORY_BYTES, policy, trouble).curve;
    assert_eq!((curve.policy, curve.reads), (policy, 60_000));
    for (point, bytes) in [(curve.points[0], MEMORY_BYTES / 4), (curve.points[8], MEMORY_BYTES * 4)]
    {
        let real = run(bytes, policy, trouble).total.misses as f64 / 60_000.0;
        assert_eq!(point.memory_bytes, bytes as u64);
        assert!((point.miss_ratio - real).abs() < 0.02, "{point:?} against {real}");
    }
}

#[test]
fn the_curve_follows_the_running_policy() {
    check(Policy::Lru, Trouble::None);
    check(Policy::Adaptive, Trouble::None);
}

#[test]
fn no_size_saves_the_misses_of_invalidations() {
    check(Policy::Lru, Trouble::Flushes);
    check(Policy::Lru, Trouble::KeyDrops);
}

#[test]
fn no_size_saves_the_misses_of_expiry() {
    check(Policy::Lru, Trouble::Lifetimes);
}

#[test]
fn a_write_is_not_taken_for_a_read() {
    check(Policy::Lru, Trouble::Writes);
}

#[test]
fn there_is_no_curve_before_there_is_traffic_and_old_traffic_fades() {
    let mut rig = Rig::new(MEMORY_BYTES);
    let read = |rig: &mut Rig, count: u32| {
        (0..count).for_each(|it| _ = rig.read_through(2, it % 100, 100, Duration::ZERO));
        rig.engine.stats().curve
    };
    assert_eq!(read(&mut rig, 9_999).points, []);
    assert!(read(&mut rig, 1).points.iter().map(|it| it.miss_ratio).eq([0.01; 9]));
    rig.wait(12 * 3600 * SECOND);
    rig.maintain_for_a_second();
    assert_eq!(read(&mut rig, 0).reads, 5000);
    assert!(read(&mut rig, 5000).points.iter().map(|it| it.miss_ratio).eq([0.005; 9]));
}

#[test]
fn a_function_is_rarely_hit_only_if_its_entries_die_and_are_not_just_evicted() {
    let mut rig = Rig::new(1 << 20);
    for number in 0..5000 {
        for func_id in [1, 2, 2, 3] {
            rig.read_through(func_id, number, 1000, Duration::ZERO);
        }
        if number % 50 == 0 {
            let unstable = [1, 2].map(|func_id| Scope::Function(Function { page_id: 1, func_id }));
            rig.engine.invalidate(&unstable);
        }
    }
    let functions = rig.engine.stats().functions;
    assert!(functions.iter().map(|(_, usage)| usage.is_rarely_hit()).eq([true, false, false]));
}

#[test]
fn hits_whose_hints_were_lost_still_count_against_a_smaller_size() {
    let (mut rig, mut random) = (Rig::new(MEMORY_BYTES), StdRng::seed_from_u64(1));
    (0..7000).for_each(|number| _ = rig.read_through(2, number, 1000, Duration::ZERO));
    rig.reads_directly = true;
    for _ in 0..10 {
        (0..20_000)
            .for_each(|_| _ = rig.read_through(2, random.random_range(0..7000), 1000, SECOND));
        rig.engine.maintain();
    }
    // A quarter of the memory holds 27% of the keys.
    let Point { miss_ratio, .. } = rig.engine.stats().curve.points[0];
    assert!((0.7..0.78).contains(&miss_ratio), "{miss_ratio}");
}
