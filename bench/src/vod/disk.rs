//! Simulates the disk tier, with whole titles only. A viewing is a hit if its title is on disk when
//! it starts.

use std::collections::{BTreeSet, HashMap, HashSet};

use epg_cache_media::{
    DEFAULT_PERIOD,
    policy::{PfpCache, TitleId, Viewings},
};

use super::Viewing;

/// Returns the hits under PFP. A title that is admitted at the end of a period is fetched by its
/// next viewer, who therefore misses.
fn pfp(log: &[Viewing], capacity_bytes: u64) -> usize {
    let (mut viewings, mut pfp_cache) = (Viewings::default(), PfpCache::new(capacity_bytes));
    let (mut sizes, mut fetched, mut periods, mut hits) = (HashMap::new(), HashSet::new(), 0, 0);
    for Viewing { start_s, title, .. } in log {
        let mut evicted = Vec::new();
        while periods < (start_s / DEFAULT_PERIOD.as_secs_f64()) as u64 {
            periods += 1;
            viewings.end_period();
            evicted
                .extend(pfp_cache.swap(sizes.iter().map(|(&id, &bytes)| (id, bytes)), &viewings));
        }
        evicted.drain(..).for_each(|id| _ = fetched.remove(&id));
        hits += usize::from(fetched.contains(&title.id));
        sizes.insert(title.id, title.bytes as u64);
        viewings.count(title.id);
        evicted = pfp_cache.offer(title.id, title.bytes as u64, &viewings);
        evicted.iter().for_each(|id| _ = fetched.remove(id));
        fetched.extend(pfp_cache.holds(title.id).then_some(title.id));
    }
    hits
}

/// What LFU, LRU and FIFO know about a title. Times are indexes into the log.
#[derive(Clone, Copy, Default)]
struct History {
    viewings: usize,
    last_viewed: usize,
    stored_at: usize,
}

/// Returns the hits of a policy that stores every title that misses, and evicts those with the
/// lowest priority.
fn classic(log: &[Viewing], capacity_bytes: u64, priority: fn(History) -> (usize, usize)) -> usize {
    let mut histories = HashMap::<TitleId, History>::new();
    let mut held = BTreeSet::<(_, TitleId, u64)>::new();
    let (mut used_bytes, mut hits) = (0, 0);
    for (index, Viewing { title, .. }) in log.iter().enumerate() {
        let (history, bytes) = (histories.entry(title.id).or_default(), title.bytes as u64);
        if held.remove(&(priority(*history), title.id, bytes)) {
            hits += 1;
        } else if bytes <= capacity_bytes {
            (history.stored_at, used_bytes) = (index, used_bytes + bytes);
            while used_bytes > capacity_bytes {
                used_bytes -= held.pop_first().expect("used bytes belong to some title").2;
            }
        } else {
            continue;
        }
        (history.viewings, history.last_viewed) = (history.viewings + 1, index);
        held.insert((priority(*history), title.id, bytes));
    }
    hits
}

/// Returns each policy's hit ratio with a disk that holds `share` of all the titles' bytes.
pub fn hit_ratios(log: &[Viewing], share: f64) -> [(&'static str, f64); 4] {
    let library: HashMap<_, _> =
        log.iter().map(|viewing| (viewing.title.id, viewing.title.bytes as u64)).collect();
    let capacity_bytes = (share * library.values().sum::<u64>() as f64) as u64;
    [
        ("pfp", pfp(log, capacity_bytes)),
        ("lfu", classic(log, capacity_bytes, |history| (history.viewings, history.last_viewed))),
        ("lru", classic(log, capacity_bytes, |history| (history.last_viewed, 0))),
        ("fifo", classic(log, capacity_bytes, |history| (history.stored_at, 0))),
    ]
    .map(|(name, hits)| (name, hits as f64 / log.len() as f64))
}
