//! Resolves times that have no zone and fall in a night when the clocks change.
//!
//! In autumn an hour comes twice, and in spring one does not come at all. Such a time alone does
//! not say which instant is meant, so the order of a channel's programmes in the file decides.

use std::collections::HashSet;

use super::{
    builder::Listing,
    time::{Ambiguity, Time},
};
use crate::report::Report;

/// Resolves the ambiguous times in place. `listings` must be those of one channel, in the file's
/// order.
pub fn resolve(listings: &mut [Listing], channel: &str, report: &mut Report) {
    if times(listings).all(|time| time.ambiguity.is_none()) {
        return;
    }
    if is_newest_first(listings) {
        listings.reverse();
    }
    for listing in &*listings {
        let kind = match listing.start.ambiguity {
            Some(Ambiguity::Repeated { .. }) => {
                "placed programmes in autumn's repeated hour by the file's order"
            }
            Some(Ambiguity::Skipped { .. }) => "moved programmes out of spring's skipped hour",
            None => continue,
        };
        report.note(kind, || listing.describe(channel));
    }
    resolve_repeated_starts(listings);
    resolve_repeated_stops(listings);
    resolve_skipped(listings);
}

fn times(listings: &[Listing]) -> impl Iterator<Item = Time> {
    listings.iter().flat_map(|listing| [Some(listing.start), listing.stop]).flatten()
}

fn is_newest_first(listings: &[Listing]) -> bool {
    let starts = listings.iter().map(|listing| listing.start);
    let unambiguous: Vec<_> = starts.filter(|start| start.ambiguity.is_none()).collect();
    unambiguous.windows(2).map(|pair| (pair[1].unix - pair[0].unix).signum()).sum::<i64>() < 0
}

fn resolve_repeated_starts(listings: &mut [Listing]) {
    let change = |listing: &Listing| match listing.start.ambiguity {
        Some(Ambiguity::Repeated { change, .. }) => Some(change),
        _ => None,
    };
    for run in listings.chunk_by_mut(|first, second| change(first) == change(second)) {
        if change(&run[0]).is_some() {
            let first_of_second_pass = second_pass_start(run).unwrap_or(run.len());
            for listing in &mut run[first_of_second_pass..] {
                listing.start.unix = listing.start.latest();
            }
        }
    }
}

/// Given consecutive programmes that all start in the repeated hour, returns the index of the first
/// one that starts after the clocks have gone back.
fn second_pass_start(run: &[Listing]) -> Option<usize> {
    let stop = |listing: &Listing| listing.stop.map(|stop| stop.unix);
    let goes_back = |pair: &[Listing]| {
        let start = pair[0].start.unix;
        let is_wrapped = |stop: Time| stop.unix < start && stop.latest() > start;
        pair[1].start.unix < start || pair[0].stop.is_some_and(is_wrapped)
    };
    // After a programme of exactly one hour, the next has the same local start time. But so does a
    // duplicate in the file, which is no sign that the clocks went back.
    let has_same_start = |pair: &[Listing]| {
        let is_repeat = pair[0].title == pair[1].title && stop(&pair[0]) == stop(&pair[1]);
        pair[1].start.unix == pair[0].start.unix && !(is_repeat && pair[0].stop.is_some())
    };
    let last =
        run.windows(2).position(goes_back).or_else(|| run.windows(2).position(has_same_start));
    last.map(|index| index + 1)
}

fn resolve_repeated_stops(listings: &mut [Listing]) {
    let mut next_start = None;
    let mut following = None;
    for listing in listings.iter_mut().rev() {
        let start = listing.start.unix;
        // A duplicate of this programme does not count as the next programme.
        if following != Some(start) {
            next_start = following;
        }
        if let Some(stop) = &mut listing.stop {
            let has_no_length = stop.unix == start && following != Some(start);
            if stop.unix < start || has_no_length || next_start == Some(stop.latest()) {
                stop.unix = stop.latest();
            }
        }
        following = Some(start);
    }
}

/// A skipped time is read as on a clock that was not yet put forward, so 02:30 is 03:30. If that
/// would put it after another time of its channel, the channel's skipped times all become 03:00.
fn resolve_skipped(listings: &mut [Listing]) {
    let mut unambiguous: Vec<_> =
        times(listings).filter(|time| time.ambiguity.is_none()).map(|time| time.unix).collect();
    unambiguous.sort_unstable();
    let change = |time: &Time| match time.ambiguity {
        Some(Ambiguity::Skipped { change }) => Some(change),
        _ => None,
    };
    let passes_another_time = |time: &Time, change: i64| {
        let first_after = unambiguous.get(unambiguous.partition_point(|&other| other < change));
        first_after.is_some_and(|&other| other <= time.unix)
    };
    let changes_to_clamp: HashSet<_> = times(listings)
        .filter_map(|time| change(&time).filter(|&at| passes_another_time(&time, at)))
        .collect();
    let mut next_start = None;
    for listing in listings.iter_mut().rev() {
        for time in [Some(&mut listing.start), listing.stop.as_mut()].into_iter().flatten() {
            time.unix =
                change(time).filter(|at| changes_to_clamp.contains(at)).unwrap_or(time.unix);
        }
        // The whole programme lay in the skipped hour. If it has no stop, give it zero length, or
        // it would overlap the next programme.
        if change(&listing.start).is_some() && next_start == Some(listing.start.unix) {
            listing.stop.get_or_insert(listing.start);
        }
        next_start = Some(listing.start.unix);
    }
}
