//! Lookups of several keys under one hold of the lock. Each value is copied once, from the arena
//! straight into the port's reply.

use epg_cache_arena::{ItemMeta, KeyRef, Sink};
use epg_cache_engine::SLICE_BYTES;

use crate::{Answer, BATCH_KEYS, Cache, LeaseRequest};

/// A reply that is being built. Its methods run under the engine's lock, so they must not block or
/// call the cache.
pub trait BatchReply: Sink {
    /// Says how many keys come next, and roughly how large their values are in total.
    fn expect(&mut self, _keys: usize, _value_bytes: usize) {}

    /// Gets ready for the next key, and returns the size of the largest value that it can take.
    fn start_key(&mut self) -> usize;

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
        keys: impl ExactSizeIterator<Item = KeyRef<'k>> + Clone,
        lease_request: Option<LeaseRequest>,
        reply: &mut impl BatchReply,
    ) -> usize {
        self.get_batch_observed(keys, lease_request, reply, |_| {})
    }

    /// Also shows each key's final answer to `observe`, under the lock.
    pub(crate) fn get_batch_observed<'k>(
        &self,
        keys: impl ExactSizeIterator<Item = KeyRef<'k>> + Clone,
        lease_request: Option<LeaseRequest>,
        reply: &mut impl BatchReply,
        mut observe: impl FnMut(Answer<()>),
    ) -> usize {
        let keys = keys.take(BATCH_KEYS);
        self.local.with_engine(|engine| {
            let mut batch = engine.batch(keys.clone());
            reply.expect(keys.len(), batch.estimated_bytes());
            let (mut sink, mut answered) = (CountingSink { reply, copied_bytes: 0 }, 0);
            for key in keys {
                let next = loop {
                    let max_bytes = sink.reply.start_key();
                    let answer = batch.get(key, lease_request, max_bytes, &mut sink);
                    match sink.reply.finish_key(answer) {
                        BatchAction::Retry => {}
                        next => {
                            observe(answer);
                            break next;
                        }
                    }
                };
                answered += 1;
                if next == BatchAction::Stop || sink.copied_bytes >= SLICE_BYTES {
                    break;
                }
            }
            answered
        })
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
