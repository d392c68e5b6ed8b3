//! Tickets: a miss hands one out, and the put that follows brings it back.
//!
//! ```text
//! | instance id: 16 | tick: 8 | time of the miss: 8 | lease id or 0: 8 | CRC32 of the rest: 4 |
//! ```
//!
//! The checksum distinguishes a made-up or damaged ticket from a real ticket of an earlier daemon.
//! It need not be a signature, because anyone who may put with a ticket may also put without one.

use std::num::NonZeroU64;

use crate::Moment;

/// Identifies one run of one daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct InstanceId(pub u128);

impl InstanceId {
    pub fn to_bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(u128::from_le_bytes(bytes.try_into().ok()?)))
    }
}

/// The count of invalidations so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Tick(pub u64);

/// Identifies one grant of a lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseId(pub NonZeroU64);

/// Records when a load began, relative to one daemon's invalidations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    pub instance: InstanceId,
    pub tick: Tick,
    pub issued: Moment,
    pub lease: Option<LeaseId>,
}

/// The error for bytes that are not a ticket from any daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("ticket was not issued by a cache; send the one from a miss or from NewTicket, unchanged")]
pub struct MalformedTicket;

const BODY_BYTES: usize = 40;
const TICKET_BYTES: usize = BODY_BYTES + 4;

impl Ticket {
    pub fn encode(&self) -> [u8; TICKET_BYTES] {
        let mut bytes = [0; TICKET_BYTES];
        bytes[..16].copy_from_slice(&self.instance.to_bytes());
        let words = [self.tick.0, self.issued.0, self.lease.map_or(0, |lease| lease.0.get())];
        bytes[16..BODY_BYTES].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        let checksum = crc32fast::hash(&bytes[..BODY_BYTES]);
        bytes[BODY_BYTES..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, MalformedTicket> {
        let (body, checksum) = bytes.split_first_chunk::<BODY_BYTES>().ok_or(MalformedTicket)?;
        if checksum != crc32fast::hash(body).to_le_bytes() {
            return Err(MalformedTicket);
        }
        let word = |index: usize| u64::from_le_bytes(body.as_chunks().0[index]);
        Ok(Self {
            instance: InstanceId::from_bytes(&body[..16]).ok_or(MalformedTicket)?,
            tick: Tick(word(2)),
            issued: Moment(word(3)),
            lease: NonZeroU64::new(word(4)).map(LeaseId),
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_survives_encoding_and_any_change_to_it_is_noticed() {
        let lease = NonZeroU64::new(9).map(LeaseId);
        let ticket = Ticket { instance: InstanceId(!7), tick: Tick(3), issued: Moment(5), lease };
        let bytes = ticket.encode();
        assert_eq!(Ticket::decode(&bytes), Ok(ticket));
        for index in 0..bytes.len() {
            let mut changed = bytes;
            changed[index] ^= 1;
            assert_eq!(Ticket::decode(&changed), Err(MalformedTicket));
            assert_eq!(Ticket::decode(&bytes[..index]), Err(MalformedTicket));
        }
        assert_eq!(Ticket::decode(&[0; TICKET_BYTES]), Err(MalformedTicket));
    }
}
