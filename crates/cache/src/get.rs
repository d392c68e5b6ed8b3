//! Lookups of one key, and the leases that follow a miss.
//!
//! A hit takes no lock. For a large value the answer is [`Answer::TooLarge`], and the port calls
//! [`Cache::get_large`], which reserves memory first.

use std::time::Duration;

use epg_cache_arena::{ItemMeta, KeyRef, MalformedTicket, Sink, Ticket};
use epg_cache_proto::limits::MAX_LOAD_MS;
use tokio::sync::oneshot;

use crate::{Answer, Cache, Get, Lease, Owner, Stopping, Wait, local::Locked, run_copy};

/// The most times that a large value is read, if it keeps changing meanwhile.
const LARGE_READ_ATTEMPTS: usize = 3;

/// A copy of a value, with its CAS id and its flags.
#[derive(Debug, Default)]
pub struct Item {
    pub meta: ItemMeta,
    pub value: Vec<u8>,
}

impl Sink for Item {
    #[inline]
    fn set_item_meta(&mut self, meta: ItemMeta) {
        self.meta = meta;
    }

    #[inline]
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.value.start_value(bytes)
    }
}

/// An answer, or a wait for another caller's load.
pub type Lookup = epg_cache_engine::Lookup<Item, Wait>;

impl Cache {
    pub fn get(&self, get: &Get<'_>) -> Lookup {
        (self.get_without_lock(get))
            .unwrap_or_else(|| self.local.with_lock(|locked| self.get_locked(locked, get)))
    }

    pub(crate) fn get_without_lock(&self, get: &Get<'_>) -> Option<Lookup> {
        let mut item = Item::default();
        let answer = self.local.read_without_lock(get.key.into(), get.max_bytes, &mut item)?;
        Some(Lookup::Answered(answer.map(|()| item)))
    }

    pub(crate) fn get_locked(&self, locked: &mut Locked, get: &Get<'_>) -> Lookup {
        use epg_cache_engine::Lookup::{Answered, Waiting};

        let mut item = Item::default();
        match locked.engine.get_into(get, &mut item) {
            Answered(answer) => Answered(answer.map(|()| item)),
            Waiting(id) => {
                let (sender, receiver) = oneshot::channel();
                locked.waiters.insert(id, sender);
                Waiting(Wait::new(self.local.clone(), id, get.key, receiver))
            }
        }
    }

    /// Finishes a lookup that found a value of `bytes` too large. It never answers `TooLarge` itself.
    ///
    /// Before each copy it calls `reserve` with the value's size, so that the port can account for
    /// the memory. The last reservation is returned with the result.
    pub async fn get_large<R, E, F>(
        &self,
        get: &Get<'_>,
        mut bytes: usize,
        mut reserve: impl FnMut(usize) -> F,
    ) -> Result<(Lookup, R), E>
    where
        F: Future<Output = Result<R, E>>,
        R: Send + 'static,
        E: From<Stopping>,
    {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let reservation = reserve(bytes).await?;
            let (item, reservation) = self.copy_without_lock(get.key, bytes, reservation).await?;
            let lookup = match item {
                Some(item) => Lookup::Answered(Answer::Hit(item)),
                None => self.get(get),
            };
            match lookup {
                Lookup::Answered(Answer::TooLarge(now)) if attempts < LARGE_READ_ATTEMPTS => {
                    bytes = now;
                }
                // The value is replaced faster than it can be copied. A miss is always a safe answer.
                Lookup::Answered(Answer::TooLarge(_)) => {
                    let lease = get.lease_request.map_or(Lease::NotAsked, |_| Lease::Unavailable);
                    let miss = Answer::Miss(self.new_ticket(), lease);
                    return Ok((Lookup::Answered(miss), reservation));
                }
                lookup => return Ok((lookup, reservation)),
            }
        }
    }

    /// Returns no item if the value has gone or grown. The reservation goes along with the copy,
    /// because that runs on even if the call is cancelled.
    async fn copy_without_lock<R: Send + 'static>(
        &self,
        KeyRef { function, params }: KeyRef<'_>,
        max_bytes: usize,
        reservation: R,
    ) -> Result<(Option<Item>, R), Stopping> {
        let (local, params) = (self.local.clone(), params.to_vec());
        let copy = move || {
            let (key, mut item) = (KeyRef { function, params: &params }, Item::default());
            let answer = local.read_without_lock(key.into(), max_bytes, &mut item);
            ((answer == Some(Answer::Hit(()))).then_some(item), reservation)
        };
        run_copy(max_bytes, copy).await
    }

    /// A ticket for a load that starts after this call.
    pub fn new_ticket(&self) -> Ticket {
        self.local.with_engine(|engine| engine.new_ticket())
    }

    /// Gives up the lease that a ticket names, if it is still held. One waiter takes over, unless
    /// the value is `uncacheable`: then they all load for themselves.
    pub fn release(
        &self,
        key: KeyRef<'_>,
        ticket: Ticket,
        uncacheable: bool,
    ) -> Result<(), MalformedTicket> {
        self.local.with_engine(|engine| engine.release(key, ticket, uncacheable))
    }

    /// Makes the lease that a ticket names last for `length` from now. Returns whether it is still
    /// held.
    pub fn renew(
        &self,
        key: KeyRef<'_>,
        ticket: Ticket,
        length: Duration,
    ) -> Result<bool, MalformedTicket> {
        let max_load = Duration::from_millis(MAX_LOAD_MS.into());
        self.local.with_engine(|engine| engine.renew(key, ticket, length, max_load))
    }

    /// Gives up all the leases of an owner who can put no more.
    pub fn release_all(&self, owner: Owner) {
        self.local.with_engine(|engine| engine.release_all(owner));
    }
}
