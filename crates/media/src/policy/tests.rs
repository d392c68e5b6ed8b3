//! The rules, on titles of 1,000 chunks of a second and a byte each.

use super::{audience::Audience, *};

const RULES: [Rule; 3] = [Rule::Lru, Rule::Ahic { hot_titles: 1 }, Rule::NextUse];

fn title(id: u64) -> Title {
    Title { id: TitleId(id), seconds: 1000.0, bytes: 1000.0 }
}

fn stretch(chunk: u32) -> Stretch {
    Stretch { from: f64::from(chunk) / 1000.0, to: f64::from(chunk + 1) / 1000.0 }
}

/// A title, and the chunk that is read in each second, if any.
type Viewer<'a> = (u64, &'a dyn Fn(u32) -> Option<u32>);

/// Returns each viewer's hits.
fn play(rule: Rule, capacity: u64, seconds: u32, viewers: &[Viewer<'_>]) -> Vec<u32> {
    let (mut memory, mut hits) = (Memory::new(rule, capacity, 0.0), vec![0; viewers.len()]);
    for second in 0..seconds {
        let now = second.into();
        while memory.maintain(now) {}
        for (&(id, chunk_at), hits) in viewers.iter().zip(&mut hits) {
            let Some(chunk) = chunk_at(second).filter(|&it| it < 1000) else { continue };
            memory.watch(title(id), stretch(chunk), now);
            if memory.get((id, chunk), now).is_some() {
                *hits += 1;
            } else {
                memory.offer((id, chunk), ((), 1), (TitleId(id), stretch(chunk)), now);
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
    let followers = RULES.map(|rule| play(rule, 50, 1000, &viewers)[1]);
    assert!(matches!(followers, [0, 900..=960, 900..=960]), "{followers:?}");
}

#[test]
fn a_viewer_who_pauses_or_seeks_holds_no_memory_back_and_is_followed_again() {
    let pausing = |second: u32| match second {
        10..100 => Some(second - 10),
        600.. => Some(second - 15),
        _ => None,
    };
    let viewers: [Viewer<'_>; _] =
        [(1, &Some), (1, &pausing), (2, &Some), (2, &|second: u32| second.checked_sub(45))];
    for rule in &RULES[1..] {
        let hits = play(*rule, 50, 1000, &viewers);
        assert!(hits[1] > 450 && hits[3] > 400, "{rule:?}: {hits:?}");
    }
}

#[test]
fn the_opening_of_a_hot_title_is_kept_for_viewers_who_leave_early() {
    let zapping = |second: u32| Some(second % 100).filter(|&it| it < 20);
    let viewers: [Viewer<'_>; _] = [(1, &zapping), (2, &|it| Some(1 + it % 999))];
    let hits = RULES.map(|rule| play(rule, 30, 2000, &viewers)[0]);
    assert!(matches!(hits, [0, 300..=380, 340..=380]), "{hits:?}");
}

#[test]
fn how_far_viewers_get_is_measured() {
    let mut audience = Audience::new(0.0);
    for id in 0..2000 {
        let last = if id % 4 == 0 { 1000 } else { 100 + id as u32 % 100 };
        (0..last).for_each(|chunk| audience.watch(title(id), stretch(chunk), chunk.into()));
    }
    audience.review(2000.0);
    let shares = [90.0, 250.0, 990.0].map(|it| audience.reach.share(it));
    assert!(matches!(shares, [0.98..=1.0, 0.22..=0.28, 0.22..=0.28]), "{shares:?}");
}

struct Disk {
    viewings: Viewings,
    shelf: Shelf,
}

impl Disk {
    /// With room for two titles.
    fn new() -> Self {
        Self { viewings: Viewings::default(), shelf: Shelf::new(20) }
    }

    fn view(&mut self, id: u64, times: u32) -> Vec<u64> {
        for _ in 0..times {
            self.viewings.count(TitleId(id));
            self.shelf.offer(TitleId(id), 10, &self.viewings);
        }
        self.held()
    }

    fn end_period(&mut self) -> Vec<u64> {
        self.viewings.end_period();
        self.shelf.swap((1..9).map(|id| (TitleId(id), 10)), &self.viewings);
        self.held()
    }

    fn held(&self) -> Vec<u64> {
        (1..9).filter(|&id| self.shelf.holds(TitleId(id))).collect()
    }
}

#[test]
fn a_rising_title_displaces_a_falling_one_before_a_lesser_one_that_is_rising() {
    let mut disk = Disk::new();
    assert_eq!([disk.view(1, 6), disk.view(2, 1), disk.view(3, 1)], [&[1][..], &[1, 2], &[1, 2]]);
    disk.viewings.end_period();
    disk.shelf.swap(std::iter::empty(), &disk.viewings);
    disk.view(2, 4);
    assert_eq!([disk.view(4, 6), disk.view(4, 1)], [[1, 2], [2, 4]]);
}

#[test]
fn at_a_periods_end_the_forecast_decides_and_old_fame_counts_for_nothing() {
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
    assert_eq!(disk.shelf.offer(TitleId(2), 21, &disk.viewings), []);
    assert_eq!(disk.shelf.offer(TitleId(1), 21, &disk.viewings), [TitleId(1)]);
}
