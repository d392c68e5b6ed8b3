//! A programme guide in the form in which the database stores it. Times are Unix seconds.

use jiff::{Timestamp, tz::TimeZone};

use crate::report::Report;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

/// An SQL expression that is true if the database holds any row that [`Guide::made_up`] would not
/// write. It looks at the rows themselves, so it is right even if another program wrote them.
pub const HAS_REAL_GUIDE: &str = "(
    EXISTS (SELECT 1 FROM channel WHERE id NOT LIKE 'made-up-%')
    OR EXISTS (SELECT 1 FROM programme WHERE description NOT LIKE 'A made-up programme on %'))";

/// The first half of that, which reads no programme.
pub const HAS_REAL_CHANNEL: &str = "EXISTS (SELECT 1 FROM channel WHERE id NOT LIKE 'made-up-%')";

pub struct Channel {
    pub id: String,
    pub name: String,
    /// The UTC offset with which the file gives the channel's first programme, in seconds.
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

pub struct Guide {
    pub channels: Vec<Channel>,
    pub programmes: Vec<Programme>,
    /// The time zone in which the web page shows the guide.
    pub zone: TimeZone,
    pub report: Report,
}

impl Guide {
    /// Generates a guide of twenty channels, which runs from yesterday to next week.
    pub fn made_up(zone: TimeZone) -> Self {
        const THEMES: [&str; 5] = ["News", "Sport", "Films", "Kids", "Nature"];
        const SUBJECTS: [&str; 7] =
            ["Harbour", "Mountain", "City", "River", "Island", "Garden", "Railway"];
        const FORMATS: [&str; 6] = ["Report", "Stories", "Live", "Quiz", "Diaries", "Tonight"];
        const MINUTES: [i64; 7] = [30, 60, 45, 30, 90, 15, 60];
        let today = Timestamp::now().as_second() / DAY * DAY;
        let mut guide =
            Self { channels: Vec::new(), programmes: Vec::new(), zone, report: Report::default() };
        for channel in 0..20 {
            let name = format!("{} {}", THEMES[channel % THEMES.len()], channel / THEMES.len() + 1);
            let mut start = today - DAY;
            for number in channel * 3.. {
                let stop = start + 60 * MINUTES[number % MINUTES.len()];
                let title = format!("{} {}", SUBJECTS[(number + channel) % 7], FORMATS[number % 6]);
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
