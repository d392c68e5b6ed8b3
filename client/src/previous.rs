//! `get_or_load` for callers that accept an entry's previous value during its grace.

use std::fmt::Display;

use epg_cache_proto::GetRequest;

use crate::{Client, Entry, Error, Key, blocking, connection::RemoteRead, load::Plan};

/// The result of a call that accepts the previous value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loaded {
    /// The cached, loaded or previous value.
    pub value: Vec<u8>,
    /// Whether the value is from before a database change or its expiry.
    pub is_previous: bool,
}

impl Loaded {
    pub(crate) fn current(value: Vec<u8>) -> Self {
        Self { value, is_previous: false }
    }

    pub(crate) fn previous(value: Vec<u8>) -> Self {
        Self { value, is_previous: true }
    }

    pub(crate) fn into_values(loaded: Vec<Self>) -> Vec<Vec<u8>> {
        loaded.into_iter().map(|loaded| loaded.value).collect()
    }
}

/// Whether a load accepts the previous value. `E` is its loader's error.
pub(crate) enum Previous<E> {
    Refuse,
    /// Holds the function that describes an error for the log, since a plain `get_or_load` cannot
    /// require `Display`.
    Accept(fn(&E) -> String),
}

impl<E> Previous<E> {
    pub fn accept() -> Self
    where
        E: Display,
    {
        Self::Accept(|error| format!("{error:#}"))
    }

    pub fn is_accepted(self) -> bool {
        matches!(self, Self::Accept(_))
    }
}

// Deriving these would require them of `E`.
impl<E> Copy for Previous<E> {}

impl<E> Clone for Previous<E> {
    fn clone(&self) -> Self {
        *self
    }
}

/// The calls of a client that may return the previous value. See [`Client::accept_previous`].
#[derive(Debug)]
#[must_use]
pub struct AcceptPrevious<'a, C>(&'a C);

impl Client {
    /// Lets one `get_or_load` or `get_or_load_batch` return the previous value of an entry that is
    /// in its [`Entry::grace`].
    ///
    /// One caller runs its loader and gets the new value, while the others get the previous value at
    /// once. If the loader fails, its caller gets the previous value too, and the error is logged.
    /// The error is returned only if the daemon has no value for the key by then.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # use epg_cache_client::{Client, Entry, Key};
    /// # async fn query() -> std::io::Result<Vec<u8>> { Ok(vec![]) }
    /// # async fn page(cache: Client, key: Key) -> std::io::Result<()> {
    /// let loader = async || query().await.map(|rows| Entry::new(rows).grace(Duration::from_secs(60)));
    /// let rows = cache.accept_previous().get_or_load(&key, loader).await?;
    /// println!("{} bytes, previous: {}", rows.value.len(), rows.is_previous);
    /// # Ok(()) }
    /// ```
    pub fn accept_previous(&self) -> AcceptPrevious<'_, Self> {
        AcceptPrevious(self)
    }

    /// Asks the daemon for the key's value or its previous value, without a lease or a wait.
    pub(crate) async fn get_or_previous(&self, key: &Key) -> Result<Option<Loaded>, Error> {
        let session = self.connection.session()?;
        let request = GetRequest { accept_previous: true, ..GetRequest::default() };
        let read = match session.get(key.to_proto(), request).await? {
            RemoteRead::Deferred => self.get_large(&session, key, true).await?,
            read => read,
        };
        Ok(match read {
            RemoteRead::Hit(value) => Some(Loaded::current(value)),
            RemoteRead::Previous(value) => Some(Loaded::previous(value)),
            _ => None,
        })
    }

    /// Finds a value to stand in for a failed load. The one that came with the lease will not do,
    /// because its grace may have ended during the load.
    pub(crate) async fn recover<E>(
        &self,
        key: &Key,
        error: E,
        describe: fn(&E) -> String,
    ) -> Result<Loaded, E> {
        let found = match self.plan(key) {
            Plan::Return(loaded) => Some(loaded),
            Plan::AskDaemon => self.get_or_previous(key).await.unwrap_or(None),
            Plan::LoadAndPut(..) | Plan::LoadOnly => None,
        };
        let Some(loaded) = found else { return Err(error) };
        self.connection.warnings.loader_failed(key, || describe(&error));
        Ok(loaded)
    }
}

impl AcceptPrevious<'_, Client> {
    /// Like [`Client::get_or_load`], but the result may be the previous value.
    pub async fn get_or_load<V, E, F>(
        self,
        key: &Key,
        loader: impl FnOnce() -> F,
    ) -> Result<Loaded, E>
    where
        V: Into<Entry>,
        E: Display,
        F: Future<Output = Result<V, E>>,
    {
        self.0.load_one(key, loader, Previous::accept()).await
    }

    /// Like [`Client::get_or_load_batch`], but each result may be the previous value. The batch fails
    /// only if a loader fails for a key that has none.
    pub async fn get_or_load_batch<V, E, F>(
        self,
        keys: &[Key],
        loader: impl Fn(usize) -> F,
    ) -> Result<Vec<Loaded>, E>
    where
        V: Into<Entry>,
        E: Display,
        F: Future<Output = Result<V, E>>,
    {
        self.0.load_batch(keys, loader, Previous::accept()).await
    }
}

impl blocking::Client {
    /// See [`Client::accept_previous`].
    pub fn accept_previous(&self) -> AcceptPrevious<'_, Self> {
        AcceptPrevious(self)
    }
}

impl AcceptPrevious<'_, blocking::Client> {
    /// Like [`blocking::Client::get_or_load`], but the result may be the previous value.
    pub fn get_or_load<V: Into<Entry>, E: Display>(
        self,
        key: &Key,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Loaded, E> {
        self.0.load_one(key, loader, Previous::accept())
    }

    /// Like [`blocking::Client::get_or_load_batch`], but each result may be the previous value. The
    /// batch fails only if a loader fails for a key that has none.
    pub fn get_or_load_batch<V: Into<Entry>, E: Display>(
        self,
        keys: &[Key],
        loader: impl FnMut(usize) -> Result<V, E>,
    ) -> Result<Vec<Loaded>, E> {
        self.0.load_batch(keys, loader, Previous::accept())
    }
}
