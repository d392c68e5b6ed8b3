//! Puts: what one asks for, and storing it.
//!
//! A small value is stored in one go. A large one is an [`Upload`], done in slices between which
//! other calls run. Either way the value is judged at the moment of publishing.

use std::time::Duration;

use bytes::Bytes;
use epg_cache_arena::{Clock, KeyRef, MalformedTicket, Serial, Ticket};

use super::{
    Engine, Owner, SLICE_BYTES, SLICE_WORDS,
    admission::Admitted,
    clearing::{Clearing, Progress},
    eviction::Loss,
    heap::Block,
    sizing::Origin,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    For(Duration),
    UntilUnixMs(u64),
}

/// The fields mean what `PutRequest` in `cache.proto` says, and are within its limits.
#[derive(Debug, Clone, Copy)]
pub struct Put<'a> {
    pub key: KeyRef<'a>,
    pub value: &'a Bytes,
    pub ticket: Option<Ticket>,
    pub tables: &'a [String],
    pub tags: &'a [String],
    pub lifetime: Option<Lifetime>,
    pub ignores_database: bool,
    pub terms: Terms,
}

impl<'a> Put<'a> {
    /// With no ticket, labels or lifetime.
    pub fn plain(key: KeyRef<'a>, value: &'a Bytes) -> Self {
        let terms = Terms::default();
        Self {
            key,
            value,
            ticket: None,
            tables: &[],
            tags: &[],
            lifetime: None,
            ignores_database: false,
            terms,
        }
    }
}

/// What a put can say only in memcached's protocol.
#[derive(Debug, Clone, Copy, Default)]
pub struct Terms {
    pub mode: Mode,
    pub flags: u32,
    /// See [`Engine::invalidate_as`]. Unless it swaps, such a caller is not told that it was
    /// overtaken, so the value that it meant to replace goes then too.
    pub author: Option<Owner>,
}

/// What the key must hold at the moment of publishing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Mode {
    /// Anything or nothing.
    #[default]
    Set,
    /// Nothing.
    Add,
    /// Any value.
    Replace,
    /// This value.
    Swap(Serial),
    /// This value, which is all that changes: the entry keeps its tick, labels, flags and expiry.
    Amend(Serial),
    /// This value, which the put repeats: only the entry's lifetime changes.
    Touch(Serial),
}

/// The first four mean what `PutOutcome` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Overtaken,
    Suspended,
    Declined,
    /// The [`Mode`] asks for a value, and there is none.
    Absent,
    /// The key holds a value that the [`Mode`] rules out.
    Conflict,
}

/// A put under way. It pins a part of the arena, so run one at a time, and to its end.
pub struct Upload<'a> {
    admitted: Admitted<'a>,
    clearing: Clearing,
    block: Option<Block>,
    filled_bytes: usize,
}

impl<C: Clock> Engine<C> {
    pub fn put(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        // Each fetch is asked for a step before it is needed.
        let bucket = self.segment().geometry().bucket_of(self.segment().hash(put.key));
        self.store.heap.writer.prefetch_bucket(bucket);
        self.store.prefetch_victims_chain();
        let admitted = self.admit(put)?;
        self.store.heap.writer.prefetch(self.store.heap.writer.first_in(bucket));
        if let Some(refusal) = self.judge(&admitted) {
            return Ok(self.settle(&admitted, refusal));
        }
        self.follow_hints();
        // The old value's space is reused, yet no reader may find the key missing in between.
        let old = self.store.heap.writer.find(put.key).map(|entry| entry.offset());
        if let Some(old) = old {
            self.store.heap.writer.set_busy(bucket, true);
            self.store.remove(old, Loss::Replaced);
        }
        let entry = admitted.entry();
        let outcome = match Clearing::new(entry.words()).advance(&mut self.store, u64::MAX) {
            Progress::Cleared(block) => {
                self.store.heap.writer.describe(block.at, &entry);
                self.store.heap.writer.fill(block.at, 0, put.value);
                self.publish(block, admitted.origin)
            }
            Progress::Paused | Progress::Impossible => Outcome::Declined,
        };
        if old.is_some() {
            self.store.heap.writer.set_busy(bucket, false);
        }
        // The next put then finds it at hand.
        self.store.prefetch_victim();
        Ok(self.settle(&admitted, outcome))
    }

    /// Answers a put whose tables cannot be told, since the database is out of reach.
    pub fn suspend(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let admitted = self.admit(Put { tables: &[], ..put })?;
        let outcome = self.unmet_condition(&put).unwrap_or(Outcome::Suspended);
        Ok(self.settle(&admitted, outcome))
    }

    /// From this call on, an invalidation overtakes the put even if it has no ticket.
    pub fn begin_upload<'a>(&mut self, put: Put<'a>) -> Result<Upload<'a>, MalformedTicket> {
        let admitted = self.admit(put)?;
        let clearing = Clearing::new(admitted.entry().words());
        Ok(Upload { admitted, clearing, block: None, filled_bytes: 0 })
    }

    /// Does one slice of an upload. Returns its outcome once it has one.
    pub fn advance_upload(&mut self, upload: &mut Upload<'_>) -> Option<Outcome> {
        let Upload { admitted, clearing, block, filled_bytes } = upload;
        if let Some(refusal) = self.judge(admitted) {
            clearing.release(&mut self.store);
            if let Some(block) = block.take() {
                self.store.heap.free(block);
            }
            return Some(self.settle(admitted, refusal));
        }
        self.follow_hints();
        let (key, value) = (admitted.put.key, admitted.put.value);
        let Some(block) = *block else {
            if admitted.put.terms.mode != Mode::Set {
                // The put depends on the old value, so that must be the last to be evicted.
                if let Some(old) = self.store.heap.writer.find(key).map(|it| it.offset()) {
                    self.store.spare(old);
                }
            } else if self.store.heap.free_words() < admitted.entry().words() {
                // The old value stays readable only if no other entry has to go for that.
                self.discard(key);
            }
            match clearing.advance(&mut self.store, SLICE_WORDS) {
                Progress::Cleared(cleared) => {
                    self.store.heap.writer.describe(cleared.at, &admitted.entry());
                    *block = Some(cleared);
                }
                Progress::Paused => {}
                Progress::Impossible => return Some(self.settle(admitted, Outcome::Declined)),
            }
            return None;
        };
        let end = value.len().min(*filled_bytes + SLICE_BYTES);
        self.store.heap.writer.fill(block.at, *filled_bytes, &value[*filled_bytes..end]);
        *filled_bytes = end;
        if end < value.len() {
            return None;
        }
        let bucket = self.store.heap.writer.bucket_of(block.at);
        self.store.heap.writer.set_busy(bucket, true);
        self.discard(key);
        let outcome = self.publish(block, admitted.origin);
        self.store.heap.writer.set_busy(bucket, false);
        Some(self.settle(admitted, outcome))
    }

    fn publish(&mut self, block: Block, origin: Origin) -> Outcome {
        self.store.insert(block, origin);
        let writer = &self.store.heap.writer;
        self.sweep.note_entry(
            writer.bucket_of(block.at),
            &writer.entry(block.at),
            &self.store.clock,
        );
        Outcome::Stored
    }

    /// Draws the consequences of an outcome for the counts, an older value and the key's lease.
    fn settle(&mut self, admitted: &Admitted<'_>, outcome: Outcome) -> Outcome {
        let Admitted { put, digest, .. } = *admitted;
        let holds_lease = put.ticket.is_some_and(|it| self.holds_lease(digest, put.key, it));
        match outcome {
            Outcome::Stored => {
                if self.leases.holder(digest, put.key).is_some() {
                    self.serve_waiters(digest, put.value);
                    // Loaders do not wait for their puts, so this one's may be older yet come later.
                    if put.ticket.is_none() {
                        let tick = self.store.heap.writer.invalidate([]);
                        self.drops.note_key(digest, tick, put.terms.author);
                    }
                }
            }
            Outcome::Overtaken => {
                self.store.ledger.count(put.key.function, |usage| usage.overtaken_puts += 1);
                if put.terms.author.is_some() && !matches!(put.terms.mode, Mode::Swap(_)) {
                    self.discard(put.key);
                }
                if holds_lease {
                    self.pass_on(digest);
                }
            }
            Outcome::Suspended | Outcome::Declined => {
                self.discard(put.key);
                if holds_lease {
                    self.dismiss_waiters(digest);
                }
            }
            Outcome::Absent | Outcome::Conflict => {}
        }
        outcome
    }
}
