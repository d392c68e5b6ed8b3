//! Storing a put.
//!
//! A small value is stored in one go, unless it takes long to make room for it. Any other is an
//! [`Upload`], done in slices between which other calls run. Either way the value is judged at the
//! moment of publishing.

use epg_cache_arena::{Clock, MalformedTicket, Offset};

use super::{
    Engine, Mode, Outcome, Put, SLICE_BYTES, SLICE_WORDS,
    admission::Admitted,
    eviction::Loss,
    heap::Block,
    sizing::Origin,
    store::reclaim::{Progress, SpaceReclaimer},
};

/// A put that is stored in one go may take this much work to make room.
const AT_ONCE_WORDS: u64 = 2 * SLICE_WORDS;

/// A put under way. Once advanced it pins a part of the arena, so run it to its end, and run large
/// ones one at a time.
pub struct Upload<'a> {
    admitted: Admitted<'a>,
    reclaimer: SpaceReclaimer,
    block: Option<Block>,
    filled_bytes: usize,
}

impl<'a> Upload<'a> {
    fn new(admitted: Admitted<'a>) -> Box<Self> {
        let reclaimer = SpaceReclaimer::new(admitted.entry().words());
        Box::new(Self { admitted, reclaimer, block: None, filled_bytes: 0 })
    }
}

pub enum Started<'a> {
    Done(Outcome),
    /// It takes more than a slice or two of work. The key is as it was.
    Unfinished(Box<Upload<'a>>),
}

impl<C: Clock> Engine<C> {
    /// Runs a put to its end, for a caller that shares the engine with nobody.
    pub fn put(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let mut upload = match self.start_put(put)? {
            Started::Done(outcome) => return Ok(outcome),
            Started::Unfinished(upload) => upload,
        };
        loop {
            if let Some(outcome) = self.advance_upload(&mut upload) {
                return Ok(outcome);
            }
        }
    }

    /// From this call on, an invalidation overtakes the put even if it has no ticket.
    pub fn start_put<'a>(&mut self, put: Put<'a>) -> Result<Started<'a>, MalformedTicket> {
        if put.value.len() > SLICE_BYTES {
            return self.begin_upload(put).map(Started::Unfinished);
        }
        // Each fetch is asked for a step before it is needed.
        let bucket = self.segment().geometry().bucket_of(self.segment().hash(put.key));
        self.store.heap.writer.prefetch_bucket(bucket);
        self.store.prefetch_victims_chain();
        let admitted = self.admit(put)?;
        self.store.heap.writer.prefetch(self.store.heap.writer.first_in(bucket));
        let Some(outcome) = self.check_put(&admitted).or_else(|| self.store_at_once(&admitted))
        else {
            return Ok(Started::Unfinished(Upload::new(admitted)));
        };
        // The next put then finds it at hand.
        self.store.prefetch_victim();
        Ok(Started::Done(self.finish_put(&admitted, outcome)))
    }

    /// `None` if it would take too long to make room.
    fn store_at_once(&mut self, admitted: &Admitted<'_>) -> Option<Outcome> {
        self.follow_hints();
        let (entry, writer) = (admitted.entry(), &self.store.heap.writer);
        let (words, mut old) = (entry.words(), writer.find(entry.key).map(|old| old.offset()));
        if let Some(at) = old {
            if self.store.heap.block(at).words >= words {
                return Some(self.overwrite(at, admitted));
            } else if self.store.cause_of_death(&writer.entry(at)).is_some() {
                self.store.remove(at, Loss::Replaced);
                old = None;
            } else {
                self.store.spare(at);
            }
        }
        let mut reclaimer = SpaceReclaimer::new(words);
        match reclaimer.advance(&mut self.store, AT_ONCE_WORDS) {
            Progress::Cleared(block) => {
                self.write(block, admitted);
                Some(match old {
                    Some(_) => self.replace(block, admitted),
                    None => self.publish(block, admitted.origin),
                })
            }
            Progress::Impossible => Some(Outcome::NoRoom),
            Progress::Paused => {
                reclaimer.release(&mut self.store);
                None
            }
        }
    }

    /// The old value's space is reused, yet no reader may find the key missing in between.
    fn overwrite(&mut self, old: Offset, admitted: &Admitted<'_>) -> Outcome {
        let (bucket, words) = (self.store.heap.writer.bucket_of(old), admitted.entry().words());
        self.store.heap.writer.set_busy(bucket, true);
        let hole = self.store.remove(old, Loss::Replaced);
        let heap = &mut self.store.heap;
        let block = heap.allocate(words).unwrap_or_else(|| heap.cut_from(hole, words));
        self.write(block, admitted);
        let outcome = self.publish(block, admitted.origin);
        self.store.heap.writer.set_busy(bucket, false);
        outcome
    }

    fn write(&mut self, block: Block, admitted: &Admitted<'_>) {
        self.store.heap.writer.write_header(block.at, &admitted.entry());
        self.store.heap.writer.write_value(block.at, 0, admitted.put.value);
    }

    /// Publishes a finished entry in place of any old one, which readers see as one change.
    fn replace(&mut self, block: Block, admitted: &Admitted<'_>) -> Outcome {
        let bucket = self.store.heap.writer.bucket_of(block.at);
        self.store.heap.writer.set_busy(bucket, true);
        self.discard(admitted.put.key);
        let outcome = self.publish(block, admitted.origin);
        self.store.heap.writer.set_busy(bucket, false);
        outcome
    }

    /// Answers a put whose tables cannot be told, since the database is out of reach.
    pub fn suspend(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let admitted = self.admit(Put { tables: &[], ..put })?;
        let outcome = self.unmet_condition(&put).unwrap_or(Outcome::Suspended);
        Ok(self.finish_put(&admitted, outcome))
    }

    pub(super) fn begin_upload<'a>(
        &mut self,
        put: Put<'a>,
    ) -> Result<Box<Upload<'a>>, MalformedTicket> {
        self.admit(put).map(Upload::new)
    }

    /// Does one slice of an upload. Returns its outcome once it has one.
    pub fn advance_upload(&mut self, upload: &mut Upload<'_>) -> Option<Outcome> {
        if let Some(refusal) = self.check_put(&upload.admitted) {
            upload.reclaimer.release(&mut self.store);
            if let Some(block) = upload.block.take() {
                self.store.heap.free(block);
            }
            return Some(self.finish_put(&upload.admitted, refusal));
        }
        self.follow_hints();
        match upload.block {
            None => self.clear_slice(upload),
            Some(block) => self.fill_slice(upload, block),
        }
    }

    fn clear_slice(&mut self, upload: &mut Upload<'_>) -> Option<Outcome> {
        let Upload { admitted, reclaimer, block, .. } = upload;
        let Put { key, value, ignores_database, options, .. } = admitted.put;
        if options.mode != Mode::Set || ignores_database || value.len() <= SLICE_BYTES {
            // The put or a caller may depend on the old value, so that must be the last to be evicted.
            if let Some(old) = self.store.offset_of(key) {
                self.store.spare(old);
            }
        } else if self.store.heap.free_words() < admitted.entry().words() {
            // Large rows stay readable only if no other entry has to go for that.
            self.discard(key);
        }
        match reclaimer.advance(&mut self.store, SLICE_WORDS) {
            Progress::Cleared(cleared) => {
                self.store.heap.writer.write_header(cleared.at, &admitted.entry());
                *block = Some(cleared);
                None
            }
            Progress::Paused => None,
            Progress::Impossible => Some(self.finish_put(admitted, Outcome::NoRoom)),
        }
    }

    fn fill_slice(&mut self, upload: &mut Upload<'_>, block: Block) -> Option<Outcome> {
        let Upload { admitted, filled_bytes, .. } = upload;
        let value = admitted.put.value;
        let end = value.len().min(*filled_bytes + SLICE_BYTES);
        self.store.heap.writer.write_value(block.at, *filled_bytes, &value[*filled_bytes..end]);
        *filled_bytes = end;
        if end < value.len() {
            return None;
        }
        let outcome = self.replace(block, admitted);
        Some(self.finish_put(admitted, outcome))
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
}
