//! Remembers the ticket of each miss, on behalf of clients that know nothing about tickets.
//!
//! A stock client misses, queries the database, and stores the result. If the key was invalidated
//! in between, the result may be stale. So the ticket of the miss is kept here and attached to the
//! store, and the engine refuses the store if an invalidation came after the ticket. A ticket that
//! is too old can only get a good store refused, whereas one that is too new, or none, can let a
//! stale value in. So where there is doubt, the older ticket is used.
//!
//! In this module an *add* is a store that requires the key to be absent.
//!
//! # When each connection is one client
//!
//! Tickets are kept for each pair of connection and key.
//!
//! 1. Each miss expects one store. If the key misses again before a store has used the ticket, the
//!    oldest ticket is kept, and one more store is expected. A load may take any length of time, so
//!    a ticket has no expiry until a store arrives.
//! 2. A store is *final* unless it is an add or has failed (see [`StoreResult`]). A final store
//!    discards the ticket, if no more stores are expected.
//! 3. After any other store, the ticket is kept for [`RETENTION`], because another store may
//!    follow. An add may have stored only a placeholder, and a store whose condition failed is
//!    often retried in another form.
//! 4. A miss that comes after the ticket was used starts again with a new ticket. A failed store
//!    does not count as a use.
//! 5. A hit discards the ticket, because what the client stores next is based on the hit.
//! 6. An add gets no ticket if the ticket has been used and no more stores are expected. A client
//!    that wants a lock repeats its add with no miss in between, and an old ticket could make every
//!    attempt fail.
//!
//! # When connections are shared
//!
//! Behind a proxy or a pool, a store cannot be matched to its miss. So tickets are kept for each
//! key alone, and the rules change as follows.
//!
//! - A hit does not discard the ticket, because another client may still be loading.
//! - Several clients may load one key at once, and the oldest ticket applies to all of their
//!   stores. While more stores are expected, a miss within [`SHARED_WINDOW`] of the ticket's first
//!   use joins them, and does not start again.
//! - After a final store that is not the last expected one, the ticket expires at the end of that
//!   window. Otherwise clients that never store could keep an old ticket in force for ever.
//!
//! # Memory
//!
//! All connections share one table of a fixed size. Many misses are never followed by a store, so
//! only the latest [`MAX_MISSES`] are kept exactly. Older ones move into Bloom filters, each of
//! which keeps just the oldest ticket of all its misses. A false positive attaches that ticket to
//! an unrelated store. A filter is dropped [`RETENTION`] after its closing time, or earlier if
//! there would be more than [`MAX_FILTERS`].

use std::{collections::VecDeque, hash::BuildHasher, time::Duration};

use epg_cache_arena::{Moment, Tick, Ticket};
use epg_cache_engine::Owner;
use foldhash::quality::RandomState;
use hashlink::LinkedHashMap;

const MAX_MISSES: usize = 28_000;
/// How long a ticket is kept after a store that another may follow. A Bloom filter also accepts
/// misses for this long, and is then kept for as long again.
const RETENTION: Duration = Duration::from_secs(120);
/// On shared connections, how long after the first store the stores of the other clients that
/// missed the same key are expected.
const SHARED_WINDOW: Duration = Duration::from_secs(2);
/// With these three values, a filter takes 1 MiB, and has one false positive in 2,000 when it is
/// full.
const FILTER_BITS: usize = 1 << 23;
const FILTER_HASHES: u64 = 8;
const FILTER_CAPACITY: usize = 500_000;
const MAX_FILTERS: usize = 5;

/// The result of a store, as far as it shows whether another store may follow for the same miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StoreResult {
    /// The store's condition failed or could not be decided, or its value was too large.
    Failed,
    /// An add that was stored or overtaken. Its value may be a placeholder for the real one.
    Added,
    /// Any other store that was stored or overtaken. No further store is expected for its miss.
    Final,
}

/// The ticket of one or more misses on a key, and what has happened to it since.
#[derive(Clone, Copy)]
struct Miss {
    tick: Tick,
    issued: Moment,
    /// How many of the misses have not yet been followed by a store.
    expected_stores: u32,
    /// When the ticket was first used by a store that did not fail.
    first_used: Option<Moment>,
    expires_at: Moment,
}

impl Miss {
    fn new(tick: Tick, issued: Moment) -> Self {
        Self { tick, issued, expected_stores: 1, first_used: None, expires_at: Moment::NEVER }
    }
}

/// A Bloom filter of misses that were evicted from the exact table within one [`RETENTION`] period.
/// The oldest of their tickets stands for them all.
struct Filter {
    oldest: Miss,
    /// When the filter stops accepting misses, unless it fills up first.
    closes_at: Moment,
    len: usize,
    bits: Vec<u8>,
}

/// Returns the filter bits for a hash, each as the index of a byte and a mask within that byte.
fn bit_positions(hash: u64) -> impl Iterator<Item = (usize, u8)> {
    let bit = move |index: u64| hash.wrapping_add(index * (hash >> 32 | 1)) as usize % FILTER_BITS;
    (0..FILTER_HASHES).map(bit).map(|bit| (bit / 8, 1 << (bit % 8)))
}

pub struct MissTickets {
    /// Supplies the fields that are the same in every ticket, such as the daemon's instance id.
    template: Ticket,
    /// Whether a connection may carry the commands of several clients, and a client use several.
    are_connections_shared: bool,
    hasher: RandomState,
    /// The exact table, keyed by [`Self::hash`]. The least recently updated miss comes first.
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
        let hash = self.hash(owner, key);
        let is_shared = self.are_connections_shared;
        // This miss joins an earlier one whose ticket is still unused. On shared connections it
        // also joins a used one, while a slower client may still be loading.
        let can_join = |miss: &Miss| {
            miss.first_used.is_none_or(|first_used| {
                is_shared && miss.expected_stores > 0 && now < first_used.after(SHARED_WINDOW)
            })
        };
        let miss = match self.find(hash, now).filter(can_join) {
            Some(earlier) => Miss {
                expected_stores: earlier.expected_stores.saturating_add(1),
                expires_at: Moment::NEVER,
                ..earlier
            },
            None => Miss::new(tick, now),
        };
        self.insert(hash, miss, now);
    }

    /// Discards the ticket, unless connections are shared. What a client stores after a hit is
    /// based on that hit, and not on its earlier miss.
    pub fn note_hit(&mut self, owner: Owner, key: &[u8], now: Moment) {
        let hash = self.hash(owner, key);
        if !self.are_connections_shared
            && let Some(miss) = self.find(hash, now)
        {
            self.discard(hash, miss, now);
        }
    }

    /// Returns the ticket to attach to a store of this key, if there is one.
    pub fn ticket(
        &mut self,
        owner: Owner,
        key: &[u8],
        is_add: bool,
        now: Moment,
    ) -> Option<Ticket> {
        let miss = self.find(self.hash(owner, key), now)?;
        // A client that wants a lock repeats its add with no miss in between (rule 6).
        let is_repeated_add = is_add && miss.first_used.is_some() && miss.expected_stores == 0;
        (!is_repeated_add).then_some(Ticket {
            tick: miss.tick,
            issued: miss.issued,
            ..self.template
        })
    }

    /// Counts a store against the key's misses, and either discards the ticket or sets its expiry.
    pub fn note_store(&mut self, owner: Owner, key: &[u8], attempt: StoreResult, now: Moment) {
        let hash = self.hash(owner, key);
        let Some(mut miss) = self.find(hash, now) else { return };
        miss.expected_stores = miss.expected_stores.saturating_sub(1);
        miss.first_used = miss.first_used.or((attempt != StoreResult::Failed).then_some(now));
        if attempt == StoreResult::Final && miss.expected_stores == 0 {
            self.discard(hash, miss, now);
        } else {
            let window_start = miss
                .first_used
                .filter(|_| self.are_connections_shared && attempt == StoreResult::Final);
            let expires_at =
                window_start.map_or(now.after(RETENTION), |start| start.after(SHARED_WINDOW));
            self.insert(hash, Miss { expires_at, ..miss }, now);
        }
    }

    /// Hashes the connection and the key, or only the key if connections are shared.
    fn hash(&self, owner: Owner, key: &[u8]) -> u64 {
        self.hasher.hash_one((if self.are_connections_shared { 0 } else { owner.0 }, key))
    }

    /// Drops expired filters, and returns the unexpired miss for this hash. The exact table takes
    /// precedence over the filters.
    fn find(&mut self, hash: u64, now: Moment) -> Option<Miss> {
        self.filters.retain(|filter| now < filter.closes_at.after(RETENTION));
        let miss = self.recent.get(&hash).copied().or_else(|| self.find_in_filters(hash));
        miss.filter(|miss| now < miss.expires_at)
    }

    fn find_in_filters(&self, hash: u64) -> Option<Miss> {
        let contains_hash =
            |filter: &&Filter| bit_positions(hash).all(|(byte, bit)| filter.bits[byte] & bit != 0);
        self.filters
            .iter()
            .filter(contains_hash)
            .map(|filter| filter.oldest)
            .min_by_key(|miss| miss.tick)
    }

    fn discard(&mut self, hash: u64, miss: Miss, now: Moment) {
        if self.find_in_filters(hash).is_none() {
            self.recent.remove(&hash);
        } else {
            // Nothing can be removed from a Bloom filter, so an expired record is kept as a
            // tombstone that hides the filter's match.
            self.insert(hash, Miss { expires_at: Moment::PAST, ..miss }, now);
        }
    }

    /// Stores a miss in the exact table. If the table overflows, its oldest miss moves to a filter,
    /// unless that miss has expired.
    fn insert(&mut self, hash: u64, miss: Miss, now: Moment) {
        self.recent.insert(hash, miss);
        if self.recent.len() > MAX_MISSES
            && let Some((hash, oldest)) = self.recent.pop_front()
            && now < oldest.expires_at
        {
            self.add_to_filter(hash, Miss::new(oldest.tick, oldest.issued), now);
        }
    }

    fn add_to_filter(&mut self, hash: u64, miss: Miss, now: Moment) {
        let is_open = |filter: &Filter| now < filter.closes_at && filter.len < FILTER_CAPACITY;
        if !self.filters.back().is_some_and(is_open) {
            if self.filters.len() == MAX_FILTERS {
                self.filters.pop_front();
            }
            let closes_at = now.after(RETENTION);
            let bits = vec![0; FILTER_BITS / 8];
            self.filters.push_back(Filter { oldest: miss, closes_at, len: 0, bits });
        }
        let filter = self.filters.back_mut().expect("an open filter");
        filter.oldest = std::cmp::min_by_key(filter.oldest, miss, |miss| miss.tick);
        filter.len += 1;
        bit_positions(hash).for_each(|(byte, bit)| filter.bits[byte] |= bit);
    }
}

#[cfg(test)]
mod tests {
    use epg_cache_arena::InstanceId;

    use super::*;

    const ME: Owner = Owner(1);

    /// Returns a ticket that was issued at this second, and has the same number as its tick.
    fn ticket_at(second: u64) -> Ticket {
        let issued = Moment::PAST.after(Duration::from_secs(second));
        Ticket { instance: InstanceId(1), tick: Tick(second), issued, lease: None }
    }

    #[test]
    fn a_ticket_lasts_until_a_store_comes_and_then_for_a_while_if_another_may_follow() {
        let (mut misses, late) = (MissTickets::new(ticket_at(0), false), ticket_at(9000).issued);
        [1, 2].into_iter().for_each(|second| misses.note_miss(ME, b"a", ticket_at(second)));
        assert_eq!(misses.ticket(Owner(2), b"a", false, late), None);
        for _ in 0..2 {
            assert_eq!(misses.ticket(ME, b"a", false, late), Some(ticket_at(1)));
            misses.note_store(ME, b"a", StoreResult::Final, late);
        }
        assert_eq!(misses.ticket(ME, b"a", false, late), None);
        for attempt in [StoreResult::Failed, StoreResult::Added] {
            misses.note_miss(ME, b"a", ticket_at(9000));
            misses.note_store(ME, b"a", attempt, late);
            let tickets =
                [9119, 9120].map(|now| misses.ticket(ME, b"a", false, ticket_at(now).issued));
            assert_eq!(tickets, [Some(ticket_at(9000)), None]);
        }
    }

    #[test]
    fn on_shared_connections_the_oldest_ticket_guards_concurrent_loads_but_not_for_ever() {
        let mut misses = MissTickets::new(ticket_at(0), true);
        misses.note_miss(Owner(9), b"a", ticket_at(1));
        for (now, expected) in [(10, 1), (11, 1), (12, 12)] {
            misses.note_miss(ME, b"a", ticket_at(now));
            assert_eq!(
                misses.ticket(ME, b"a", false, ticket_at(now).issued),
                Some(ticket_at(expected))
            );
            misses.note_store(ME, b"a", StoreResult::Final, ticket_at(now).issued);
        }
        (0..50).for_each(|_| misses.note_miss(ME, b"a", ticket_at(20)));
        misses.note_store(ME, b"a", StoreResult::Final, ticket_at(30).issued);
        let tickets = [31, 32].map(|now| misses.ticket(ME, b"a", false, ticket_at(now).issued));
        assert_eq!(tickets, [Some(ticket_at(20)), None]);
    }

    #[test]
    fn endless_misses_take_fixed_memory_and_guard_their_own_keys_and_few_others() {
        for (seconds, misses_per_second, guarded_seconds) in [(900, 500, 120), (30, 100_000, 20)] {
            let mut misses = MissTickets::new(ticket_at(0), false);
            let key = |second: u64, number: u64| (second << 32 | number).to_le_bytes();
            for now in 0..seconds {
                (0..misses_per_second)
                    .for_each(|number| misses.note_miss(ME, &key(now, number), ticket_at(now)));
                assert!(misses.recent.len() <= MAX_MISSES && misses.filters.len() <= MAX_FILTERS);
                for then in now.saturating_sub(guarded_seconds)..=now {
                    let ticket = misses.ticket(ME, &key(then, 0), false, ticket_at(now).issued);
                    assert!(ticket.unwrap().tick <= Tick(then));
                }
            }
            let now = ticket_at(seconds).issued;
            let is_false_positive =
                |number: &u64| misses.ticket(ME, &key(9999, *number), false, now).is_some();
            assert!((0..10_000).filter(is_false_positive).count() < 50);
        }
    }
}
