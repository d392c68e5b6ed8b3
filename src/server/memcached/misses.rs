//! The tickets of a connection's misses, kept for the stores that follow them.
//!
//! Each miss is owed one store. An `add` may be a placeholder, and a store whose condition failed is
//! often tried in another form, so after those the ticket guards the key for a while longer.
//! Many misses are never followed by a store, so the oldest are kept only in a Bloom filter.

use std::{collections::VecDeque, hash::BuildHasher, time::Duration};

use epg_cache_arena::{Moment, Tick, Ticket};
use foldhash::quality::RandomState;
use hashlink::LinkedHashMap;

const MAX_MISSES: usize = 4096;
/// How long a ticket lasts once a store has come for it, or it has gone into a filter.
const GRACE: Duration = Duration::from_secs(120);
const FILTER_BITS: usize = 1 << 19;

/// What a store came to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    /// Its condition failed, or it was too large.
    Failed,
    /// An `add` that was stored or overtaken.
    Added,
    /// Any other store that was stored or overtaken.
    Final,
}

#[derive(Clone, Copy)]
struct Miss {
    tick: Tick,
    issued: Moment,
    stores_owed: u32,
    /// A store has used the ticket, so the next miss starts afresh.
    was_used: bool,
    lapses: Option<Moment>,
}

impl Miss {
    fn new(tick: Tick, issued: Moment) -> Self {
        Self { tick, issued, stores_owed: 1, was_used: false, lapses: None }
    }

    fn holds_at(&self, now: Moment) -> bool {
        self.lapses.is_none_or(|it| now < it)
    }
}

/// The misses that were pushed out in one span of [`GRACE`]. They share their oldest ticket.
struct Filter {
    oldest: Miss,
    closes: Moment,
    bits: Vec<u8>,
}

/// Bytes of a filter, each with a bit of it.
fn places(hash: u64) -> [(usize, u8); 3] {
    [0, 21, 42]
        .map(|shift| (hash >> shift) as usize % FILTER_BITS)
        .map(|it| (it / 8, 1 << (it % 8)))
}

pub struct Misses {
    /// Gives the others their instance.
    pattern: Ticket,
    hasher: RandomState,
    /// By the hash of their keys, the oldest first.
    recent: LinkedHashMap<u64, Miss>,
    filters: VecDeque<Filter>,
}

impl Misses {
    pub fn new(pattern: Ticket) -> Self {
        let (hasher, recent, filters) = Default::default();
        Self { pattern, hasher, recent, filters }
    }

    pub fn note(&mut self, key: &[u8], Ticket { tick, issued: now, .. }: Ticket) {
        let hash = self.hasher.hash_one(key);
        let miss = match self.find(hash, now).filter(|it| !it.was_used) {
            Some(it) => Miss { stores_owed: it.stores_owed.saturating_add(1), lapses: None, ..it },
            None => Miss::new(tick, now),
        };
        self.keep(hash, miss, now);
    }

    /// The ticket that a store under this key carries.
    pub fn ticket(&mut self, key: &[u8], is_add: bool, now: Moment) -> Option<Ticket> {
        let miss = self.find(self.hasher.hash_one(key), now)?;
        // A client that wants a lock repeats its `add` with no miss in between.
        let is_spared = is_add && miss.was_used && miss.stores_owed == 0;
        (!is_spared).then_some(Ticket { tick: miss.tick, issued: miss.issued, ..self.pattern })
    }

    pub fn settle(&mut self, key: &[u8], attempt: Attempt, now: Moment) {
        let hash = self.hasher.hash_one(key);
        let Some(mut miss) = self.find(hash, now) else { return };
        miss.stores_owed = miss.stores_owed.saturating_sub(1);
        miss.was_used |= attempt != Attempt::Failed;
        let is_spent = attempt == Attempt::Final && miss.stores_owed == 0;
        if is_spent && self.in_filters(hash).is_none() {
            self.recent.remove(&hash);
        } else {
            // Nothing can be taken out of a filter, so a spent ticket stays to hide it.
            let lapses = Some(if is_spent { Moment::PAST } else { now.after(GRACE) });
            self.keep(hash, Miss { lapses, ..miss }, now);
        }
    }

    fn find(&mut self, hash: u64, now: Moment) -> Option<Miss> {
        self.filters.retain(|it| now < it.closes.after(GRACE));
        let miss = self.recent.get(&hash).copied().or_else(|| self.in_filters(hash));
        miss.filter(|it| it.holds_at(now))
    }

    fn in_filters(&self, hash: u64) -> Option<Miss> {
        let has = |it: &&Filter| places(hash).iter().all(|&(byte, bit)| it.bits[byte] & bit != 0);
        self.filters.iter().filter(has).map(|it| it.oldest).min_by_key(|it| it.tick)
    }

    fn keep(&mut self, hash: u64, miss: Miss, now: Moment) {
        self.recent.insert(hash, miss);
        if self.recent.len() <= MAX_MISSES {
            return;
        }
        let Some((hash, miss)) = self.recent.pop_front().filter(|it| it.1.holds_at(now)) else {
            return;
        };
        let oldest = Miss::new(miss.tick, miss.issued);
        if self.filters.back().is_none_or(|it| it.closes <= now) {
            let bits = vec![0; FILTER_BITS / 8];
            self.filters.push_back(Filter { oldest, closes: now.after(GRACE), bits });
        }
        if let Some(filter) = self.filters.back_mut() {
            filter.oldest = std::cmp::min_by_key(filter.oldest, oldest, |it| it.tick);
            places(hash).into_iter().for_each(|(byte, bit)| filter.bits[byte] |= bit);
        }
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
    fn a_ticket_lasts_until_a_store_comes_and_then_for_a_while_if_another_may_follow() {
        let (mut misses, late) = (Misses::new(at(0)), at(9000).issued);
        [1, 2].into_iter().for_each(|second| misses.note(b"a", at(second)));
        for _ in 0..2 {
            assert_eq!(misses.ticket(b"a", false, late), Some(at(1)));
            misses.settle(b"a", Attempt::Final, late);
        }
        assert_eq!(misses.ticket(b"a", false, late), None);
        for attempt in [Attempt::Failed, Attempt::Added] {
            misses.note(b"a", at(9000));
            misses.settle(b"a", attempt, late);
            let tickets = [9119, 9120].map(|now| misses.ticket(b"a", false, at(now).issued));
            assert_eq!(tickets, [Some(at(9000)), None]);
        }
    }

    #[test]
    fn endless_misses_take_fixed_memory_and_guard_their_own_keys_and_few_others() {
        let mut misses = Misses::new(at(0));
        let key = |second: u64, number: u64| (second << 32 | number).to_le_bytes();
        for now in 0..900 {
            (0..100).for_each(|number| misses.note(&key(now, number), at(now)));
            assert!(misses.recent.len() <= MAX_MISSES && misses.filters.len() <= 2);
            for then in now.saturating_sub(120)..=now {
                let tick = misses.ticket(&key(then, 0), false, at(now).issued).unwrap().tick;
                assert!(tick <= Tick(then));
            }
        }
        let lent = |it: &u64| misses.ticket(&key(9999, *it), false, at(900).issued).is_some();
        assert!((0..10_000).filter(lent).count() < 50);
    }
}
