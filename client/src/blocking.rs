//! The client for programs without an async runtime.
//!
//! A thread of its own keeps the connection. Calls and loaders run on the caller's thread, and a
//! direct hit involves no other. After a `fork`, the child's first call connects afresh.

use std::{cell::RefCell, fmt, future, sync::Arc};

use tokio::runtime::Handle;

use crate::{
    Entry, Error, Invalidation, Key, Lookup, Member, Options, PutOutcome, Stats, Status, Ticket,
    load::Plan,
    process::{Process, Running, block_on},
};

/// A handle to one daemon. Each call is that of [`crate::Client`], and blocks.
#[derive(Clone)]
pub struct Client {
    first: Arc<Process>,
    pub(crate) ticket: Option<Ticket>,
}

/// The caller's own runtime, if it has one. What its loader spawns belongs there.
struct Home(Option<Handle>);

impl Home {
    fn here() -> Self {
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

    pub fn connect_with(address: &str, options: Options) -> Result<Self, Error> {
        let client = Self::open(address, options)?;
        client.running()?;
        Ok(client)
    }

    pub(crate) fn open(address: &str, options: Options) -> Result<Self, Error> {
        let client = Self { first: Arc::new(Process::start(address, options)), ticket: None };
        client.started()?;
        Ok(client)
    }

    pub fn status(&self) -> Status {
        match self.running() {
            Ok(running) => running.client.status(),
            Err(error) => Status::Unavailable(error.into_reason()),
        }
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
        let Ok(running) = self.running() else { return loader().map(uncached) };
        let plan = match running.client.plan(key) {
            Plan::Return(value) => return Ok(value),
            plan => plan,
        };
        let home = Home::here();
        self.run_in(running, async |client| {
            client.carry_out(key, plan, || home.run(loader), None).await
        })
    }

    /// See [`crate::Client::get_or_load_batch`]. Here the loaders run one after another.
    pub fn get_or_load_batch<V: Into<Entry>, E>(
        &self,
        keys: &[Key],
        mut loader: impl FnMut(usize) -> Result<V, E>,
    ) -> Result<Vec<Vec<u8>>, E> {
        let Ok(running) = self.running() else {
            return (0..keys.len()).map(|index| loader(index).map(uncached)).collect();
        };
        let (loader, home) = (RefCell::new(loader), Home::here());
        self.run_in(running, async |client| {
            client.get_or_load_batch(keys, |index| home.run(|| loader.borrow_mut()(index))).await
        })
    }

    /// See [`crate::Client::wait_for_puts`]. Dropping the last handle does this too.
    pub fn wait_for_puts(&self) {
        if let Ok(running) = self.running() {
            block_on(&running.runtime, running.client.wait_for_puts());
        }
    }

    pub fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// See [`crate::Client::get_into`].
    #[inline]
    pub fn get_into(&self, key: &Key, value: &mut Vec<u8>) -> Result<bool, Error> {
        let Running { client, runtime, .. } = self.running()?;
        match client.get_directly(key, value)? {
            Some(is_hit) => Ok(is_hit),
            None => block_on(runtime, Box::pin(client.get_remotely(key, value))),
        }
    }

    /// See [`crate::Client::lookup`].
    pub fn lookup(&self, key: &Key) -> Result<Lookup, Error> {
        self.run(async |client| client.lookup(key).await)
    }

    /// See [`crate::Client::get_batch`].
    pub fn get_batch(&self, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.run(async |client| client.get_batch(keys).await)
    }

    /// See [`crate::Client::put`].
    pub fn put(&self, key: &Key, entry: impl Into<Entry>) -> Result<PutOutcome, Error> {
        self.run(async |client| client.put(key, entry).await)
    }

    /// See [`crate::Client::invalidate`].
    pub fn invalidate(&self, what: Invalidation) -> Result<(), Error> {
        self.run(async |client| client.invalidate(what).await)
    }

    /// See [`crate::Client::invalidate_all`].
    pub fn invalidate_all(&self) -> Result<(), Error> {
        self.run(async |client| client.invalidate_all().await)
    }

    /// See [`crate::Client::sync`].
    pub fn sync(&self) -> Result<(), Error> {
        self.run(async |client| client.sync().await)
    }

    pub fn stats(&self) -> Result<Stats, Error> {
        self.run(async |client| client.stats().await)
    }

    /// See [`crate::Client::members`].
    pub fn members(&self) -> Result<Vec<Member>, Error> {
        self.run(async |client| client.members().await)
    }

    /// It may not have tried to connect yet.
    #[inline]
    pub(crate) fn started(&self) -> Result<&Running, Error> {
        self.first.current()
    }

    #[inline]
    fn running(&self) -> Result<&Running, Error> {
        self.started().inspect(|it| it.await_first_attempt())
    }

    fn run<T>(
        &self,
        call: impl AsyncFnOnce(&crate::Client) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.run_in(self.running()?, call)
    }

    fn run_in<T>(&self, running: &Running, call: impl AsyncFnOnce(&crate::Client) -> T) -> T {
        let ticketed = self.ticket.clone().map(|ticket| running.client.with_ticket(ticket));
        block_on(&running.runtime, call(ticketed.as_ref().unwrap_or(&running.client)))
    }
}

fn uncached(value: impl Into<Entry>) -> Vec<u8> {
    value.into().value().to_vec()
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("status", &self.status()).finish_non_exhaustive()
    }
}
