//! The disk tier, with whole titles only. A viewing hits if its title is there as it starts.

use std::collections::{BTreeSet, HashMap, HashSet};

use epg_cache_media::{
    DEFAULT_PERIOD,
    policy::{Shelf, TitleId, Viewings},
};

use super::Viewing;

/// A title that comes in at a period's end is fetched by its next viewer, who therefore misses.
fn pfp(log: &[Viewing], capacity_bytes: u64) -> usize {
    let (mut viewings, mut shelf) = (Viewings::default(), Shelf::new(capacity_bytes));
    let (mut sizes, mut fetched, mut periods, mut hits) = (HashMap::new(), HashSet::new(), 0, 0);
    for Viewing { start_s, title, .. } in log {
        let mut gone = Vec::new();
        while periods < (start_s / DEFAULT_PERIOD.as_secs_f64()) as u64 {
            periods += 1;
            viewings.end_period();
            gone.extend(shelf.swap(sizes.iter().map(|(&id, &bytes)| (id, bytes)), &viewings));
        }
        gone.drain(..).for_each(|it| _ = fetched.remove(&it));
        hits += usize::from(fetched.contains(&title.id));
        sizes.insert(title.id, title.bytes as u64);
        viewings.count(title.id);
        gone = shelf.offer(title.id, title.bytes as u64, &viewings);
        gone.iter().for_each(|it| _ = fetched.remove(it));
        fetched.extend(shelf.holds(title.id).then_some(title.id));
    }
    hits
}

/// What a classic rule may go by.
#[derive(Clone, Copy, Default)]
struct History {
    viewings: usize,
    viewed: usize,
    stored: usize,
}

/// Stores every title that misses, and evicts those with the least worth.
fn classic(log: &[Viewing], capacity_bytes: u64, worth: fn(History) -> (usize, usize)) -> usize {
    let mut histories = HashMap::<TitleId, History>::new();
    let mut held = BTreeSet::<(_, TitleId, u64)>::new();
    let (mut used_bytes, mut hits) = (0, 0);
    for (turn, Viewing { title, .. }) in log.iter().enumerate() {
        let (history, bytes) = (histories.entry(title.id).or_default(), title.bytes as u64);
        if held.remove(&(worth(*history), title.id, bytes)) {
            hits += 1;
        } else if bytes <= capacity_bytes {
            (history.stored, used_bytes) = (turn, used_bytes + bytes);
            while used_bytes > capacity_bytes {
                used_bytes -= held.pop_first().expect("used bytes belong to some title").2;
            }
        } else {
            continue;
        }
        (history.viewings, history.viewed) = (history.viewings + 1, turn);
        held.insert((worth(*history), title.id, bytes));
    }
    hits
}

/// With this share of all the titles' bytes on disk.
pub fn hit_ratios(log: &[Viewing], share: f64) -> [(&'static str, f64); 4] {
    let library: HashMap<_, _> =
        log.iter().map(|it| (it.title.id, it.title.bytes as u64)).collect();
    let capacity_bytes = (share * library.values().sum::<u64>() as f64) as u64;
    [
        ("pfp", pfp(log, capacity_bytes)),
        ("lfu", classic(log, capacity_bytes, |it| (it.viewings, it.viewed))),
        ("lru", classic(log, capacity_bytes, |it| (it.viewed, 0))),
        ("fifo", classic(log, capacity_bytes, |it| (it.stored, 0))),
    ]
    .map(|(name, hits)| (name, hits as f64 / log.len() as f64))
}
