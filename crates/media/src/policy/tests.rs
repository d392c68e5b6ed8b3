//! Tests of the policies, on titles of 1,000 chunks that each have one byte and play for one
//! second.

use super::{audience::Audience, *};

const POLICIES: [EvictionPolicy; 3] =
    [EvictionPolicy::Lru, EvictionPolicy::Ahic { hot_titles: 1 }, EvictionPolicy::NextUse];

fn title(id: u64) -> Title {
    Title { id: TitleId(id), seconds: 1000.0, bytes: 1000.0 }
}

fn title_range(chunk: u32) -> TitleRange {
    TitleRange { from: f64::from(chunk) / 1000.0, to: f64::from(chunk + 1) / 1000.0 }
}

/// A title, and the chunk that is read in each second, if any.
type Viewer<'a> = (u64, &'a dyn Fn(u32) -> Option<u32>);

/// Returns each viewer's hits.
fn play(policy: EvictionPolicy, capacity: u64, seconds: u32, viewers: &[Viewer<'_>]) -> Vec<u32> {
    let (mut memory, mut hits) = (MemoryTier::new(policy, capacity, 0.0), vec![0; viewers.len()]);
    for second in 0..seconds {
        let now = second.into();
        while memory.maintain(now) {}
        for (&(id, chunk_at), hits) in viewers.iter().zip(&mut hits) {
            let Some(chunk) = chunk_at(second).filter(|&chunk| chunk < 1000) else { continue };
            memory.record_read(title(id), title_range(chunk), now);
            if memory.get((id, chunk), now).is_some() {
                *hits += 1;
            } else {
                memory.offer((id, chunk), ((), 1), (TitleId(id), title_range(chunk)), now);
            }
            assert!(memory.used_bytes() <= capacity);
        }
    }
    hits
}

#[test]
fn the_shortest_interval_is_kept_whatever_else_streams_by() {
    let after = |delay| move |second: u32| second.checked_sub(delay);
    let viewers: [Viewer<'_>; _] =
        [(1, &after(0)), (1, &after(40)), (2, &after(0)), (2, &after(300)), (3, &after(0))];
    let followers = POLICIES.map(|policy| play(policy, 50, 1000, &viewers)[1]);
    assert!(matches!(followers, [0, 900..=960, 900..=960]), "{followers:?}");
}

#[test]
fn a_viewer_who_pauses_or_seeks_reserves_no_memory_and_is_tracked_again() {
    let pausing = |second: u32| match second {
        10..100 => Some(second - 10),
        600.. => Some(second - 15),
        _ => None,
    };
    let viewers: [Viewer<'_>; _] =
        [(1, &Some), (1, &pausing), (2, &Some), (2, &|second: u32| second.checked_sub(45))];
    for policy in &POLICIES[1..] {
        let hits = play(*policy, 50, 1000, &viewers);
        assert!(hits[1] > 450 && hits[3] > 400, "{policy:?}: {hits:?}");
    }
}

#[test]
fn the_opening_of_a_hot_title_is_kept_for_viewers_who_leave_early() {
    let zapping = |second: u32| Some(second % 100).filter(|&chunk| chunk < 20);
    let viewers: [Viewer<'_>; _] = [(1, &zapping), (2, &|second| Some(1 + second % 999))];
    let hits = POLICIES.map(|policy| play(policy, 30, 2000, &viewers)[0]);
    assert!(matches!(hits, [0, 300..=380, 340..=380]), "{hits:?}");
}

#[test]
fn how_far_viewers_get_is_measured() {
    let mut audience = Audience::new(0.0);
    for id in 0..2000 {
        let last = if id % 4 == 0 { 1000 } else { 100 + id as u32 % 100 };
        (0..last)
            .for_each(|chunk| audience.record_read(title(id), title_range(chunk), chunk.into()));
    }
    audience.review(2000.0);
    let shares = [90.0, 250.0, 990.0].map(|position| audience.retention.share(position));
    assert!(matches!(shares, [0.98..=1.0, 0.22..=0.28, 0.22..=0.28]), "{shares:?}");
}

struct Disk {
    viewings: Viewings,
    pfp_cache: PfpCache,
}

impl Disk {
    /// Creates a disk with space for two titles.
    fn new() -> Self {
        Self { viewings: Viewings::default(), pfp_cache: PfpCache::new(20) }
    }

    fn view(&mut self, id: u64, times: u32) -> Vec<u64> {
        for _ in 0..times {
            self.viewings.count(TitleId(id));
            self.pfp_cache.offer(TitleId(id), 10, &self.viewings);
        }
        self.held()
    }

    fn end_period(&mut self) -> Vec<u64> {
        self.viewings.end_period();
        self.pfp_cache.swap((1..9).map(|id| (TitleId(id), 10)), &self.viewings);
        self.held()
    }

    fn held(&self) -> Vec<u64> {
        (1..9).filter(|&id| self.pfp_cache.holds(TitleId(id))).collect()
    }
}

#[test]
fn a_rising_title_displaces_a_falling_one_before_a_less_viewed_one_that_is_rising() {
    let mut disk = Disk::new();
    assert_eq!([disk.view(1, 6), disk.view(2, 1), disk.view(3, 1)], [&[1][..], &[1, 2], &[1, 2]]);
    disk.viewings.end_period();
    disk.pfp_cache.swap(std::iter::empty(), &disk.viewings);
    disk.view(2, 4);
    assert_eq!([disk.view(4, 6), disk.view(4, 1)], [[1, 2], [2, 4]]);
}

#[test]
fn at_a_periods_end_the_forecast_decides_and_old_popularity_is_ignored() {
    let mut disk = Disk::new();
    disk.view(1, 100);
    disk.view(2, 100);
    assert_eq!(disk.end_period(), [1, 2]);
    disk.view(1, 40);
    disk.view(2, 90);
    assert_eq!([disk.view(3, 5), disk.end_period()], [[1, 2], [2, 3]]);
    disk.end_period();
    disk.end_period();
    assert_eq!(disk.view(4, 1), [3, 4]);
}

#[test]
fn a_title_that_cannot_fit_displaces_nothing() {
    let mut disk = Disk::new();
    disk.view(1, 1);
    (0..9).for_each(|_| disk.viewings.count(TitleId(2)));
    assert_eq!(disk.pfp_cache.offer(TitleId(2), 21, &disk.viewings), []);
    assert_eq!(disk.pfp_cache.offer(TitleId(1), 21, &disk.viewings), [TitleId(1)]);
}
