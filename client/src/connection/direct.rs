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
    /// This thread's stripe, and whose it is. A forked child or a new daemon calls for a new one.
    static STRIPE: Cell<Option<((InstanceId, u64), Stripe)>> = const { Cell::new(None) };
}

/// What a direct read found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seen {
    Hit,
    /// Not counted yet, since the daemon counts it if it is asked next.
    Miss,
    /// Only the daemon can tell.
    Unknown,
}

pub struct Direct {
    attached: Attached,
    identity: (InstanceId, u64),
}

impl Direct {
    pub fn attach(offer: &AttachResponse) -> Result<Self, AttachError> {
        let attached = shm::attach(&offer.segment_name, offer.layout_version, &offer.instance_id)?;
        Ok(Self { identity: (attached.segment.instance(), fork_generation()), attached })
    }

    #[inline]
    pub fn read(&self, key: &Key, value: &mut Vec<u8>) -> Seen {
        self.read_up_to(key, usize::MAX, value)
    }

    #[inline]
    pub fn read_up_to(&self, key: &Key, max_bytes: usize, value: &mut Vec<u8>) -> Seen {
        let key = key.borrowed();
        match self.attached.segment.read(key, &SystemClock, max_bytes, value) {
            Read::Hit(hint) => {
                self.attached.hints.hit(self.stripe(), key.function, hint);
                Seen::Hit
            }
            Read::Miss => Seen::Miss,
            Read::TooLarge(_) | Read::Contended => Seen::Unknown,
        }
    }

    pub fn count_miss(&self, key: &Key) {
        self.attached.hints.miss(self.stripe(), key.borrowed().function);
    }

    /// Whether the daemon has shown within the last second that it runs.
    pub fn is_alive(&self) -> bool {
        SystemClock.now() < self.attached.segment.alive_until()
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(Some(Bytes::copy_from_slice(
            &self.attached.segment.ticket(SystemClock.now()).encode(),
        )))
    }

    pub fn repair(&self) {
        // Until it works, this reader's hits go uncounted, and that is all.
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
