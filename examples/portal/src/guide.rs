//! A guide as it is stored. Times are Unix seconds.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

pub struct Channel {
    pub id: String,
    pub name: String,
    /// The offset from UTC in which its first programme is given, in seconds.
    pub utc_offset: Option<i64>,
}

pub struct Programme {
    /// An index into the guide's channels.
    pub channel: usize,
    pub start: i64,
    pub stop: i64,
    pub title: String,
    pub description: String,
}

#[derive(Default)]
pub struct Guide {
    pub channels: Vec<Channel>,
    pub programmes: Vec<Programme>,
    pub report: Report,
}

/// What was skipped or repaired: for each kind, how often, and the first case.
#[derive(Default)]
pub struct Report(BTreeMap<&'static str, (usize, String)>);

impl Report {
    pub fn note(&mut self, kind: &'static str, case: impl FnOnce() -> String) {
        self.0.entry(kind).or_insert_with(|| (0, case())).0 += 1;
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(kind, (count, case))| writeln!(f, "  {kind}: {count} (first: {case})"))
    }
}

impl Guide {
    /// Twenty channels, from yesterday to next week.
    pub fn made_up() -> Self {
        const THEMES: [&str; 5] = ["News", "Sport", "Films", "Kids", "Nature"];
        const SUBJECTS: [&str; 7] =
            ["Harbour", "Mountain", "City", "River", "Island", "Garden", "Railway"];
        const FORMATS: [&str; 6] = ["Report", "Stories", "Live", "Quiz", "Diaries", "Tonight"];
        const MINUTES: [i64; 7] = [30, 60, 45, 30, 90, 15, 60];
        let today = Timestamp::now().as_second() / DAY * DAY;
        let mut guide = Self::default();
        for channel in 0..20 {
            let name = format!("{} {}", THEMES[channel % THEMES.len()], channel / THEMES.len() + 1);
            let mut start = today - DAY;
            for turn in channel * 3.. {
                let stop = start + 60 * MINUTES[turn % MINUTES.len()];
                let title = format!("{} {}", SUBJECTS[(turn + channel) % 7], FORMATS[turn % 6]);
                let description = format!("A made-up programme on {name}.");
                guide.programmes.push(Programme { channel, start, stop, title, description });
                start = stop;
                if start >= today + 7 * DAY {
                    break;
                }
            }
            guide.channels.push(Channel {
                id: format!("made-up-{channel}"),
                name,
                utc_offset: None,
            });
        }
        guide
    }
}
