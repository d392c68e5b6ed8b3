//! Simulates the memory tier. Every viewer reads each chunk at the moment when it starts to play.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, HashMap},
    iter, thread,
};

use epg_cache_media::{
    CHUNK_BYTES, DEFAULT_HOT_TITLES,
    policy::{EvictionPolicy, MemoryTier, TitleRange},
};

use super::Viewing;

impl Viewing {
    fn chunk_s(&self) -> f64 {
        CHUNK_BYTES as f64 / self.title.bytes * self.title.seconds
    }

    fn reads(&self, chunk: u32) -> bool {
        f64::from(chunk) * self.chunk_s() < self.watched_s
    }

    fn microsecond_of(&self, chunk: u32) -> u64 {
        (1e6 * (self.start_s + f64::from(chunk) * self.chunk_s())) as u64
    }

    fn title_range(&self, chunk: u32) -> TitleRange {
        let share = |chunk| (f64::from(chunk) * CHUNK_BYTES as f64 / self.title.bytes).min(1.0);
        TitleRange { from: share(chunk), to: share(chunk + 1) }
    }
}

/// The time in microseconds, the viewing's index, and the chunk.
type Read = (u64, usize, u32);

/// Plays all reads in the order of time, and returns the share of their bytes that hit.
fn play(log: &[Viewing], mut hits: impl FnMut(Read, u64) -> bool) -> f64 {
    let read = |index: usize, chunk| {
        log[index].reads(chunk).then(|| Reverse((log[index].microsecond_of(chunk), index, chunk)))
    };
    let mut starts = (0..log.len()).filter_map(|index| read(index, 0)).peekable();
    let (mut playing, mut all_bytes, mut hit_bytes) = (BinaryHeap::new(), 0, 0);
    while let Some(Reverse((time, index, chunk))) =
        starts.next_if(|start| Some(start) > playing.peek()).or_else(|| playing.pop())
    {
        let TitleRange { from, to } = log[index].title_range(chunk);
        let bytes = ((to - from) * log[index].title.bytes).round() as u64;
        all_bytes += bytes;
        hit_bytes += if hits((time, index, chunk), bytes) { bytes } else { 0 };
        playing.extend(read(index, chunk + 1));
    }
    hit_bytes as f64 / all_bytes as f64
}

fn simulate(policy: EvictionPolicy, log: &[Viewing], capacity_bytes: u64) -> f64 {
    let (mut memory, mut maintained) = (MemoryTier::new(policy, capacity_bytes, 0.0), 0.0);
    play(log, |(time, index, chunk), bytes| {
        let (now, title, title_range) =
            (time as f64 / 1e6, log[index].title, log[index].title_range(chunk));
        if now >= maintained + 1.0 {
            while memory.maintain(now) {}
            maintained = now;
        }
        memory.record_read(title, title_range, now);
        let is_hit = memory.get((title.id, chunk), now).is_some();
        if !is_hit {
            memory.offer((title.id, chunk), ((), bytes), (title.id, title_range), now);
        }
        is_hit
    })
}

/// Belady's rule, which knows all future reads and evicts the chunk whose next read is furthest
/// away.
fn belady(log: &[Viewing], capacity_bytes: u64) -> f64 {
    // All viewers play at the same pace, so a title's viewers reach every chunk in the order in
    // which they started.
    let (mut successors, mut latest) = (vec![None; log.len()], HashMap::new());
    for (index, viewing) in log.iter().enumerate().rev() {
        successors[index] = latest.insert(viewing.title.id, index);
    }
    let (mut awaited, mut used_bytes) = (BTreeSet::<(Read, u64)>::new(), 0);
    play(log, |(time, index, chunk), bytes| {
        let is_hit = awaited.remove(&((time, index, chunk), bytes));
        used_bytes -= if is_hit { bytes } else { 0 };
        let mut later = iter::successors(successors[index], |&viewing| successors[viewing]);
        if let Some(next) = later.find(|&viewing| log[viewing].reads(chunk)) {
            awaited.insert(((log[next].microsecond_of(chunk), next, chunk), bytes));
            used_bytes += bytes;
        }
        while used_bytes > capacity_bytes {
            used_bytes -= awaited.pop_last().expect("used bytes belong to some chunk").1;
        }
        is_hit
    })
}

pub fn byte_hit_ratios(log: &[Viewing], capacity_bytes: u64) -> [(&'static str, f64); 5] {
    let policies = [
        ("lru", Some(EvictionPolicy::Lru)),
        ("interval", Some(EvictionPolicy::Ahic { hot_titles: 0 })),
        ("ahic", Some(EvictionPolicy::Ahic { hot_titles: DEFAULT_HOT_TITLES })),
        ("next_use", Some(EvictionPolicy::NextUse)),
        ("belady", None),
    ];
    let run = |policy| match policy {
        Some(policy) => simulate(policy, log, capacity_bytes),
        None => belady(log, capacity_bytes),
    };
    thread::scope(|scope| {
        let running = policies.map(|(name, policy)| (name, scope.spawn(move || run(policy))));
        running.map(|(name, handle)| (name, handle.join().expect("it panicked")))
    })
}

#[cfg(test)]
mod tests {
    use epg_cache_media::policy::{Title, TitleId};

    use super::*;

    #[test]
    fn with_room_for_one_interval_beladys_rule_hits_on_all_of_it_and_lru_on_none() {
        let viewing = |(start_s, id)| {
            let title =
                Title { id: TitleId(id), seconds: 100.0, bytes: 100.0 * CHUNK_BYTES as f64 };
            Viewing { start_s, watched_s: 100.0, title }
        };
        let log = [(0.0, 1), (0.1, 2), (0.2, 3), (9.5, 1)].map(viewing);
        let ratios = byte_hit_ratios(&log, 10 * CHUNK_BYTES).map(|(_, ratio)| ratio);
        assert!(matches!(ratios, [0.0, 0.2..0.25, 0.2..0.25, 0.2..=0.25, 0.25]), "{ratios:?}");
    }
}
