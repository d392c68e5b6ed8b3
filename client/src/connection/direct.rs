//! Reads from the daemon's shared memory.

use std::cell::Cell;

use bytes::Bytes;
use epg_cache_arena::{
    Clock, InstanceId, Read, Stripe, SystemClock, fork_generation,
    shm::{self, AttachError, Attached},
};
use epg_cache_proto::AttachResponse;

use crate::{Key, Ticket};

thread_local! {
    /// This thread's stripe of the hint segment, with the [`Direct::identity`] for which it was
    /// taken. The thread takes a new stripe after a fork, or when the daemon has been replaced.
    static STRIPE: Cell<Option<((InstanceId, u64), Stripe)>> = const { Cell::new(None) };
}

/// The result of a read from shared memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DirectRead {
    Hit,
    /// The key is not cached.
    Miss,
    /// Shared memory gave no answer, so the daemon must be asked.
    Unknown,
}

/// A mapping of one daemon's segments.
pub struct Direct {
    attached: Attached,
    /// The daemon's instance id, and this process's fork generation.
    identity: (InstanceId, u64),
}

impl Direct {
    pub fn attach(attach_response: &AttachResponse) -> Result<Self, AttachError> {
        let attached = shm::attach(
            &attach_response.segment_name,
            attach_response.layout_version,
            &attach_response.instance_id,
        )?;
        Ok(Self { identity: (attached.segment.instance(), fork_generation()), attached })
    }

    /// Copies the value on a hit, and counts the hit. A miss is not counted, because the daemon
    /// counts it if it is asked next. Otherwise, call [`Self::count_miss`].
    #[inline]
    pub fn read(&self, key: &Key, value: &mut Vec<u8>) -> DirectRead {
        self.read_up_to(key, usize::MAX, value)
    }

    #[inline]
    pub fn read_up_to(&self, key: &Key, max_bytes: usize, value: &mut Vec<u8>) -> DirectRead {
        let key = key.borrowed();
        match self.attached.segment.read(key, &SystemClock, max_bytes, value) {
            Read::Hit(hint) => {
                self.attached.hints.hit(self.stripe(), key.function, hint);
                DirectRead::Hit
            }
            Read::Miss => DirectRead::Miss,
            Read::TooLarge(_) | Read::Contended | Read::PerhapsInvalidated => DirectRead::Unknown,
        }
    }

    pub fn count_miss(&self, key: &Key) {
        self.attached.hints.miss(self.stripe(), key.borrowed().function);
    }

    /// Whether the daemon has renewed its liveness deadline within the last second.
    pub fn is_alive(&self) -> bool {
        SystemClock.now() < self.attached.segment.alive_until()
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(Some(Bytes::copy_from_slice(
            &self.attached.segment.ticket(SystemClock.now()).encode(),
        )))
    }

    /// Restores the hint segment if its file has been truncated.
    pub fn repair(&self) {
        // A failure is harmless: this reader's hits go uncounted until a later repair succeeds.
        let _ = self.attached.hint_file.repair();
    }

    #[inline]
    fn stripe(&self) -> Stripe {
        match STRIPE.get() {
            Some((identity, stripe)) if identity == self.identity => stripe,
            _ => {
                let stripe = self.attached.hints.take_stripe();
                STRIPE.set(Some((self.identity, stripe)));
                stripe
            }
        }
    }
}
