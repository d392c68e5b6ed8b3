//! The steps of a put: prepare it, check it, write it, and finish it.
//!
//! A small value is stored in one go, unless it takes long to make room for it. Any other put is a
//! [`SlicedPut`], which is done in slices so that other calls can run in between. A sliced put is checked
//! again before each slice, so the check always holds at the moment of publishing.

use epg_cache_arena::{Clock, MalformedTicket};

use super::{
    Engine, Mode, Outcome, Put, SLICE_BYTES,
    put_check::PreparedPut,
    store::{SlicedWrite, WriteProgress},
};

/// A put that is being done in slices. From its first slice on, it may pin a part of the arena. So
/// the caller must run it to its end, and should run large sliced puts one at a time.
pub struct SlicedPut<'a> {
    prepared: PreparedPut<'a>,
    write: SlicedWrite,
}

impl<'a> SlicedPut<'a> {
    fn new(prepared: PreparedPut<'a>) -> Box<Self> {
        let Put { value, ignores_database, options, .. } = prepared.put;
        // The old value must stay if the put's condition depends on it, or if it is something like
        // a session or a lock, which cannot be loaded again, or if it serves as the previous value.
        // Only a large query result may have its old value removed to make room.
        let keeps_old_value = options.mode != Mode::Set
            || ignores_database
            || !options.grace.is_zero()
            || value.len() <= SLICE_BYTES;
        let write = SlicedWrite::new(&prepared.new_value(), keeps_old_value);
        Box::new(Self { prepared, write })
    }
}

pub enum PutProgress<'a> {
    Done(Outcome),
    /// The put takes more than a slice or two of work. Its key is unchanged so far.
    Unfinished(Box<SlicedPut<'a>>),
}

impl<C: Clock> Engine<C> {
    /// Runs a put to its end, for a caller that shares the engine with nobody.
    pub fn put(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let mut sliced_put = match self.start_put(put)? {
            PutProgress::Done(outcome) => return Ok(outcome),
            PutProgress::Unfinished(sliced_put) => sliced_put,
        };
        loop {
            if let Some(outcome) = self.advance_put(&mut sliced_put) {
                return Ok(outcome);
            }
        }
    }

    /// From this call on, an invalidation overtakes the put even if it has no ticket.
    pub fn start_put<'a>(&mut self, put: Put<'a>) -> Result<PutProgress<'a>, MalformedTicket> {
        if put.value.len() > SLICE_BYTES {
            return self.begin_sliced_put(put).map(PutProgress::Unfinished);
        }
        // Each prefetch comes a step before its memory is needed.
        let bucket = self.store.prefetch_for_put(put.key);
        let prepared = self.prepare_put(put)?;
        self.store.prefetch_first_entry(bucket);
        if put.ticket.is_none() {
            self.key_history.prefetch_for_write(prepared.digest);
        }
        let outcome = self.check_put(&prepared).or_else(|| {
            self.apply_hints();
            outcome_of(self.store.write_at_once(&prepared.new_value()))
        });
        let Some(outcome) = outcome else {
            return Ok(PutProgress::Unfinished(SlicedPut::new(prepared)));
        };
        // This prefetch is for the next put.
        self.store.prefetch_victim();
        Ok(PutProgress::Done(self.finish_put(&prepared, outcome)))
    }

    /// Answers a put whose tables cannot be resolved, because the database is out of reach.
    pub fn refuse_as_suspended(&mut self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let prepared = self.prepare_put(Put { tables: &[], rows: &[], ..put })?;
        let outcome = self.unmet_condition(&put).unwrap_or(Outcome::Suspended);
        Ok(self.finish_put(&prepared, outcome))
    }

    pub(super) fn begin_sliced_put<'a>(
        &mut self,
        put: Put<'a>,
    ) -> Result<Box<SlicedPut<'a>>, MalformedTicket> {
        self.prepare_put(put).map(SlicedPut::new)
    }

    /// Does one slice of a sliced put. Returns its outcome once it has one.
    pub fn advance_put(&mut self, sliced_put: &mut SlicedPut<'_>) -> Option<Outcome> {
        let SlicedPut { prepared, write } = sliced_put;
        let outcome = if let Some(refusal) = self.check_put(prepared) {
            self.store.abandon_write(write);
            refusal
        } else {
            self.apply_hints();
            outcome_of(self.store.advance_write(write, &prepared.new_value()))?
        };
        Some(self.finish_put(prepared, outcome))
    }
}

fn outcome_of(progress: WriteProgress) -> Option<Outcome> {
    match progress {
        WriteProgress::Published => Some(Outcome::Stored),
        WriteProgress::NoRoom => Some(Outcome::NoRoom),
        WriteProgress::Unfinished => None,
    }
}
