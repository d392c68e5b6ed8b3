//! `get_or_load`: the ticket, the lease and the put, around the caller's query.
//!
//! Nothing that goes wrong with the cache reaches the caller: the loader answers instead.

use std::sync::Arc;

use bytes::Bytes;
use epg_cache_proto::limits;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    Client, Entry, Error, Key, Lookup, PutOutcome,
    client::chunks,
    link::{Answer, Lease, Seen, Session},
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
    /// was invalidated while it loaded is returned but not cached. With the daemon away, or a key
    /// or value past a limit, the loader answers alone. So the only error is the loader's own.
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
            plan => Box::pin(self.carry_out(key, plan, loader)).await,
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
        self.ask_together(keys, &mut plans).await;

        let (mut values, mut work) = (vec![Vec::new(); keys.len()], Vec::new());
        for (index, plan) in plans.into_iter().enumerate() {
            match plan {
                Plan::Return(value) => values[index] = value,
                plan => work.push((index, plan)),
            }
        }
        // Others may be waiting for our leases, so those come before our own waits.
        work.sort_by_key(|(_, plan)| matches!(plan, Plan::Ask));
        let loader = &loader;
        let mut loads = stream::iter(work)
            .map(move |(index, plan)| async move {
                let value = self.carry_out(&keys[index], plan, move || loader(index)).await?;
                Ok((index, value))
            })
            .buffer_unordered(CONCURRENT_LOADS);
        while let Some((index, value)) = loads.try_next().await? {
            values[index] = value;
        }
        Ok(values)
    }

    /// As much as can be told without a system call.
    pub(crate) fn plan(&self, key: &Key) -> Plan {
        if let Err(invalid) = limits::check_params(key.params()) {
            not_cached(key, &Error::invalid(invalid));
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

    async fn ask(&self, key: &Key) -> Result<Plan, Error> {
        let (session, options) = (self.link.session()?, &self.link.options);
        Ok(match session.get(key.to_proto(), options.lease_ms, options.wait_ms).await? {
            Answer::Hit(value) => Plan::Return(value),
            Answer::Miss(ticket, lease) => Plan::LoadAndPut(session, ticket, lease),
            Answer::HeldByOther(ticket) => Plan::LoadAndPut(session, ticket, None),
            Answer::Deferred => match self.plan(key) {
                Plan::Ask => match self.lookup_large(&session, key).await? {
                    Lookup::Hit(value) => Plan::Return(value),
                    Lookup::Miss(_) => Plan::Ask,
                },
                known => known,
            },
        })
    }

    pub(crate) async fn carry_out<V, E, F>(
        &self,
        key: &Key,
        mut plan: Plan,
        loader: impl FnOnce() -> F,
    ) -> Result<Vec<u8>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        // A second time if a large value went between the answer and the fetch.
        for _ in 0..2 {
            if matches!(plan, Plan::Ask) {
                plan = self
                    .ask(key)
                    .await
                    .inspect_err(|it| not_cached(key, it))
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
                self.keep(&session, key, entry, ticket, lease).await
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
    ) {
        let Some(ticket) = self.ticket_or(ticket) else { return };
        let outcome = self.send_put(session, entry.into_request(key, ticket)).await;
        let outcome = outcome.inspect_err(|error| not_cached(key, error));
        let Some(lease) = lease else { return };
        match outcome {
            Ok(PutOutcome::Stored) => lease.fulfil(),
            // The daemon ends a lease that the put's ticket names. The caller's own names none.
            Ok(_) if self.ticket.is_none() => lease.fulfil(),
            Ok(PutOutcome::Overtaken) | Err(Error::Unavailable(_)) => drop(lease),
            Ok(_) | Err(_) => lease.waive(),
        }
    }
}

fn not_cached(key: &Key, error: &Error) {
    // The supervisor reports an absent daemon, once.
    if !matches!(error, Error::Unavailable(_)) {
        tracing::warn!(page_id = key.page_id(), func_id = key.func_id(), "not cached: {error}");
    }
}
