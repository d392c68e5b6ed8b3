//! Who is where in each title.
//!
//! A viewer is a run of reads, each of which starts about where the last one ended, on whatever
//! connection. So a seek ends one viewer and starts another, and nothing identifies a person.

use super::{Map, Seconds, Stretch, Title, TitleId, retention::Reach};

/// A read continues a run that ended this near to its start, in play.
const NEAR: Seconds = 2.0;
/// A viewer who is silent for this long, and for twice its usual gap, is taken to have paused or left.
const LEAST_SILENCE: Seconds = 1.0;
/// The usual gap until one has been seen: a segment of HLS.
const FIRST_GAP: Seconds = 5.0;
/// The share of the usual gap that one read with no gap leaves.
const GAP_KEPT: f64 = 0.9;
/// After this silence a run is forgotten, and its viewer counts as having left.
const FORGOTTEN: Seconds = 120.0;
/// Arrival rates follow about this much of the past.
const RATE_WINDOW: Seconds = 1800.0;
const REVIEW: Seconds = 30.0;
const MAX_RUNS_IN_A_TITLE: usize = 4096;
const MAX_RUNS: usize = 200_000;
const MAX_TITLES: usize = 100_000;

#[derive(Clone, Copy)]
pub struct Run {
    /// The share of the title at which its next read will start.
    pub next: f64,
    first: f64,
    began: Seconds,
    heard: Seconds,
    gap: Seconds,
    /// Seconds of play for each second. A download, or a player that fills its buffer, is above 1.
    pub pace: f64,
}

impl Run {
    fn is_playing(&self, now: Seconds) -> bool {
        now - self.heard <= LEAST_SILENCE + 2.0 * self.gap
    }
}

pub struct Crowd {
    pub title: Title,
    /// In the order of their positions.
    pub runs: Vec<Run>,
    /// Each fades with its age.
    arrivals: f64,
    /// Since [`Audience::take_counts`].
    count: u32,
}

impl Crowd {
    /// Those who have yet to read up to this share and are playing, the nearest first.
    pub fn behind(&self, share: f64, now: Seconds) -> impl Iterator<Item = &Run> {
        let count = self.runs.partition_point(|it| it.next < share);
        self.runs[..count].iter().rev().filter(move |it| it.is_playing(now))
    }

    /// Takes out the run that a read from here continues: the nearest, and of equals the longest silent.
    fn take_run(&mut self, from: f64) -> Option<Run> {
        let near = NEAR / self.title.seconds;
        let first = self.runs.partition_point(|it| it.next < from - near);
        let candidates = self.runs[first..].iter().take_while(|it| it.next <= from + near);
        let distance = |run: &Run| (run.next - from).abs();
        let nearer = |a: &Run, b: &Run| distance(a).total_cmp(&distance(b));
        let (index, _) = candidates
            .enumerate()
            .min_by(|(_, a), (_, b)| nearer(a, b).then(b.heard.total_cmp(&a.heard)))?;
        Some(self.runs.remove(first + index))
    }
}

pub struct Audience {
    pub reach: Reach,
    crowds: Map<TitleId, Crowd>,
    runs: usize,
    began: Seconds,
    reviewed: Seconds,
}

impl Audience {
    pub fn new(now: Seconds) -> Self {
        Self { reach: Reach::new(), crowds: Map::default(), runs: 0, began: now, reviewed: now }
    }

    pub fn crowd(&self, title: TitleId) -> Option<&Crowd> {
        self.crowds.get(&title)
    }

    pub fn crowds(&self) -> impl Iterator<Item = &Crowd> {
        self.crowds.values()
    }

    /// New viewers in a second.
    pub fn arrival_rate(&self, crowd: &Crowd, now: Seconds) -> f64 {
        crowd.arrivals / (now - self.began).clamp(1.0, RATE_WINDOW)
    }

    /// The titles that viewers have started since the last call, with their numbers.
    pub fn take_counts(&mut self) -> Vec<(u32, TitleId)> {
        let counts = self.crowds.iter_mut().map(|(&id, it)| (std::mem::take(&mut it.count), id));
        counts.filter(|&(count, _)| count > 0).collect()
    }

    pub fn watch(&mut self, title: Title, Stretch { from, to }: Stretch, now: Seconds) {
        if self.crowds.len() >= MAX_TITLES && !self.crowds.contains_key(&title.id) {
            return;
        }
        let empty = || Crowd { title, runs: Vec::new(), arrivals: 0.0, count: 0 };
        let crowd = self.crowds.entry(title.id).or_insert_with(empty);
        crowd.title = title;
        let known = if from == 0.0 { None } else { crowd.take_run(from) };
        crowd.arrivals += f64::from(from == 0.0);
        crowd.count = crowd.count.saturating_add((from == 0.0).into());
        let run = match known {
            Some(run) => Run {
                next: to,
                heard: now,
                gap: (now - run.heard).max(run.gap * GAP_KEPT),
                // A pause says nothing of the pace after it, so that is never below 1.
                pace: (((from - run.first) * title.seconds + 1.0) / (now - run.began + 1.0))
                    .max(1.0),
                ..run
            },
            None if self.runs >= MAX_RUNS || crowd.runs.len() >= MAX_RUNS_IN_A_TITLE => return,
            None => {
                self.runs += 1;
                Run { next: to, first: from, began: now, heard: now, gap: FIRST_GAP, pace: 1.0 }
            }
        };
        crowd.runs.insert(crowd.runs.partition_point(|it| it.next < to), run);
        self.reach.note_watched(from * title.seconds, to * title.seconds);
    }

    /// Forgets those who have left, if that is due.
    pub fn review(&mut self, now: Seconds) {
        let passed = now - self.reviewed;
        if passed < REVIEW {
            return;
        }
        let kept = (-passed / RATE_WINDOW).exp();
        self.crowds.retain(|_, crowd| {
            for run in crowd.runs.extract_if(.., |it| now - it.heard > FORGOTTEN) {
                self.runs -= 1;
                if (1.0 - run.next) * crowd.title.seconds > NEAR {
                    self.reach.note_leaving(run.next * crowd.title.seconds);
                }
            }
            crowd.arrivals *= kept;
            !crowd.runs.is_empty() || crowd.arrivals > 0.1
        });
        self.reach.review(passed);
        self.reviewed = now;
    }
}
