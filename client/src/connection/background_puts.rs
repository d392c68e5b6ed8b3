//! The puts that `get_or_load` has sent and not waited for.

use std::collections::VecDeque;

use super::{Lease, Warnings};
use crate::{Error, Key, PutOutcome};

/// Past either, a caller waits for its put, which holds back a backend that outruns its daemon.
const MAX_PUTS: usize = 512;
const MAX_BYTES: usize = 4 << 20;

/// What is left to do once a loaded value has been put.
pub struct Sequel {
    pub key: Key,
    pub lease: Option<Lease>,
    /// The daemon ends a lease that the put's ticket names. A caller's own ticket names none.
    pub ticket_names_lease: bool,
}

impl Sequel {
    pub fn follow(self, outcome: Result<PutOutcome, Error>, warnings: &Warnings) {
        let outcome = outcome.inspect_err(|error| warnings.not_cached(&self.key, error));
        let Some(lease) = self.lease else { return };
        match outcome {
            Ok(PutOutcome::Stored) => lease.fulfil(),
            Ok(_) if self.ticket_names_lease => lease.fulfil(),
            Ok(PutOutcome::Overtaken) | Err(Error::Unavailable(_)) => drop(lease),
            Ok(_) | Err(_) => lease.waive(),
        }
    }
}

#[derive(Default)]
pub(super) struct Unawaited {
    /// Each with its request's id and its size, in the order of the ids.
    puts: VecDeque<(u64, usize, Sequel)>,
    bytes: usize,
}

impl Unawaited {
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.puts.len() < MAX_PUTS && self.bytes + bytes <= MAX_BYTES
    }

    pub fn add(&mut self, id: u64, bytes: usize, sequel: Sequel) {
        self.bytes += bytes;
        self.puts.push_back((id, bytes, sequel));
    }

    pub fn take(&mut self, id: u64) -> Option<Sequel> {
        let place = self.puts.binary_search_by_key(&id, |(id, ..)| *id).ok()?;
        let (_, bytes, sequel) = self.puts.remove(place)?;
        self.bytes -= bytes;
        Some(sequel)
    }

    pub fn is_empty(&self) -> bool {
        self.puts.is_empty()
    }

    pub fn has(&self, key: &Key) -> bool {
        self.puts.iter().any(|(.., sequel)| sequel.key == *key)
    }
}
