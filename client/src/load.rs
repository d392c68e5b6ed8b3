//! `get_or_load`: the ticket, the lease and the put, around the caller's query.
//!
//! Nothing that goes wrong with the cache reaches the caller: the loader answers instead.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use epg_cache_proto::limits;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    Client, Entry, Error, Key, Lookup,
    client::{PIPELINED_BYTES, chunks},
    connection::{Answer, Lease, Seen, Sequel, Session},
};

/// How many loaders of one batch run at a time.
const CONCURRENT_LOADS: usize = 16;

/// What is left to do about a key.
pub(crate) enum Plan {
    Return(Vec<u8>),
    /// Ask the daemon, and wait if another caller is loading it.
    Ask,
    LoadAndPut(Arc<Session>, Bytes, Option<Lease>),
    LoadOnly,
}

impl Client {
    /// Returns the cached value, or runs `loader` and caches what it returns.
    ///
    /// Of all the callers that miss a key at once, on any host, one loads it and the others wait
    /// for that. If the loader fails, panics or is cancelled, one of them takes over. A value that
    /// was invalidated while it loaded is not cached, but is returned to all who asked before that.
    /// Nobody waits for more than two loads of others. With the daemon away, or a key or value past
    /// a limit, the loader answers alone. So the only error is the loader's own.
    ///
    /// It does not wait for the put, except on a runtime with a single thread. This client's later
    /// calls find the value all the same, and others a moment later: see [`Self::wait_for_puts`].
    pub async fn get_or_load<V, E, F>(
        &self,
        key: &Key,
        loader: impl FnOnce() -> F,
    ) -> Result<Vec<u8>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        match self.plan(key) {
            Plan::Return(value) => Ok(value),
            plan => self.seeing_puts_off(Box::pin(self.carry_out(key, plan, loader, None))).await,
        }
    }

    /// As [`Self::get_or_load`] for all the keys of a page, with one round trip for the misses.
    ///
    /// `loader` gets the index of a key, and up to 16 of them run at a time. The first error ends
    /// the others. Pages that want the same keys in any order never wait for each other in a ring.
    /// The leases all start together, so [`crate::Options::lease`] should cover the whole batch,
    /// and a loader that asks for another key of its own batch waits for that to run out.
    pub async fn get_or_load_batch<V, E, F>(
        &self,
        keys: &[Key],
        loader: impl Fn(usize) -> F,
    ) -> Result<Vec<Vec<u8>>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        let mut plans: Vec<_> = keys.iter().map(|key| self.plan(key)).collect();
        if plans.iter().any(|plan| !matches!(plan, Plan::Return(_))) {
            self.seeing_puts_off(Box::pin(self.load_missing(keys, &mut plans, loader))).await?;
        }
        Ok(plans
            .into_iter()
            .filter_map(|it| if let Plan::Return(value) = it { Some(value) } else { None })
            .collect())
    }

    /// A put that stayed behind in a runtime which has stopped would keep its lease from others.
    async fn seeing_puts_off<T>(&self, loading: impl Future<Output = T>) -> T {
        let loaded = loading.await;
        if self.waits_for_puts {
            Box::pin(self.wait_for_puts()).await;
        }
        loaded
    }

    /// Turns every plan into its value.
    async fn load_missing<V, E, F>(
        &self,
        keys: &[Key],
        plans: &mut [Plan],
        loader: impl Fn(usize) -> F,
    ) -> Result<(), E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        self.ask_together(keys, plans).await;
        let open = plans.iter_mut().enumerate().filter(|(_, it)| !matches!(it, Plan::Return(_)));
        let mut work: Vec<_> =
            open.map(|(index, it)| (index, mem::replace(it, Plan::Ask))).collect();
        // Others may be waiting for our leases, so those come before our own waits.
        work.sort_by_key(|(_, plan)| matches!(plan, Plan::Ask));
        let leased = work.iter().filter(|(_, plan)| matches!(plan, Plan::LoadAndPut(..))).count();
        let (loader, loads_left) = (&loader, &AtomicUsize::new(leased));
        let mut loads = stream::iter(work)
            .map(move |(index, plan)| async move {
                let siblings = matches!(plan, Plan::LoadAndPut(..)).then_some(loads_left);
                let value =
                    self.carry_out(&keys[index], plan, move || loader(index), siblings).await?;
                Ok((index, value))
            })
            .buffer_unordered(CONCURRENT_LOADS);
        while let Some((index, value)) = loads.try_next().await? {
            plans[index] = Plan::Return(value);
        }
        Ok(())
    }

    /// Returns once the daemon has answered the puts of earlier loads, or is found to be away. Call
    /// it before a program ends that ran only to warm the cache.
    pub async fn wait_for_puts(&self) {
        if let Some(session) = self.link.session_if_any() {
            session.wait_for_puts().await;
        }
    }

    /// As much as can be told without a system call.
    pub(crate) fn plan(&self, key: &Key) -> Plan {
        if let Err(invalid) = limits::check_params(key.params()) {
            self.link.warnings.not_cached(key, &Error::invalid(invalid));
            return Plan::LoadOnly;
        }
        let Some(direct) = &*self.link.direct.load() else { return Plan::Ask };
        let mut value = Vec::new();
        match direct.read(key, &mut value) {
            Seen::Hit => Plan::Return(value),
            Seen::Miss | Seen::Unknown if direct.is_alive() => Plan::Ask,
            Seen::Miss | Seen::Unknown => Plan::LoadOnly,
        }
    }

    /// Asks for leases on all the open keys at once, without waiting for any.
    async fn ask_together(&self, keys: &[Key], plans: &mut [Plan]) {
        let open: Vec<_> = (0..keys.len()).filter(|&it| matches!(plans[it], Plan::Ask)).collect();
        for chunk in chunks(keys, &open) {
            let Ok(session) = self.link.session() else { return };
            let asked = chunk.iter().map(|&index| keys[index].to_proto()).collect();
            let answers = session.batch_get(asked, self.link.options.lease_ms).await;
            for (&index, answer) in chunk.iter().zip(answers.unwrap_or_default()) {
                plans[index] = match answer {
                    Answer::Hit(value) => Plan::Return(value),
                    Answer::Miss(ticket, lease) => Plan::LoadAndPut(session.clone(), ticket, lease),
                    Answer::HeldByOther(_) | Answer::Deferred => Plan::Ask,
                };
            }
        }
    }

    async fn ask(&self, key: &Key, waits: bool) -> Result<Plan, Error> {
        let (Ok(session), options) = (self.link.session(), &self.link.options) else {
            return Ok(Plan::LoadOnly);
        };
        let wait_ms = if waits { options.wait_ms } else { 0 };
        Ok(match session.get(key.to_proto(), options.lease_ms, wait_ms).await? {
            Answer::Hit(value) => Plan::Return(value),
            Answer::Miss(ticket, lease) => Plan::LoadAndPut(session, ticket, lease),
            Answer::HeldByOther(ticket) => Plan::LoadAndPut(session, ticket, None),
            Answer::Deferred => match self.plan(key) {
                Plan::Ask => match Box::pin(self.lookup_large(&session, key)).await? {
                    Lookup::Hit(value) => Plan::Return(value),
                    Lookup::Miss(_) => Plan::Ask,
                },
                known => known,
            },
        })
    }

    /// `loads_left` counts the loads whose puts are to go out together, this one among them.
    pub(crate) async fn carry_out<V, E, F>(
        &self,
        key: &Key,
        mut plan: Plan,
        loader: impl FnOnce() -> F,
        loads_left: Option<&AtomicUsize>,
    ) -> Result<Vec<u8>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        // A second time if a large value went between the answer and the fetch, but with no more waiting.
        for waits in [self.waits_for_others, false] {
            if matches!(plan, Plan::Ask) {
                plan = self
                    .ask(key, waits)
                    .await
                    .inspect_err(|it| self.link.warnings.not_cached(key, it))
                    .unwrap_or(Plan::LoadOnly);
            }
        }
        if let Plan::Return(value) = plan {
            return Ok(value);
        }
        let entry: Entry = loader().await?.into();
        let value = entry.value().clone();
        match plan {
            Plan::LoadAndPut(session, ticket, lease) => {
                let more_follow = loads_left.is_some_and(|it| it.fetch_sub(1, Relaxed) > 1);
                self.keep(&session, key, entry, ticket, lease, more_follow).await
            }
            _ => drop(entry),
        }
        Ok(value.into())
    }

    async fn keep(
        &self,
        session: &Session,
        key: &Key,
        entry: Entry,
        ticket: Bytes,
        lease: Option<Lease>,
        more_follow: bool,
    ) {
        let Some(ticket) = self.ticket_or(ticket) else { return };
        let put = entry.into_request(key, ticket);
        let sequel = Sequel { key: key.clone(), lease, ticket_names_lease: self.ticket.is_none() };
        if put.value.len() <= PIPELINED_BYTES
            && limits::check_put(&put, session.max_value_bytes).is_ok()
        {
            session.put_soon(put, sequel, more_follow).await;
        } else {
            // Boxed, as are the other rare ways: their futures are large, and this one is moved.
            sequel.follow(Box::pin(self.send_put(session, put)).await, &self.link.warnings);
        }
    }
}
