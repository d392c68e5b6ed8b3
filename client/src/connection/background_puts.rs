//! Tracks the puts that `get_or_load` has sent without waiting, until the daemon answers them.

use std::collections::VecDeque;

use super::{Lease, Warnings};
use crate::{Error, Key, PutOutcome};

/// Beyond either limit, a caller waits for its own put. That applies backpressure to a backend that
/// is faster than its daemon.
const MAX_PUTS: usize = 512;
const MAX_BYTES: usize = 4 << 20;

/// The work that remains when the put of a loaded value is answered: logging a failure, and ending
/// the lease.
pub struct PutCompletion {
    pub key: Key,
    pub lease: Option<Lease>,
    /// Whether the put's ticket names the lease, in which case the daemon ends the lease itself. A
    /// ticket from `with_ticket` names no lease.
    pub ticket_names_lease: bool,
}

impl PutCompletion {
    pub fn complete(self, outcome: Result<PutOutcome, Error>, warnings: &Warnings) {
        let outcome = outcome.inspect_err(|error| warnings.not_cached(&self.key, error));
        let Some(lease) = self.lease else { return };
        match outcome {
            Ok(PutOutcome::Stored) => lease.mark_ended(),
            Ok(_) if self.ticket_names_lease => lease.mark_ended(),
            Ok(PutOutcome::Overtaken) | Err(Error::Unavailable(_)) => drop(lease),
            Ok(_) | Err(_) => lease.release_as_uncacheable(),
        }
    }
}

#[derive(Default)]
pub(super) struct BackgroundPuts {
    /// Each put's request id, size in bytes and completion, sorted by id.
    puts: VecDeque<(u64, usize, PutCompletion)>,
    bytes: usize,
}

impl BackgroundPuts {
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.puts.len() < MAX_PUTS && self.bytes + bytes <= MAX_BYTES
    }

    pub fn add(&mut self, id: u64, bytes: usize, completion: PutCompletion) {
        self.bytes += bytes;
        self.puts.push_back((id, bytes, completion));
    }

    pub fn take(&mut self, id: u64) -> Option<PutCompletion> {
        let index = self.puts.binary_search_by_key(&id, |(id, ..)| *id).ok()?;
        let (_, bytes, completion) = self.puts.remove(index)?;
        self.bytes -= bytes;
        Some(completion)
    }

    pub fn is_empty(&self) -> bool {
        self.puts.is_empty()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.puts.iter().any(|(.., completion)| completion.key == *key)
    }
}
