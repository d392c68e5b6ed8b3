//! A stock client's reads. Each miss leaves a ticket for the store that follows.

use std::cell::LazyCell;

use epg_cache_arena::{Clock, KeyRef, Moment, SystemClock};
use smallvec::SmallVec;

use super::Connection;
use crate::{Answer, BATCH_KEYS, BatchReply, Get, Item, Lookup, SHARED_COPY_BYTES, Stopping};

impl Connection {
    /// Answers the first names as [`crate::Cache::get_batch`] does, and returns how many. After
    /// an [`Answer::TooLarge`], call [`Self::get_large`] for that name.
    pub fn get_batch(&mut self, names: &[&[u8]], reply: &mut impl BatchReply) -> usize {
        let keyspace = &self.keyspace;
        let keys: SmallVec<[KeyRef<'_>; BATCH_KEYS]> =
            names.iter().take(BATCH_KEYS).map(|name| keyspace.rules.key(name)).collect();
        // The tickets are noted afterwards, so that their lock is not taken under the engine's.
        let mut answers = SmallVec::<[_; BATCH_KEYS]>::new();
        let keep = |answer| answers.push(answer);
        let answered = keyspace.cache.get_batch_observed(keys.iter().copied(), None, reply, keep);
        let now = LazyCell::new(|| SystemClock.now());
        for (name, answer) in names.iter().zip(&answers) {
            self.note_read(name, answer, || *now);
        }
        answered
    }

    /// Reads a value that a batch found too large, at `bytes`. Returns `None` for a miss. `reserve`
    /// and its result are those of [`crate::Cache::get_large`].
    pub async fn get_large<R, E, F>(
        &mut self,
        name: &[u8],
        bytes: usize,
        reserve: impl FnMut(usize) -> F,
    ) -> Result<Option<(Item, R)>, E>
    where
        F: Future<Output = Result<R, E>>,
        R: Send + 'static,
        E: From<Stopping>,
    {
        // If the value has become this small meanwhile, it fits the reservation for the larger one.
        let max_bytes = SHARED_COPY_BYTES.min(bytes);
        let get = Get {
            key: self.keyspace.rules.key(name),
            lease_request: None,
            waits: false,
            max_bytes,
        };
        let (lookup, reservation) = self.keyspace.cache.get_large(&get, bytes, reserve).await?;
        let Lookup::Answered(answer) = lookup else { unreachable!("this lookup does not wait") };
        self.note_read(name, &answer, || SystemClock.now());
        Ok(match answer {
            Answer::Hit(item) => Some((item, reservation)),
            Answer::Miss(..) | Answer::TooLarge(_) => None,
        })
    }

    fn note_read<V>(&mut self, name: &[u8], answer: &Answer<V>, now: impl FnOnce() -> Moment) {
        let owner = self.owner;
        match *answer {
            Answer::Hit(_) => {
                _ = self.with_tickets(name, |tickets| tickets.note_hit(owner, name, now()))
            }
            Answer::Miss(ticket, _) => {
                self.has_missed = true;
                self.with_tickets(name, |tickets| tickets.note_miss(owner, name, ticket));
            }
            Answer::TooLarge(_) => {}
        }
    }
}
