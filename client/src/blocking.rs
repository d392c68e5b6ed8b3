//! The client for programs without an async runtime.
//!
//! A background thread maintains the connection. Calls and loaders run on the caller's thread, and
//! neither a direct hit nor a lone round trip involves another thread. After a `fork`, the child's first call opens a new
//! connection.

use std::{cell::RefCell, fmt, future, sync::Arc};

use tokio::runtime::Handle;

use crate::{
    Entry, Error, Invalidation, Key, Loaded, Lookup, Member, Options, PutOutcome, Stats, Status,
    TableConfig, Ticket, Values,
    connection::DirectRead,
    load::Plan,
    previous::Previous,
    process::{PerProcess, RunningClient},
    values::BatchValues,
};

/// A handle to one daemon. Each method is the blocking form of the [`crate::Client`] method with
/// the same name.
#[derive(Clone)]
pub struct Client {
    per_process: Arc<PerProcess>,
    pub(crate) ticket: Option<Ticket>,
}

/// The caller's own Tokio runtime, if it has one. A loader runs inside that runtime, so that the
/// tasks it spawns do not land on the client's runtime.
struct CallerRuntime(Option<Handle>);

impl CallerRuntime {
    fn current() -> Self {
        Self(Handle::try_current().ok())
    }

    fn run<T>(&self, loader: impl FnOnce() -> T) -> future::Ready<T> {
        let _entered = self.0.as_ref().map(Handle::enter);
        future::ready(loader())
    }
}

impl Client {
    /// See [`crate::Client::connect`].
    pub fn connect(address: &str) -> Result<Self, Error> {
        Self::connect_with(address, Options::default())
    }

    /// See [`crate::Client::connect_with`].
    pub fn connect_with(address: &str, options: Options) -> Result<Self, Error> {
        let client = Self::open(address, options)?;
        client.running()?;
        Ok(client)
    }

    /// Starts the background thread, but does not wait for its first attempt to connect.
    pub(crate) fn open(address: &str, options: Options) -> Result<Self, Error> {
        let client =
            Self { per_process: Arc::new(PerProcess::start(address, options)), ticket: None };
        client.started()?;
        Ok(client)
    }

    /// See [`crate::Client::status`].
    pub fn status(&self) -> Status {
        match self.running() {
            Ok(running) => running.client.status(),
            Err(error) => Status::Unavailable(error.into_reason()),
        }
    }

    /// See [`crate::Client::table_configs`].
    pub fn table_configs(&self) -> Arc<[TableConfig]> {
        self.running().map(|running| running.client.table_configs()).unwrap_or_default()
    }

    /// See [`crate::Client::with_new_ticket`].
    #[must_use]
    pub fn with_new_ticket(&self) -> Self {
        let ticket = self.run(async |client| Ok(client.new_ticket().await));
        self.with_ticket(ticket.unwrap_or(Ticket(None)))
    }

    /// See [`crate::Client::with_ticket`].
    #[must_use]
    pub fn with_ticket(&self, ticket: Ticket) -> Self {
        Self { ticket: Some(ticket), ..self.clone() }
    }

    /// See [`crate::Client::get_or_load`].
    pub fn get_or_load<V: Into<Entry>, E>(
        &self,
        key: &Key,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Vec<u8>, E> {
        self.load_one(key, loader, Previous::Refuse).map(|loaded| loaded.value)
    }

    pub(crate) fn load_one<V: Into<Entry>, E>(
        &self,
        key: &Key,
        loader: impl FnOnce() -> Result<V, E>,
        previous: Previous<E>,
    ) -> Result<Loaded, E> {
        let Ok(running) = self.running() else { return loader().map(uncached) };
        let plan = match running.client.plan(key) {
            Plan::Return(loaded) => return Ok(loaded),
            plan => plan,
        };
        let caller_runtime = CallerRuntime::current();
        self.run_in(running, async |client| {
            client.execute_plan(key, plan, || caller_runtime.run(loader), previous, None).await
        })
    }

    /// See [`crate::Client::get_or_load_batch`]. Here the loaders run one after another.
    pub fn get_or_load_batch<V: Into<Entry>, E>(
        &self,
        keys: &[Key],
        loader: impl FnMut(usize) -> Result<V, E>,
    ) -> Result<Vec<Vec<u8>>, E> {
        self.load_batch(keys, loader, Previous::Refuse).map(Loaded::into_values)
    }

    pub(crate) fn load_batch<V: Into<Entry>, E>(
        &self,
        keys: &[Key],
        mut loader: impl FnMut(usize) -> Result<V, E>,
        previous: Previous<E>,
    ) -> Result<Vec<Loaded>, E> {
        let Ok(running) = self.running() else {
            return (0..keys.len()).map(|index| loader(index).map(uncached)).collect();
        };
        let (loader, caller_runtime) = (RefCell::new(loader), CallerRuntime::current());
        self.run_in(running, async |client| {
            let loader = |index| caller_runtime.run(|| loader.borrow_mut()(index));
            client.load_batch(keys, loader, previous).await
        })
    }

    /// See [`crate::Client::wait_for_puts`]. Dropping the last handle does this too.
    pub fn wait_for_puts(&self) {
        if let Ok(running) = self.running() {
            running.block_on(running.client.wait_for_puts());
        }
    }

    /// See [`crate::Client::get`].
    pub fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// See [`crate::Client::get_into`].
    #[inline]
    pub fn get_into(&self, key: &Key, value: &mut Vec<u8>) -> Result<bool, Error> {
        let running @ RunningClient { client, .. } = self.running()?;
        match client.get_directly(key, value)? {
            DirectRead::Hit => Ok(true),
            DirectRead::Miss => Ok(false),
            DirectRead::Unknown => running.block_on(Box::pin(client.get_remotely(key, value))),
        }
    }

    /// See [`crate::Client::lookup`].
    pub fn lookup(&self, key: &Key) -> Result<Lookup, Error> {
        self.run(async |client| client.lookup(key).await)
    }

    /// See [`crate::Client::get_batch`].
    pub fn get_batch(&self, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let mut values = Vec::new();
        self.fill_batch(keys, &mut values).map(|()| values)
    }

    /// See [`crate::Client::get_batch_into`].
    #[inline]
    pub fn get_batch_into(&self, keys: &[Key], values: &mut Values) -> Result<(), Error> {
        self.fill_batch(keys, values)
    }

    #[inline]
    fn fill_batch(&self, keys: &[Key], values: &mut impl BatchValues) -> Result<(), Error> {
        let running @ RunningClient { client, .. } = self.running()?;
        let unknown = client.get_batch_directly(keys, values)?;
        if unknown.is_empty() {
            return Ok(());
        }
        running.block_on(Box::pin(client.get_batch_remotely(keys, &unknown, values)))
    }

    /// See [`crate::Client::put`].
    pub fn put(&self, key: &Key, entry: impl Into<Entry>) -> Result<PutOutcome, Error> {
        self.run(async |client| client.put(key, entry).await)
    }

    /// See [`crate::Client::invalidate`].
    pub fn invalidate(&self, invalidation: Invalidation) -> Result<(), Error> {
        self.run(async |client| client.invalidate(invalidation).await)
    }

    /// See [`crate::Client::invalidate_all`].
    pub fn invalidate_all(&self) -> Result<(), Error> {
        self.run(async |client| client.invalidate_all().await)
    }

    /// See [`crate::Client::sync`].
    pub fn sync(&self) -> Result<(), Error> {
        self.run(async |client| client.sync().await)
    }

    /// See [`crate::Client::stats`].
    pub fn stats(&self) -> Result<Stats, Error> {
        self.run(async |client| client.stats().await)
    }

    /// See [`crate::Client::members`].
    pub fn members(&self) -> Result<Vec<Member>, Error> {
        self.run(async |client| client.members().await)
    }

    /// Returns this process's client, which may not have finished its first attempt to connect.
    #[inline]
    pub(crate) fn started(&self) -> Result<&RunningClient, Error> {
        self.per_process.current()
    }

    /// Returns this process's client, once its first attempt to connect has finished.
    #[inline]
    fn running(&self) -> Result<&RunningClient, Error> {
        self.started().inspect(|running| running.await_first_attempt())
    }

    pub(crate) fn run<T>(
        &self,
        call: impl AsyncFnOnce(&crate::Client) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.run_in(self.running()?, call)
    }

    fn run_in<T>(&self, running: &RunningClient, call: impl AsyncFnOnce(&crate::Client) -> T) -> T {
        let ticketed = self.ticket.clone().map(|ticket| running.client.with_ticket(ticket));
        running.block_on(call(ticketed.as_ref().unwrap_or(&running.client)))
    }
}

fn uncached(value: impl Into<Entry>) -> Loaded {
    Loaded::current(value.into().value().to_vec())
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("status", &self.status()).finish_non_exhaustive()
    }
}
