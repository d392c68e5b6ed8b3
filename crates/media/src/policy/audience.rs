//! Tracks the position of each viewer in each title.
//!
//! A viewer is a *run* of reads, each of which starts about where the previous one ended, on any
//! connection. So a seek ends one viewer and starts another, and nothing identifies a person.

use super::{Map, Seconds, Title, TitleId, TitleRange, retention::Retention};

/// A read continues a run if it starts within this much playing time of where the run ended.
const MAX_JUMP: Seconds = 2.0;
/// A viewer who is silent for this long plus twice its usual gap between reads is taken to have
/// paused or left.
const MIN_SILENCE: Seconds = 1.0;
/// The usual gap between reads to assume for a new viewer. It is about the length of an HLS
/// segment.
const FIRST_GAP: Seconds = 5.0;
/// Each read sets the usual gap to this share of its old value, or to the latest gap if that is
/// longer.
const GAP_DECAY: f64 = 0.9;
/// After this silence a run is forgotten, and its viewer counts as having left.
const RUN_TIMEOUT: Seconds = 120.0;
/// Arrival rates are averaged over about this much time.
const RATE_WINDOW: Seconds = 1800.0;
const REVIEW_INTERVAL: Seconds = 30.0;
const MAX_RUNS_PER_TITLE: usize = 4096;
const MAX_RUNS: usize = 200_000;
const MAX_TITLES: usize = 100_000;

#[derive(Clone, Copy)]
pub struct Run {
    /// The position at which the run's next read will start, as a share of the title.
    pub next: f64,
    /// The position at which the run started, as a share of the title.
    first: f64,
    began: Seconds,
    last_read_at: Seconds,
    /// The usual time between two reads.
    gap: Seconds,
    /// Seconds of video read per second. It is above 1 for a download, or for a player that is
    /// filling its buffer.
    pub pace: f64,
}

impl Run {
    fn is_playing(&self, now: Seconds) -> bool {
        now - self.last_read_at <= MIN_SILENCE + 2.0 * self.gap
    }
}

/// The viewers of one title.
pub struct TitleAudience {
    pub title: Title,
    /// The runs, sorted by position.
    pub runs: Vec<Run>,
    /// The number of viewers who have started the title, with exponential decay.
    arrivals: f64,
    /// The number of viewers who have started the title since the last [`Audience::take_counts`].
    count: u32,
}

impl TitleAudience {
    /// The viewers who are playing and have not yet read up to the position `share`, the nearest
    /// first.
    pub fn behind(&self, share: f64, now: Seconds) -> impl Iterator<Item = &Run> {
        let count = self.runs.partition_point(|run| run.next < share);
        self.runs[..count].iter().rev().filter(move |run| run.is_playing(now))
    }

    /// Removes and returns the run that a read at `from` continues. That is the nearest run, or
    /// among equally near ones the run that read most recently.
    fn take_run(&mut self, from: f64) -> Option<Run> {
        let max_jump = MAX_JUMP / self.title.seconds;
        let first = self.runs.partition_point(|run| run.next < from - max_jump);
        let candidates = self.runs[first..].iter().take_while(|run| run.next <= from + max_jump);
        let distance = |run: &Run| (run.next - from).abs();
        let nearer = |a: &Run, b: &Run| distance(a).total_cmp(&distance(b));
        let (index, _) = candidates.enumerate().min_by(|(_, a), (_, b)| {
            nearer(a, b).then(b.last_read_at.total_cmp(&a.last_read_at))
        })?;
        Some(self.runs.remove(first + index))
    }
}

pub struct Audience {
    pub retention: Retention,
    by_title: Map<TitleId, TitleAudience>,
    runs: usize,
    began: Seconds,
    reviewed: Seconds,
}

impl Audience {
    pub fn new(now: Seconds) -> Self {
        Self {
            retention: Retention::new(),
            by_title: Map::default(),
            runs: 0,
            began: now,
            reviewed: now,
        }
    }

    pub fn title_audience(&self, title: TitleId) -> Option<&TitleAudience> {
        self.by_title.get(&title)
    }

    pub fn title_audiences(&self) -> impl Iterator<Item = &TitleAudience> {
        self.by_title.values()
    }

    /// The title's new viewers per second.
    pub fn arrival_rate(&self, viewers: &TitleAudience, now: Seconds) -> f64 {
        viewers.arrivals / (now - self.began).clamp(1.0, RATE_WINDOW)
    }

    /// Returns the titles that viewers have started since the last call, each with its number of
    /// starts.
    pub fn take_counts(&mut self) -> Vec<(u32, TitleId)> {
        let counts =
            self.by_title.iter_mut().map(|(&id, viewers)| (std::mem::take(&mut viewers.count), id));
        counts.filter(|&(count, _)| count > 0).collect()
    }

    pub fn record_read(&mut self, title: Title, TitleRange { from, to }: TitleRange, now: Seconds) {
        if self.by_title.len() >= MAX_TITLES && !self.by_title.contains_key(&title.id) {
            return;
        }
        let empty = || TitleAudience { title, runs: Vec::new(), arrivals: 0.0, count: 0 };
        let viewers = self.by_title.entry(title.id).or_insert_with(empty);
        viewers.title = title;
        let continued = if from == 0.0 { None } else { viewers.take_run(from) };
        viewers.arrivals += f64::from(from == 0.0);
        viewers.count = viewers.count.saturating_add((from == 0.0).into());
        let run = match continued {
            Some(run) => Run {
                next: to,
                last_read_at: now,
                gap: (now - run.last_read_at).max(run.gap * GAP_DECAY),
                // The pace is at least 1, because a pause says nothing about the pace after it.
                pace: (((from - run.first) * title.seconds + 1.0) / (now - run.began + 1.0))
                    .max(1.0),
                ..run
            },
            None if self.runs >= MAX_RUNS || viewers.runs.len() >= MAX_RUNS_PER_TITLE => {
                return;
            }
            None => {
                self.runs += 1;
                Run {
                    next: to,
                    first: from,
                    began: now,
                    last_read_at: now,
                    gap: FIRST_GAP,
                    pace: 1.0,
                }
            }
        };
        viewers.runs.insert(viewers.runs.partition_point(|other| other.next < to), run);
        self.retention.record_watched(from * title.seconds, to * title.seconds);
    }

    /// Forgets the viewers who have left and decays the arrival rates, at most once per
    /// `REVIEW_INTERVAL`.
    pub fn review(&mut self, now: Seconds) {
        let elapsed = now - self.reviewed;
        if elapsed < REVIEW_INTERVAL {
            return;
        }
        let decay = (-elapsed / RATE_WINDOW).exp();
        self.by_title.retain(|_, viewers| {
            for run in viewers.runs.extract_if(.., |run| now - run.last_read_at > RUN_TIMEOUT) {
                self.runs -= 1;
                if (1.0 - run.next) * viewers.title.seconds > MAX_JUMP {
                    self.retention.record_departure(run.next * viewers.title.seconds);
                }
            }
            viewers.arrivals *= decay;
            !viewers.runs.is_empty() || viewers.arrivals > 0.1
        });
        self.retention.review(elapsed);
        self.reviewed = now;
    }
}
