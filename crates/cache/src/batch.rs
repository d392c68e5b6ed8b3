//! Lookups of several keys. Each value is copied once, from the arena straight into the port's
//! reply. The engine's lock is taken only at the first miss, and is then held for the other keys, so
//! that two callers do not split the leases of one web page.

use epg_cache_arena::{HashedKey, ItemMeta, KeyRef, PREFETCHED_KEYS, Prefetch, Sink};
use epg_cache_engine::{Lookup, SLICE_BYTES};
use smallvec::SmallVec;

use crate::{Answer, Cache, Get, LeaseRequest};

/// The most keys that one call of [`Cache::get_batch`] answers.
pub const BATCH_KEYS: usize = PREFETCHED_KEYS;

/// A reply that is being built. Its methods may run under the engine's lock, so they must not block
/// or call the cache.
pub trait BatchReply: Sink {
    /// Says how many keys come next, and roughly how large their values are in total.
    fn expect(&mut self, _keys: usize, _value_bytes: usize) {}

    /// The size of the largest value that the next key may have.
    fn max_value_bytes(&self) -> usize;

    /// On a hit, the value is what was appended after the last [`Sink::start_value`]. After any
    /// other answer, whatever was appended for this key must be thrown away.
    fn finish_key(&mut self, answer: Answer<()>) -> BatchAction;
}

/// What a batch does after a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BatchAction {
    Continue,
    /// Looks the same key up again, because the reply has made room for its value.
    Retry,
    /// Ends the batch with this key.
    Stop,
}

impl Cache {
    /// Answers the first keys, and returns how many: at least one, if there are any. It stops after
    /// [`BATCH_KEYS`] keys or one slice of copying, so that other calls can have the lock. The
    /// caller then goes on with the rest. A batch never waits for a lease.
    pub fn get_batch<'k>(
        &self,
        keys: impl Iterator<Item = KeyRef<'k>>,
        lease_request: Option<LeaseRequest>,
        reply: &mut impl BatchReply,
    ) -> usize {
        self.get_batch_observed(keys, lease_request, reply, |_| {})
    }

    /// Also shows each key's final answer to `observe`, perhaps under the lock.
    pub(crate) fn get_batch_observed<'k>(
        &self,
        keys: impl Iterator<Item = KeyRef<'k>>,
        lease_request: Option<LeaseRequest>,
        reply: &mut impl BatchReply,
        observe: impl FnMut(Answer<()>),
    ) -> usize {
        let keys: SmallVec<[_; BATCH_KEYS]> = keys.take(BATCH_KEYS).map(HashedKey::from).collect();
        // A single key gains nothing, since the read itself prefetches the whole entry.
        let prefetch =
            (keys.len() > 1).then(|| Prefetch::new(self.local.segment(), keys.iter().copied()));
        prefetch.iter().for_each(|prefetch| reply.expect(keys.len(), prefetch.estimated_bytes()));
        let sink = CountingSink { reply, copied_bytes: 0 };
        let mut batch =
            Batch { keys: &keys, prefetch: prefetch.as_ref(), answered: 0, sink, observe };
        if !batch.run(|key, max_bytes, sink| self.local.read_without_lock(key, max_bytes, sink)) {
            self.local.with_engine(|engine| {
                batch.run(|key, max_bytes, sink| {
                    // The engine would drain the hints for each hit.
                    if let answer @ Some(_) = self.local.read_without_lock(key, max_bytes, sink) {
                        return answer;
                    }
                    let get = Get { key: key.key, lease_request, waits: false, max_bytes };
                    match engine.get_into(&get, sink) {
                        Lookup::Answered(answer) => Some(answer),
                        Lookup::Waiting(_) => unreachable!("this lookup does not wait"),
                    }
                })
            });
        }
        batch.answered
    }
}

struct Batch<'a, R, O> {
    keys: &'a [HashedKey<'a>],
    prefetch: Option<&'a Prefetch<'a>>,
    answered: usize,
    sink: CountingSink<'a, R>,
    observe: O,
}

impl<'a, R: BatchReply, O: FnMut(Answer<()>)> Batch<'a, R, O> {
    /// Answers keys until the batch ends, and returns true, or until `look_up` has no answer.
    fn run(
        &mut self,
        mut look_up: impl FnMut(HashedKey<'_>, usize, &mut CountingSink<'a, R>) -> Option<Answer<()>>,
    ) -> bool {
        while let Some(&key) = self.keys.get(self.answered) {
            self.prefetch.inspect(|prefetch| prefetch.before_read(self.answered));
            let max_bytes = self.sink.reply.max_value_bytes();
            let Some(answer) = look_up(key, max_bytes, &mut self.sink) else { return false };
            let action = self.sink.reply.finish_key(answer);
            if action == BatchAction::Retry {
                continue;
            }
            (self.observe)(answer);
            self.answered += 1;
            if action == BatchAction::Stop || self.sink.copied_bytes >= SLICE_BYTES {
                break;
            }
        }
        true
    }
}

struct CountingSink<'a, R> {
    reply: &'a mut R,
    copied_bytes: usize,
}

impl<R: Sink> Sink for CountingSink<'_, R> {
    #[inline]
    fn set_item_meta(&mut self, meta: ItemMeta) {
        self.reply.set_item_meta(meta);
    }

    #[inline]
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.copied_bytes += bytes;
        self.reply.start_value(bytes)
    }
}
