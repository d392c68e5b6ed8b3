//! `get_or_load`: takes a ticket and a lease, runs the caller's loader, and puts the result.
//!
//! A cache error never reaches the caller. The loader supplies the value instead.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use epg_cache_proto::{GetRequest, limits};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    Client, Entry, Error, Key, Loaded, Options,
    batch::split_into_batches,
    client::MAX_PIPELINED_BYTES,
    connection::{DirectRead, Lease, PutCompletion, Reader, RemoteRead, Session},
    previous::Previous,
    values::BatchValues,
};

/// How many loaders of one batch run at a time.
const CONCURRENT_LOADS: usize = 16;

tokio::task_local! {
    /// Set while a loader runs.
    static IN_LOADER: ();
}

/// The next step for one key.
pub(crate) enum Plan {
    /// Return this value to the caller.
    Return(Loaded),
    /// Ask the daemon, and wait if another caller is loading it.
    AskDaemon,
    /// Run the loader, and put its value on this session with this ticket and lease.
    LoadAndPut(Arc<Session>, Bytes, Option<Lease>),
    /// Run the loader, and do not cache its value.
    LoadOnly,
}

impl BatchValues for Vec<Plan> {
    type Sink<'a> = Vec<u8>;

    fn fill(&mut self, index: usize, read: impl FnOnce(&mut Vec<u8>) -> bool) {
        let mut value = Vec::new();
        if read(&mut value) {
            self.set(index, value);
        }
    }

    fn set(&mut self, index: usize, value: Vec<u8>) {
        self[index] = Plan::Return(Loaded::current(value));
    }

    fn reset(&mut self, keys: usize) {
        *self = (0..keys).map(|_| Plan::AskDaemon).collect();
    }
}

impl Client {
    /// Returns the cached value, or runs `loader` and caches what it returns.
    ///
    /// When several clients of one daemon miss the same key at once, one of them runs its loader and
    /// the others wait for that value. If the loader fails, panics or is cancelled, a waiting
    /// caller takes over. No caller waits for more than two loads by other callers. A slow loader
    /// keeps its lease for up to [`Options::max_load`].
    ///
    /// A value that is invalidated while it loads is not cached, but it is still returned to every
    /// caller that asked before the invalidation.
    ///
    /// If the daemon is unavailable, or the key or the value exceeds a limit, the loader's value is
    /// returned without being cached. So the only possible error is the loader's own.
    ///
    /// The put is usually sent in the background. This call waits for it on a single-threaded
    /// runtime, if the value is over 128 KiB, or if too many puts are unanswered. Either way, this
    /// client's later calls find the value. Other clients find it a moment later: see
    /// [`Self::wait_for_puts`].
    pub async fn get_or_load<V, E, F>(
        &self,
        key: &Key,
        loader: impl FnOnce() -> F,
    ) -> Result<Vec<u8>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        self.load_one(key, loader, Previous::Refuse).await.map(|loaded| loaded.value)
    }

    pub(crate) async fn load_one<V, E, F>(
        &self,
        key: &Key,
        loader: impl FnOnce() -> F,
        previous: Previous<E>,
    ) -> Result<Loaded, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        match self.plan(key) {
            Plan::Return(loaded) => Ok(loaded),
            plan => {
                let loading = Box::pin(self.execute_plan(key, plan, loader, previous, None));
                self.then_flush_puts(loading).await
            }
        }
    }

    /// Like [`Self::get_or_load`] for all the keys of a web page. The misses are requested together,
    /// usually in one round trip.
    ///
    /// `loader` receives the index of a key. Up to 16 loaders run at a time, and the first error
    /// cancels the others. Batches that want the same keys, in any order, cannot deadlock.
    ///
    /// All the leases start together, so [`Options::max_load`] should cover the whole batch. A
    /// loader that asks for another key of its own batch may wait for all of [`Options::wait`].
    pub async fn get_or_load_batch<V, E, F>(
        &self,
        keys: &[Key],
        loader: impl Fn(usize) -> F,
    ) -> Result<Vec<Vec<u8>>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        self.load_batch(keys, loader, Previous::Refuse).await.map(Loaded::into_values)
    }

    pub(crate) async fn load_batch<V, E, F>(
        &self,
        keys: &[Key],
        loader: impl Fn(usize) -> F,
        previous: Previous<E>,
    ) -> Result<Vec<Loaded>, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        let mut plans = self.plan_batch(keys);
        if plans.iter().any(|plan| !matches!(plan, Plan::Return(_))) {
            let loading = Box::pin(self.load_missing(keys, &mut plans, loader, previous));
            self.then_flush_puts(loading).await?;
        }
        Ok(plans
            .into_iter()
            .filter_map(|plan| if let Plan::Return(value) = plan { Some(value) } else { None })
            .collect())
    }

    /// Awaits `loading`, and then the background puts if `waits_for_puts` is set. A put that was
    /// left unsent in a stopped runtime would keep its lease, and other callers would wait for it.
    async fn then_flush_puts<T>(&self, loading: impl Future<Output = T>) -> T {
        let loaded = loading.await;
        if self.waits_for_puts {
            Box::pin(self.wait_for_puts()).await;
        }
        loaded
    }

    /// Executes every plan, and replaces each with a [`Plan::Return`] that holds its value.
    async fn load_missing<V, E, F>(
        &self,
        keys: &[Key],
        plans: &mut [Plan],
        loader: impl Fn(usize) -> F,
        previous: Previous<E>,
    ) -> Result<(), E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        self.request_leases(keys, plans).await;
        let unresolved =
            plans.iter_mut().enumerate().filter(|(_, plan)| !matches!(plan, Plan::Return(_)));
        let mut work: Vec<_> =
            unresolved.map(|(index, plan)| (index, mem::replace(plan, Plan::AskDaemon))).collect();
        // Other callers may be waiting for our leases, so load those keys before waiting for anyone
        // else's.
        work.sort_by_key(|(_, plan)| matches!(plan, Plan::AskDaemon));
        let leased = work.iter().filter(|(_, plan)| matches!(plan, Plan::LoadAndPut(..))).count();
        let (loader, loads_left) = (&loader, &AtomicUsize::new(leased));
        let mut loads = stream::iter(work)
            .map(move |(index, plan)| async move {
                let loads_left = matches!(plan, Plan::LoadAndPut(..)).then_some(loads_left);
                let value = self
                    .execute_plan(&keys[index], plan, move || loader(index), previous, loads_left)
                    .await?;
                Ok((index, value))
            })
            .buffer_unordered(CONCURRENT_LOADS);
        while let Some((index, value)) = loads.try_next().await? {
            plans[index] = Plan::Return(value);
        }
        Ok(())
    }

    /// Returns once the daemon has answered the background puts of earlier loads, or is found to be
    /// unavailable. A program that only warms the cache should call this before it exits.
    pub async fn wait_for_puts(&self) {
        if let Some(session) = self.connection.try_session() {
            session.wait_for_puts().await;
        }
    }

    /// Chooses the next step from shared memory alone, without a system call.
    pub(crate) fn plan(&self, key: &Key) -> Plan {
        let plan = self.connection.direct.with_reader(|reader| {
            let mut value = Vec::new();
            match reader.read(key, usize::MAX, &mut value) {
                DirectRead::Hit => Plan::Return(Loaded::current(value)),
                DirectRead::Miss | DirectRead::Unknown => self.plan_miss(Some(reader), key),
            }
        });
        plan.unwrap_or_else(|| self.plan_miss(None, key))
    }

    fn plan_batch(&self, keys: &[Key]) -> Vec<Plan> {
        let plans = self.connection.direct.with_reader(|reader| {
            let mut plans = Vec::new();
            plans.reset(keys.len());
            for (index, _) in reader.read_batch(keys, &mut plans) {
                plans[index] = self.plan_miss(Some(reader), &keys[index]);
            }
            plans
        });
        plans.unwrap_or_else(|| keys.iter().map(|key| self.plan_miss(None, key)).collect())
    }

    /// Even a certain miss needs a lease from the daemon, but a dead daemon is not waited for.
    fn plan_miss(&self, reader: Option<&Reader>, key: &Key) -> Plan {
        if let Err(invalid) = limits::check_params(key.params()) {
            self.connection.warnings.not_cached(key, &Error::invalid(invalid));
            return Plan::LoadOnly;
        }
        if reader.is_none_or(Reader::is_alive) { Plan::AskDaemon } else { Plan::LoadOnly }
    }

    /// Asks for leases on all the [`Plan::AskDaemon`] keys in batches, without waiting for other
    /// callers' loads.
    async fn request_leases(&self, keys: &[Key], plans: &mut [Plan]) {
        let unresolved: Vec<_> =
            (0..keys.len()).filter(|&index| matches!(plans[index], Plan::AskDaemon)).collect();
        for chunk in split_into_batches(keys, &unresolved) {
            let Ok(session) = self.connection.session() else { return };
            let requested = chunk.iter().map(|&index| keys[index].to_proto()).collect();
            let answers = session.batch_get(requested, self.connection.options.lease_ms).await;
            for (&index, answer) in chunk.iter().zip(answers.unwrap_or_default()) {
                plans[index] = match answer {
                    RemoteRead::Hit(value) => Plan::Return(Loaded::current(value)),
                    RemoteRead::Miss(ticket, lease) => {
                        Plan::LoadAndPut(session.clone(), ticket, lease)
                    }
                    RemoteRead::HeldByOther(_) | RemoteRead::Previous(_) | RemoteRead::Deferred => {
                        Plan::AskDaemon
                    }
                };
            }
        }
    }

    /// Whether a loader is making this call. Its wait must not follow renewals: the other caller may
    /// be its own batch, or a loader that is waiting for it, and both would renew until the limit.
    fn is_in_loader(&self) -> bool {
        self.is_in_foreign_loader || IN_LOADER.try_with(|()| ()).is_ok()
    }

    async fn ask_daemon(
        &self,
        key: &Key,
        waits: bool,
        accept_previous: bool,
    ) -> Result<Plan, Error> {
        let Ok(session) = self.connection.session() else { return Ok(Plan::LoadOnly) };
        let Options { lease_ms, wait_ms, .. } = self.connection.options;
        let request = GetRequest {
            lease_ms,
            wait_ms: if waits { wait_ms } else { 0 },
            wait_while_renewed: waits && wait_ms >= lease_ms && !self.is_in_loader(),
            // Without leases nobody is chosen to reload, so this caller must.
            accept_previous: accept_previous && lease_ms > 0,
            ..GetRequest::default()
        };
        let accept_previous = request.accept_previous;
        Ok(match session.get(key.to_proto(), request).await? {
            RemoteRead::Hit(value) => Plan::Return(Loaded::current(value)),
            RemoteRead::Previous(value) => Plan::Return(Loaded::previous(value)),
            RemoteRead::Miss(ticket, lease) => Plan::LoadAndPut(session, ticket, lease),
            RemoteRead::HeldByOther(ticket) => Plan::LoadAndPut(session, ticket, None),
            RemoteRead::Deferred => match self.plan(key) {
                Plan::AskDaemon => {
                    match Box::pin(self.get_large(&session, key, accept_previous)).await? {
                        RemoteRead::Hit(value) => Plan::Return(Loaded::current(value)),
                        RemoteRead::Previous(value) => Plan::Return(Loaded::previous(value)),
                        _ => Plan::AskDaemon,
                    }
                }
                known => known,
            },
        })
    }

    /// Executes the plan for one key, and returns the value.
    ///
    /// `loads_left` counts a batch's unfinished loads, including this one. Their puts are sent
    /// together.
    pub(crate) async fn execute_plan<V, E, F>(
        &self,
        key: &Key,
        mut plan: Plan,
        loader: impl FnOnce() -> F,
        previous: Previous<E>,
        loads_left: Option<&AtomicUsize>,
    ) -> Result<Loaded, E>
    where
        V: Into<Entry>,
        F: Future<Output = Result<V, E>>,
    {
        // The second round is for a large value that disappeared between the `Deferred` response
        // and the fetch. That round does not wait for other callers.
        for waits in [self.waits_for_others, false] {
            if matches!(plan, Plan::AskDaemon) {
                plan = self
                    .ask_daemon(key, waits, previous.is_accepted())
                    .await
                    .inspect_err(|error| self.connection.warnings.not_cached(key, error))
                    .unwrap_or(Plan::LoadOnly);
            }
        }
        if let Plan::Return(loaded) = plan {
            return Ok(loaded);
        }
        let result = IN_LOADER.scope((), async { loader().await.map(V::into) }).await;
        let more_follow = loads_left.is_some_and(|count| count.fetch_sub(1, Relaxed) > 1);
        let entry: Entry = match (result, previous) {
            (Ok(entry), _) => entry,
            (Err(error), Previous::Refuse) => return Err(error),
            (Err(error), Previous::Accept(describe)) => {
                // Release the lease first, since a blocking batch may run other loaders before it
                // polls this future again.
                drop(plan);
                return Box::pin(self.recover(key, error, describe)).await;
            }
        };
        let value = entry.value().clone();
        match plan {
            Plan::LoadAndPut(session, ticket, lease) => {
                self.put_loaded_value(&session, key, entry, ticket, lease, more_follow).await
            }
            // With the other reference gone, `into` can reuse the buffer instead of copying it.
            _ => drop(entry),
        }
        Ok(Loaded::current(value.into()))
    }

    /// Puts a loaded value: in the background if it is small and valid, and otherwise waits for the result.
    /// `more_follow` says that more puts of the same batch are coming.
    async fn put_loaded_value(
        &self,
        session: &Session,
        key: &Key,
        entry: Entry,
        ticket: Bytes,
        lease: Option<Lease>,
        more_follow: bool,
    ) {
        let Some(ticket) = self.ticket_for_put(ticket) else { return };
        let put = entry.into_request(key, ticket);
        let completion =
            PutCompletion { key: key.clone(), lease, ticket_names_lease: self.ticket.is_none() };
        if put.value.len() <= MAX_PIPELINED_BYTES
            && limits::check_put(&put, session.max_value_bytes).is_ok()
        {
            session.put_in_background(put, completion, more_follow).await;
        } else {
            // Rare paths like this one are boxed, because their futures are large and would make
            // the enclosing future costly to move.
            completion
                .complete(Box::pin(self.send_put(session, put)).await, &self.connection.warnings);
        }
    }
}
