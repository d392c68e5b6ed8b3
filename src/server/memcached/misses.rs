//! The tickets of a connection's misses, kept for the stores that follow them.
//!
//! Many misses are never followed by a store, so the oldest are forgotten. A store with no ticket
//! of its own may belong to one of those, and for as long as a load can take it gets theirs.

use std::{collections::VecDeque, hash::BuildHasher, time::Duration};

use epg_cache_arena::{Moment, Tick, Ticket};
use foldhash::quality::RandomState;
use hashlink::LinkedHashMap;

const MAX_MISSES: usize = 4096;
/// Forgotten tickets of one such span are kept as their oldest.
const SPAN: Duration = Duration::from_secs(10);
/// A span, and the longest lease.
const FORGOTTEN_FOR: Duration = Duration::from_secs(70);

struct Miss {
    tick: Tick,
    issued: Moment,
    /// A store came for it and did not meet its condition. The next miss starts afresh.
    was_answered: bool,
}

pub struct Misses {
    /// Gives the others their instance.
    pattern: Ticket,
    hasher: RandomState,
    /// By the hash of their keys, the oldest first.
    outstanding: LinkedHashMap<u64, Miss>,
    forgotten: VecDeque<Miss>,
}

impl Misses {
    pub fn new(pattern: Ticket) -> Self {
        let (hasher, outstanding, forgotten) = Default::default();
        Self { pattern, hasher, outstanding, forgotten }
    }

    pub fn note(&mut self, key: &[u8], Ticket { tick, issued, .. }: Ticket) {
        let hash = self.hasher.hash_one(key);
        if self.outstanding.get(&hash).is_some_and(|it| !it.was_answered) {
            return;
        }
        self.outstanding.insert(hash, Miss { tick, issued, was_answered: false });
        if self.outstanding.len() > MAX_MISSES
            && let Some((_, oldest)) = self.outstanding.pop_front()
        {
            if self.forgotten.back().is_none_or(|last| oldest.issued.since(last.issued) > SPAN) {
                self.forgotten.push_back(oldest);
            }
            self.age(issued);
        }
    }

    /// The ticket that a store under this key carries.
    pub fn ticket(&mut self, key: &[u8], now: Moment) -> Option<Ticket> {
        self.age(now);
        let miss = self.outstanding.get(&self.hasher.hash_one(key)).or(self.forgotten.front())?;
        Some(Ticket { tick: miss.tick, issued: miss.issued, ..self.pattern })
    }

    /// After a store whose condition failed the ticket stays, since `replace` or `add` is often
    /// followed by `set` with the same value.
    pub fn settle(&mut self, key: &[u8], met_its_condition: bool) {
        let hash = self.hasher.hash_one(key);
        if met_its_condition {
            self.outstanding.remove(&hash);
        } else if let Some(miss) = self.outstanding.get_mut(&hash) {
            miss.was_answered = true;
        }
    }

    fn age(&mut self, now: Moment) {
        self.forgotten.retain(|it| now.since(it.issued) < FORGOTTEN_FOR);
    }
}

#[cfg(test)]
mod tests {
    use epg_cache_arena::InstanceId;

    use super::*;

    /// Its tick is its time in seconds.
    fn at(second: u64) -> Ticket {
        let issued = Moment::PAST.after(Duration::from_secs(second));
        Ticket { instance: InstanceId(1), tick: Tick(second), issued, lease: None }
    }

    #[test]
    fn the_oldest_ticket_is_kept_until_a_store_comes() {
        let mut misses = Misses::new(at(0));
        [1, 2].into_iter().for_each(|second| misses.note(b"a", at(second)));
        misses.settle(b"a", false);
        assert_eq!(misses.ticket(b"a", at(9000).issued), Some(at(1)));
        [3, 4].into_iter().for_each(|second| misses.note(b"a", at(second)));
        assert_eq!(misses.ticket(b"a", at(9000).issued), Some(at(3)));
        misses.settle(b"a", true);
        assert_eq!(misses.ticket(b"a", at(9000).issued), None);
    }

    #[test]
    fn endless_misses_take_fixed_memory_and_a_recent_one_is_never_unguarded() {
        let mut misses = Misses::new(at(0));
        let key = |second: u64, number: u64| (second << 32 | number).to_le_bytes();
        for now in 0..300 {
            (0..500).for_each(|number| misses.note(&key(now, number), at(now)));
            assert!(misses.outstanding.len() <= MAX_MISSES && misses.forgotten.len() <= 8);
            for then in now.saturating_sub(59)..=now {
                let tick = misses.ticket(&key(then, 0), at(now).issued).unwrap().tick;
                assert!(tick <= Tick(then));
            }
        }
        assert_eq!(misses.ticket(b"other", at(370).issued), None);
    }
}
