//! Finds the zone in which to show a guide, from the offsets of its times.
//!
//! A fixed offset would be an hour off once the clocks change. So if any channel's offset changes,
//! the zones of the tz database are candidates too. The candidate that agrees with the most times
//! is chosen.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{
    Timestamp,
    tz::{self, Offset, TimeZone},
};

use super::{builder::Listing, time::Time};
use crate::zone::offset_at;

/// Clocks only change on a quarter of an hour, so the times within each quarter are counted
/// together.
const BUCKET_SECONDS: i64 = 900;
/// If there are more buckets than this, only an evenly spaced sample of them is compared.
const MAX_SAMPLES: usize = 4096;
/// Many sources write UTC wherever their viewers are, so a time with any other offset gets this
/// many times the weight.
const LOCAL_WEIGHT: u64 = 4;
/// Many zones have the same rules. Among zones that fit equally well, these are preferred, because
/// the web page shows the zone's name.
const WELL_KNOWN: [&str; 11] = [
    "Europe/London",
    "Europe/Paris",
    "Europe/Athens",
    "America/Halifax",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Adelaide",
    "Australia/Sydney",
    "Pacific/Auckland",
];

/// `local` is this machine's zone. It is preferred if the guide's offsets could be its own.
pub fn infer<'a>(channels: impl Iterator<Item = &'a [Listing]>, local: TimeZone) -> TimeZone {
    let (mut weights, mut has_change) = (BTreeMap::<(i64, i64), u64>::new(), false);
    for listings in channels {
        let times = listings.iter().flat_map(|listing| [Some(listing.start), listing.stop]);
        let times: Vec<Time> = times.flatten().collect();
        has_change |= times.iter().any(|time| time.utc_offset != times[0].utc_offset);
        for time in times {
            let weight = if time.utc_offset == 0 { 1 } else { LOCAL_WEIGHT };
            *weights
                .entry((time.unix.div_euclid(BUCKET_SECONDS) * BUCKET_SECONDS, time.utc_offset))
                .or_default() += weight;
        }
    }
    let offsets: BTreeSet<_> = weights.keys().map(|&(_, offset)| offset).collect();
    let stride = weights.len().div_ceil(MAX_SAMPLES).max(1);
    // Sort by offset first, so that taking every nth bucket cannot pick just one of the offsets.
    let mut samples: Vec<_> = weights.into_iter().collect();
    samples.sort_by_key(|&((unix, offset), _)| (offset, unix));
    let samples: Vec<_> = samples.into_iter().step_by(stride).collect();
    let instants = samples.iter().map(|&((unix, _), _)| unix);
    let Some((first, last)) = instants.clone().min().zip(instants.max()) else {
        return TimeZone::UTC;
    };

    let score = |zone: &TimeZone| -> u64 {
        let agreeing =
            samples.iter().filter(|((unix, offset), _)| offset_at(zone, *unix) == *offset);
        agreeing.map(|(_, weight)| weight).sum()
    };
    let fixed = offsets.iter().filter_map(|&seconds| Offset::from_seconds(seconds as i32).ok());
    let mut candidates: Vec<_> = fixed.map(TimeZone::fixed).collect();
    if has_change {
        candidates.extend(zones_that_change(first, last, &offsets));
    }
    // On a tie `max_by_key` takes the last, so reverse the list to prefer earlier candidates.
    let best = candidates.into_iter().rev().max_by_key(score).unwrap_or(TimeZone::UTC);

    // Prefer this machine's zone if it fits. A grabber that writes today's offset on every time
    // hides a coming change of the clocks, which that zone knows about.
    let starts_alike = offset_at(&local, first) == offset_at(&best, first);
    let fits = best.iana_name().is_none_or(|name| name == "UTC") || score(&local) >= score(&best);
    if local.iana_name().is_some() && starts_alike && fits { local } else { best }
}

/// Candidate zones whose clocks change between `first` and `last`. Of zones with the same offsets
/// and changes, only the first is returned.
fn zones_that_change(first: i64, last: i64, offsets: &BTreeSet<i64>) -> Vec<TimeZone> {
    let mut others: Vec<_> = tz::db().available().map(|name| name.to_string()).collect();
    others.sort_unstable();
    let names = WELL_KNOWN.into_iter().chain(others.iter().map(String::as_str));
    let mut seen = BTreeSet::new();
    let is_of_interest = |zone: &TimeZone| {
        let later = Timestamp::from_second(first).into_iter().flat_map(|at| zone.following(at));
        let changes = later.map(|change| (change.timestamp().as_second(), change.offset()));
        let changes: Vec<_> = changes.take_while(|&(at, _)| at <= last).take(8).collect();
        let before = offset_at(zone, first);
        !changes.is_empty() && offsets.contains(&before) && seen.insert((before, changes))
    };
    names.filter_map(|name| TimeZone::get(name).ok()).filter(is_of_interest).collect()
}
