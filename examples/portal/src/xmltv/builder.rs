//! Builds a guide from channels and programmes that may come in any order, and repairs the
//! programmes' times.

use std::collections::HashMap;

use anyhow::{Result, bail};
use jiff::tz::TimeZone;

use super::{
    clock_changes,
    time::{self, Time},
    zone_inference,
};
use crate::{
    guide::{Channel, DAY, Guide, HOUR, Programme},
    report::{Report, excerpt},
};

const MAX_ID_BYTES: usize = 1024;

/// A programme as the file gives it.
pub struct Listing {
    pub start: Time,
    pub stop: Option<Time>,
    pub title: String,
    description: String,
    /// How many programmes come before it in the file.
    sequence: usize,
}

/// A channel and its programmes. Until [`merge_spellings`] runs, each spelling of a channel's id
/// has its own.
#[derive(Default)]
struct Schedule {
    id: String,
    name: String,
    /// Whether the file has a `<channel>` element with this id.
    is_declared: bool,
    listings: Vec<Listing>,
}

pub struct Builder<'a> {
    pub report: Report,
    zone: Option<&'a TimeZone>,
    schedules: Vec<Schedule>,
    index: HashMap<String, usize>,
    kept: usize,
    skipped: usize,
}

impl<'a> Builder<'a> {
    pub fn new(zone: Option<&'a TimeZone>, report: Report) -> Self {
        Self { report, zone, schedules: Vec::new(), index: HashMap::new(), kept: 0, skipped: 0 }
    }

    /// Finds or adds the schedule for a channel id, since a file may declare a channel late, twice
    /// or never. Returns `None` if the id is empty or too long.
    fn schedule_index(&mut self, id: &str) -> Option<usize> {
        (1..=MAX_ID_BYTES).contains(&id.len()).then(|| {
            *self.index.entry(id.to_owned()).or_insert_with(|| {
                self.schedules.push(Schedule { id: id.into(), ..Schedule::default() });
                self.schedules.len() - 1
            })
        })
    }

    pub fn declare(&mut self, id: &str, name: String) {
        let Some(index) = self.schedule_index(id) else {
            return self.report.note("skipped channels with no usable id", || excerpt(&name));
        };
        let schedule = &mut self.schedules[index];
        schedule.is_declared = true;
        if schedule.name.is_empty() {
            schedule.name = name;
        } else {
            self.report.note("merged repeated channels", || excerpt(id));
        }
    }

    pub fn add(&mut self, id: &str, times: [&str; 2], title: String, description: String) {
        let example = || {
            let [title, id, start, stop] = [&title, id, times[0], times[1]].map(excerpt);
            format!("{title} on {id}, from {start} to {stop}")
        };
        let [start, stop] = times.map(|text| time::parse(text, self.zone));
        let Some((start, index)) = start.and_then(|start| Some((start, self.schedule_index(id)?)))
        else {
            self.skipped += 1;
            return self.report.note("skipped programmes with no usable start or channel", example);
        };
        if !start.has_zone && self.zone.is_none() {
            self.report.note("read times with no zone as UTC; see --timezone", example);
        }
        if title.is_empty() {
            self.report.note("kept programmes with no title", example);
        }
        let listing = Listing { start, stop, title, description, sequence: self.kept };
        self.schedules[index].listings.push(listing);
        self.kept += 1;
    }

    pub fn finish(self) -> Result<Guide> {
        let Self { mut report, zone, schedules, kept, skipped, .. } = self;
        match (kept, skipped, schedules.len()) {
            (0, 0, 0) => bail!("the guide has no channels and no programmes"),
            (0, 0, channels) => bail!("the guide has {channels} channel(s) but no programmes"),
            (0, ..) => bail!("no programme is usable:\n{}", report.to_string().trim_end()),
            _ => {}
        }
        let schedules = merge_spellings(schedules, &mut report);
        let zone = zone.cloned().unwrap_or_else(|| {
            let listings = schedules.iter().map(|schedule| &schedule.listings[..]);
            zone_inference::infer(listings, TimeZone::system())
        });
        let (mut channels, mut programmes) = (Vec::new(), Vec::with_capacity(kept));
        for Schedule { id, mut name, mut listings, .. } in schedules {
            if name.is_empty() {
                report.note("named channels with no name by their id", || excerpt(&id));
                name.clone_from(&id);
            }
            let utc_offset = listings.first().map(|listing| listing.start.utc_offset);
            clock_changes::resolve(&mut listings, &id, &mut report);
            listings.sort_by_key(|listing| listing.start.unix);
            let stops: Vec<_> = listings
                .iter()
                .map(|listing| repaired_stop(listing, &listings, &id, &mut report))
                .collect();
            programmes.extend(listings.into_iter().zip(stops).map(|(listing, stop)| {
                let Listing { start, title, description, .. } = listing;
                Programme { channel: channels.len(), start: start.unix, stop, title, description }
            }));
            channels.push(Channel { id, name, utc_offset });
        }
        Ok(Guide { channels, programmes, zone, report })
    }
}

/// Ids that differ only in case are one channel, unless more than one of them is declared.
fn merge_spellings(schedules: Vec<Schedule>, report: &mut Report) -> Vec<Schedule> {
    let mut declared: HashMap<String, usize> = HashMap::new();
    for schedule in schedules.iter().filter(|schedule| schedule.is_declared) {
        *declared.entry(schedule.id.to_lowercase()).or_default() += 1;
    }
    let (mut merged, mut index) = (Vec::<Schedule>::new(), HashMap::new());
    for mut schedule in schedules {
        let lowercase_id = schedule.id.to_lowercase();
        let stays_separate = declared.get(&lowercase_id).is_some_and(|&count| count > 1);
        let first = *index.entry(lowercase_id).or_insert(merged.len());
        let Some(first) = merged.get_mut(first).filter(|_| !stays_separate) else {
            merged.push(schedule);
            continue;
        };
        report.note("merged channels whose ids differ only in case", || {
            format!("{} and {}", excerpt(&first.id), excerpt(&schedule.id))
        });
        first.listings.append(&mut schedule.listings);
        if schedule.is_declared {
            (first.id, first.name) = (schedule.id, schedule.name);
        }
    }
    for schedule in &mut merged {
        schedule.listings.sort_by_key(|listing| listing.sequence);
    }
    merged
}

/// Returns a listing's stop time, repaired if it is missing or comes before the start. `all` holds
/// the channel's listings, sorted by start.
fn repaired_stop(listing: &Listing, all: &[Listing], id: &str, report: &mut Report) -> i64 {
    let (start, example) = (listing.start.unix, || listing.describe(id));
    match listing.stop.map(|stop| stop.unix) {
        Some(stop) if stop >= start => stop,
        // Grabbers, the programs that write XMLTV, often forget to change the date at midnight.
        Some(stop) if (1..DAY / 2).contains(&(stop + DAY - start)) => {
            report.note("moved stops that came before their start a day on", example);
            stop + DAY
        }
        _ => {
            report.note("ended programmes with no usable stop at the next start", example);
            let next = all.get(all.partition_point(|other| other.start.unix <= start));
            next.map_or(start + HOUR, |next| next.start.unix)
        }
    }
}

impl Listing {
    /// Describes the listing well enough for the user to find it in the file.
    pub fn describe(&self, channel: &str) -> String {
        format!("{} on {}, from {}", excerpt(&self.title), excerpt(channel), self.start)
    }
}
