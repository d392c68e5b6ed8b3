//! Puts: whether a value may still be stored, and storing it.
//!
//! A small value is stored in one go. A large one is an [`Upload`], done in slices between which
//! other calls run. Either way the value is judged at the moment of publishing.

use std::time::Duration;

use bytes::Bytes;
use epg_cache_arena::{
    Clock, EntryMeta, Expiry, KeyRef, MalformedTicket, NewEntry, Stamp, Tick, Ticket,
};

use super::{
    Engine, SLICE_BYTES, SLICE_WORDS,
    clearing::{Clearing, Progress},
    heap::Block,
    scopes::{Digest, Stamps},
    store::Loss,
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
}

/// The variants mean what `PutOutcome` in `cache.proto` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Overtaken,
    Suspended,
    Declined,
}

/// A put that has been counted and given its place in time.
struct Admitted<'a> {
    put: Put<'a>,
    digest: Digest,
    meta: EntryMeta,
    stamps: Stamps,
}

impl Admitted<'_> {
    fn entry(&self) -> NewEntry<'_> {
        let (key, value_bytes) = (self.put.key, self.put.value.len());
        NewEntry { key, meta: self.meta, stamps: &self.stamps, value_bytes }
    }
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
                self.publish(block)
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
        Ok(self.settle(&admitted, Outcome::Suspended))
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
            // The old value stays readable only if no other entry has to go for that.
            if self.store.heap.free_words() < admitted.entry().words() {
                self.remove_key(key, Loss::Replaced);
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
        self.remove_key(key, Loss::Replaced);
        let outcome = self.publish(block);
        self.store.heap.writer.set_busy(bucket, false);
        Some(self.settle(admitted, outcome))
    }

    fn admit<'a>(&mut self, put: Put<'a>) -> Result<Admitted<'a>, MalformedTicket> {
        let tick = match put.ticket {
            Some(ticket) => self.check_ticket(ticket)?,
            None => self.store.segment().tick(),
        };
        self.store.ledger.count(put.key.function, |usage| {
            usage.puts += 1;
            usage.unconditional_puts += u64::from(put.ticket.is_none());
        });
        let expiry = put.lifetime.map(|lifetime| match lifetime {
            Lifetime::For(span) => Expiry::At(self.store.clock.now().after(span)),
            Lifetime::UntilUnixMs(ms) => Expiry::AtUnixMs(ms),
        });
        let tables = (!put.ignores_database).then_some(put.tables);
        Ok(Admitted {
            put,
            digest: self.scopes.digest(put.key),
            meta: EntryMeta { tick, expiry, ignores_database: put.ignores_database },
            stamps: self.scopes.covering(put.key.function, tables, put.tags),
        })
    }

    /// Returns the ticket's tick. One from this daemon's future was made up.
    pub(super) fn check_ticket(&self, ticket: Ticket) -> Result<Tick, MalformedTicket> {
        let segment = self.store.segment();
        let is_made_up = ticket.instance == segment.instance() && ticket.tick > segment.tick();
        if is_made_up { Err(MalformedTicket) } else { Ok(ticket.tick) }
    }

    /// Why the value may not be published at this moment.
    fn judge(&mut self, admitted: &Admitted<'_>) -> Option<Outcome> {
        let Admitted { put, digest, meta, stamps } = admitted;
        let (segment, clock) = (self.store.segment(), &self.store.clock);
        let now = clock.now();
        if !segment.is_in_step(meta.ignores_database, now) {
            Some(Outcome::Suspended)
        } else if put.ticket.is_some_and(|ticket| ticket.instance != segment.instance())
            || segment.is_invalidated(meta, stamps.iter().copied())
            || self.scopes.was_key_dropped_after(*digest, meta.tick)
        {
            Some(Outcome::Overtaken)
        } else if !self.held.is_empty()
            && (stamps.iter().chain((!meta.ignores_database).then_some(&Stamp::DATABASE)))
                .any(|it| self.held.contains(it))
        {
            Some(Outcome::Suspended)
        } else {
            meta.expiry?.has_passed(now, clock).then_some(Outcome::Declined)
        }
    }

    fn publish(&mut self, block: Block) -> Outcome {
        self.store.insert(block);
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
                        self.scopes.note_key_drop(digest, tick);
                    }
                }
            }
            Outcome::Overtaken => {
                self.store.ledger.count(put.key.function, |usage| usage.overtaken_puts += 1);
                if holds_lease {
                    self.pass_on(digest);
                }
            }
            Outcome::Suspended | Outcome::Declined => {
                self.remove_key(put.key, Loss::Replaced);
                if holds_lease {
                    self.dismiss_waiters(digest);
                }
            }
        }
        outcome
    }
}
