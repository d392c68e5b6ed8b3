//! Tests that the miss-ratio curve predicts what engines of other sizes really do with the same
//! calls.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const MEMORY_BYTES: usize = 8 << 20;
const KEYS: u32 = 40_000;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Disturbance {
    None,
    Flushes,
    KeyDeletes,
    Writes,
    Lifetimes,
}

fn run(memory_bytes: usize, policy: Policy, disturbance: Disturbance) -> Stats {
    let (mut fixture, mut random) =
        (Fixture::with_policy(memory_bytes, policy), StdRng::seed_from_u64(1));
    fixture.reads_directly = policy == Policy::Adaptive;
    fixture.lifetime = (disturbance == Disturbance::Lifetimes).then_some(Lifetime::For(5 * SECOND));
    let mut any_number = || (f64::from(KEYS) * random.random::<f64>().powi(3)) as u32;
    let bytes = |number: u32| 200 << (number % 4);
    for step in 0..60_000 {
        let number = any_number();
        fixture.read_through(2, number, bytes(number), Duration::ZERO);
        let other = any_number();
        match disturbance {
            Disturbance::Flushes if step % 10_000 == 0 => {
                fixture.engine.invalidate(&[Scope::Page(1)])
            }
            Disturbance::KeyDeletes => {
                fixture.engine.invalidate(&[Scope::Key(key(&other.to_le_bytes()))])
            }
            Disturbance::Writes if step % 8 == 0 => {
                fixture.put(key(&(other % 100).to_le_bytes()), vec![0; bytes(other % 100)]);
            }
            _ => {}
        }
        if step % 200 == 0 {
            fixture.wait(SECOND / 10);
            while fixture.engine.maintain() {}
        }
    }
    fixture.engine.stats()
}

fn check(policy: Policy, disturbance: Disturbance) {
    let curve = run(MEMORY_BYTES, policy, disturbance).curve;
    assert_eq!((curve.policy, curve.reads), (policy, 60_000));
    for (point, bytes) in [(curve.points[0], MEMORY_BYTES / 4), (curve.points[8], MEMORY_BYTES * 4)]
    {
        let real = run(bytes, policy, disturbance).total.misses as f64 / 60_000.0;
        assert_eq!(point.memory_bytes, bytes as u64);
        assert!((point.miss_ratio - real).abs() < 0.02, "{point:?} against {real}");
    }
}

#[test]
fn the_curve_follows_the_running_policy() {
    check(Policy::Lru, Disturbance::None);
    check(Policy::Adaptive, Disturbance::None);
}

#[test]
fn no_size_saves_the_misses_of_invalidations() {
    check(Policy::Lru, Disturbance::Flushes);
    check(Policy::Lru, Disturbance::KeyDeletes);
}

#[test]
fn no_size_saves_the_misses_of_expiry() {
    check(Policy::Lru, Disturbance::Lifetimes);
}

#[test]
fn a_write_is_not_taken_for_a_read() {
    check(Policy::Lru, Disturbance::Writes);
}

#[test]
fn there_is_no_curve_before_there_is_traffic_and_old_traffic_fades() {
    let mut fixture = Fixture::new(MEMORY_BYTES);
    let read = |fixture: &mut Fixture, count: u32| {
        (0..count)
            .for_each(|number| _ = fixture.read_through(2, number % 100, 100, Duration::ZERO));
        fixture.engine.stats().curve
    };
    assert_eq!(read(&mut fixture, 9_999).points, []);
    assert!(read(&mut fixture, 1).points.iter().map(|point| point.miss_ratio).eq([0.01; 9]));
    fixture.wait(12 * 3600 * SECOND);
    fixture.maintain_for_a_second();
    assert_eq!(read(&mut fixture, 0).reads, 5000);
    assert!(read(&mut fixture, 5000).points.iter().map(|point| point.miss_ratio).eq([0.005; 9]));
}

#[test]
fn a_function_is_rarely_hit_only_if_its_entries_go_stale_and_are_not_just_evicted() {
    let mut fixture = Fixture::new(1 << 20);
    for number in 0..5000 {
        for func_id in [1, 2, 2, 3] {
            fixture.read_through(func_id, number, 1000, Duration::ZERO);
        }
        if number % 50 == 0 {
            let unstable = [1, 2].map(|func_id| Scope::Function(Function { page_id: 1, func_id }));
            fixture.engine.invalidate(&unstable);
        }
    }
    let functions = fixture.engine.stats().functions;
    assert!(functions.iter().map(|(_, usage)| usage.is_rarely_hit()).eq([true, false, false]));
}

#[test]
fn hits_whose_hints_were_lost_still_count_against_a_smaller_size() {
    let (mut fixture, mut random) = (Fixture::new(MEMORY_BYTES), StdRng::seed_from_u64(1));
    (0..7000).for_each(|number| _ = fixture.read_through(2, number, 1000, Duration::ZERO));
    fixture.reads_directly = true;
    for _ in 0..10 {
        (0..20_000)
            .for_each(|_| _ = fixture.read_through(2, random.random_range(0..7000), 1000, SECOND));
        fixture.engine.maintain();
    }
    // A quarter of the memory holds 27% of the keys.
    let CurvePoint { miss_ratio, .. } = fixture.engine.stats().curve.points[0];
    assert!((0.7..0.78).contains(&miss_ratio), "{miss_ratio}");
}
