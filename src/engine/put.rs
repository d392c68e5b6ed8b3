//! Storing a put.
//!
//! A small value is stored in one go. A large one is an [`Upload`], done in slices between which
//! other calls run. Either way the value is judged at the moment of publishing.

use epg_cache_arena::{Clock, MalformedTicket};

use super::{
    Engine, Mode, Outcome, Put, SLICE_BYTES, SLICE_WORDS,
    admission::Admitted,
    clearing::{Clearing, Progress},
    eviction::Loss,
    heap::Block,
    sizing::Origin,
};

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
        let old = self.store.offset_of(put.key);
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
        if let Some(refusal) = self.judge(&upload.admitted) {
            upload.clearing.release(&mut self.store);
            if let Some(block) = upload.block.take() {
                self.store.heap.free(block);
            }
            return Some(self.settle(&upload.admitted, refusal));
        }
        self.follow_hints();
        match upload.block {
            None => self.clear_slice(upload),
            Some(block) => self.fill_slice(upload, block),
        }
    }

    fn clear_slice(&mut self, upload: &mut Upload<'_>) -> Option<Outcome> {
        let Upload { admitted, clearing, block, .. } = upload;
        if admitted.put.terms.mode != Mode::Set {
            // The put depends on the old value, so that must be the last to be evicted.
            if let Some(old) = self.store.offset_of(admitted.put.key) {
                self.store.spare(old);
            }
        } else if self.store.heap.free_words() < admitted.entry().words() {
            // The old value stays readable only if no other entry has to go for that.
            self.discard(admitted.put.key);
        }
        match clearing.advance(&mut self.store, SLICE_WORDS) {
            Progress::Cleared(cleared) => {
                self.store.heap.writer.describe(cleared.at, &admitted.entry());
                *block = Some(cleared);
                None
            }
            Progress::Paused => None,
            Progress::Impossible => Some(self.settle(admitted, Outcome::Declined)),
        }
    }

    fn fill_slice(&mut self, upload: &mut Upload<'_>, block: Block) -> Option<Outcome> {
        let Upload { admitted, filled_bytes, .. } = upload;
        let Put { key, value, .. } = admitted.put;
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
