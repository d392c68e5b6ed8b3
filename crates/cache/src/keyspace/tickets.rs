//! The tickets of misses, kept for the stores that follow them. All connections share one table of
//! a fixed size.
//!
//! Each miss is owed one store. An `add` may be a placeholder, and a store whose condition failed is
//! often tried in another form, so after those the ticket guards the key for a while longer.
//! Many misses are never followed by a store, so the oldest are kept only in Bloom filters.

use std::{collections::VecDeque, hash::BuildHasher, time::Duration};

use epg_cache_arena::{Moment, Tick, Ticket};
use epg_cache_engine::Owner;
use foldhash::quality::RandomState;
use hashlink::LinkedHashMap;

const MAX_MISSES: usize = 28_000;
/// How long a ticket lasts once a store has come for it, or it has gone into a filter.
const GRACE: Duration = Duration::from_secs(120);
/// On shared connections, how long after the first store the others of its round are expected.
const ROUND: Duration = Duration::from_secs(2);
/// With these, each filter takes 1 MiB and mistakes one key in 2,000 for a member.
const FILTER_BITS: usize = 1 << 23;
const FILTER_HASHES: u64 = 8;
const FILTER_MEMBERS: usize = 500_000;
const MAX_FILTERS: usize = 5;

/// What a store came to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    /// Its condition failed or could not be decided, or it was too large.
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
    /// When a store first used the ticket.
    used: Option<Moment>,
    lapses: Moment,
}

impl Miss {
    fn new(tick: Tick, issued: Moment) -> Self {
        Self { tick, issued, stores_owed: 1, used: None, lapses: Moment::NEVER }
    }
}

/// Misses that were pushed out within one span of [`GRACE`]. They share their oldest ticket.
struct Filter {
    oldest: Miss,
    closes: Moment,
    members: usize,
    bits: Vec<u8>,
}

/// Bytes of a filter, each with a bit of it.
fn places(hash: u64) -> impl Iterator<Item = (usize, u8)> {
    let bit = move |round: u64| hash.wrapping_add(round * (hash >> 32 | 1)) as usize % FILTER_BITS;
    (0..FILTER_HASHES).map(bit).map(|bit| (bit / 8, 1 << (bit % 8)))
}

pub struct MissTickets {
    /// Gives the others their instance.
    template: Ticket,
    /// Whether a connection may carry the commands of several clients, and a client use several.
    are_connections_shared: bool,
    hasher: RandomState,
    /// By the hash of their connections and keys, the oldest first.
    recent: LinkedHashMap<u64, Miss>,
    filters: VecDeque<Filter>,
}

impl MissTickets {
    pub fn new(template: Ticket, are_connections_shared: bool) -> Self {
        let (hasher, recent, filters) = Default::default();
        Self { template, are_connections_shared, hasher, recent, filters }
    }

    pub fn note_miss(
        &mut self,
        owner: Owner,
        key: &[u8],
        Ticket { tick, issued: now, .. }: Ticket,
    ) {
        let (hash, is_shared) = (self.hash(owner, key), self.are_connections_shared);
        // One client's next miss starts afresh. Among several, a slower one may still be loading.
        let is_open = |miss: &Miss| {
            miss.used
                .is_none_or(|used| is_shared && miss.stores_owed > 0 && now < used.after(ROUND))
        };
        let miss = match self.find(hash, now).filter(is_open) {
            Some(open) => Miss {
                stores_owed: open.stores_owed.saturating_add(1),
                lapses: Moment::NEVER,
                ..open
            },
            None => Miss::new(tick, now),
        };
        self.keep(hash, miss, now);
    }

    /// What a client stores after a hit rests on that hit, and no longer on its earlier miss.
    pub fn note_hit(&mut self, owner: Owner, key: &[u8], now: Moment) {
        let hash = self.hash(owner, key);
        if !self.are_connections_shared
            && let Some(miss) = self.find(hash, now)
        {
            self.spend(hash, miss, now);
        }
    }

    /// The ticket that a store under this key carries.
    pub fn ticket(
        &mut self,
        owner: Owner,
        key: &[u8],
        is_add: bool,
        now: Moment,
    ) -> Option<Ticket> {
        let miss = self.find(self.hash(owner, key), now)?;
        // A client that wants a lock repeats its `add` with no miss in between.
        let is_spared = is_add && miss.used.is_some() && miss.stores_owed == 0;
        (!is_spared).then_some(Ticket { tick: miss.tick, issued: miss.issued, ..self.template })
    }

    pub fn note_store(&mut self, owner: Owner, key: &[u8], attempt: Attempt, now: Moment) {
        let hash = self.hash(owner, key);
        let Some(mut miss) = self.find(hash, now) else { return };
        miss.stores_owed = miss.stores_owed.saturating_sub(1);
        miss.used = miss.used.or((attempt != Attempt::Failed).then_some(now));
        if attempt == Attempt::Final && miss.stores_owed == 0 {
            self.spend(hash, miss, now);
        } else {
            let round =
                miss.used.filter(|_| self.are_connections_shared && attempt == Attempt::Final);
            let lapses = round.map_or(now.after(GRACE), |began| began.after(ROUND));
            self.keep(hash, Miss { lapses, ..miss }, now);
        }
    }

    fn hash(&self, owner: Owner, key: &[u8]) -> u64 {
        self.hasher.hash_one((if self.are_connections_shared { 0 } else { owner.0 }, key))
    }

    fn find(&mut self, hash: u64, now: Moment) -> Option<Miss> {
        self.filters.retain(|filter| now < filter.closes.after(GRACE));
        let miss = self.recent.get(&hash).copied().or_else(|| self.in_filters(hash));
        miss.filter(|miss| now < miss.lapses)
    }

    fn in_filters(&self, hash: u64) -> Option<Miss> {
        let has = |filter: &&Filter| places(hash).all(|(byte, bit)| filter.bits[byte] & bit != 0);
        self.filters.iter().filter(has).map(|filter| filter.oldest).min_by_key(|miss| miss.tick)
    }

    fn spend(&mut self, hash: u64, miss: Miss, now: Moment) {
        if self.in_filters(hash).is_none() {
            self.recent.remove(&hash);
        } else {
            // Nothing can be taken out of a filter, so a spent ticket stays to hide it.
            self.keep(hash, Miss { lapses: Moment::PAST, ..miss }, now);
        }
    }

    fn keep(&mut self, hash: u64, miss: Miss, now: Moment) {
        self.recent.insert(hash, miss);
        if self.recent.len() > MAX_MISSES
            && let Some((hash, oldest)) = self.recent.pop_front()
            && now < oldest.lapses
        {
            self.add_to_filter(hash, Miss::new(oldest.tick, oldest.issued), now);
        }
    }

    fn add_to_filter(&mut self, hash: u64, miss: Miss, now: Moment) {
        let is_open = |filter: &Filter| now < filter.closes && filter.members < FILTER_MEMBERS;
        if !self.filters.back().is_some_and(is_open) {
            if self.filters.len() == MAX_FILTERS {
                self.filters.pop_front();
            }
            let (closes, bits) = (now.after(GRACE), vec![0; FILTER_BITS / 8]);
            self.filters.push_back(Filter { oldest: miss, closes, members: 0, bits });
        }
        let filter = self.filters.back_mut().expect("an open filter");
        filter.oldest = std::cmp::min_by_key(filter.oldest, miss, |miss| miss.tick);
        filter.members += 1;
        places(hash).for_each(|(byte, bit)| filter.bits[byte] |= bit);
    }
}

#[cfg(test)]
mod tests {
    use epg_cache_arena::InstanceId;

    use super::*;

    const ME: Owner = Owner(1);

    /// Its tick is its time in seconds.
    fn at(second: u64) -> Ticket {
        let issued = Moment::PAST.after(Duration::from_secs(second));
        Ticket { instance: InstanceId(1), tick: Tick(second), issued, lease: None }
    }

    #[test]
    fn a_ticket_lasts_until_a_store_comes_and_then_for_a_while_if_another_may_follow() {
        let (mut misses, late) = (MissTickets::new(at(0), false), at(9000).issued);
        [1, 2].into_iter().for_each(|second| misses.note_miss(ME, b"a", at(second)));
        assert_eq!(misses.ticket(Owner(2), b"a", false, late), None);
        for _ in 0..2 {
            assert_eq!(misses.ticket(ME, b"a", false, late), Some(at(1)));
            misses.note_store(ME, b"a", Attempt::Final, late);
        }
        assert_eq!(misses.ticket(ME, b"a", false, late), None);
        for attempt in [Attempt::Failed, Attempt::Added] {
            misses.note_miss(ME, b"a", at(9000));
            misses.note_store(ME, b"a", attempt, late);
            let tickets = [9119, 9120].map(|now| misses.ticket(ME, b"a", false, at(now).issued));
            assert_eq!(tickets, [Some(at(9000)), None]);
        }
    }

    #[test]
    fn on_shared_connections_the_oldest_ticket_guards_a_whole_round_but_not_for_ever() {
        let mut misses = MissTickets::new(at(0), true);
        misses.note_miss(Owner(9), b"a", at(1));
        for (now, expected) in [(10, 1), (11, 1), (12, 12)] {
            misses.note_miss(ME, b"a", at(now));
            assert_eq!(misses.ticket(ME, b"a", false, at(now).issued), Some(at(expected)));
            misses.note_store(ME, b"a", Attempt::Final, at(now).issued);
        }
        (0..50).for_each(|_| misses.note_miss(ME, b"a", at(20)));
        misses.note_store(ME, b"a", Attempt::Final, at(30).issued);
        let tickets = [31, 32].map(|now| misses.ticket(ME, b"a", false, at(now).issued));
        assert_eq!(tickets, [Some(at(20)), None]);
    }

    #[test]
    fn endless_misses_take_fixed_memory_and_guard_their_own_keys_and_few_others() {
        for (seconds, misses_a_second, guarded_seconds) in [(900, 500, 120), (30, 100_000, 20)] {
            let mut misses = MissTickets::new(at(0), false);
            let key = |second: u64, number: u64| (second << 32 | number).to_le_bytes();
            for now in 0..seconds {
                (0..misses_a_second)
                    .for_each(|number| misses.note_miss(ME, &key(now, number), at(now)));
                assert!(misses.recent.len() <= MAX_MISSES && misses.filters.len() <= MAX_FILTERS);
                for then in now.saturating_sub(guarded_seconds)..=now {
                    let ticket = misses.ticket(ME, &key(then, 0), false, at(now).issued);
                    assert!(ticket.unwrap().tick <= Tick(then));
                }
            }
            let now = at(seconds).issued;
            let is_lent =
                |number: &u64| misses.ticket(ME, &key(9999, *number), false, now).is_some();
            assert!((0..10_000).filter(is_lent).count() < 50);
        }
    }
}
