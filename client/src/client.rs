//! The async client, and its plain reads and writes.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use epg_cache_arena::Sink;
use epg_cache_proto::{GetRequest, NewTicketRequest, PutRequest, get_response, limits};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Entry, Error, Key, Options, PutOutcome, Status, TableConfig, Ticket,
    connection::{self, Connection, Direct, DirectRead, Reader, RemoteRead, Session, Stub},
};

/// A request that is larger than this may have to queue for the daemon's shared buffers, which
/// would delay everything behind it on the `Pipeline`. So a larger value is sent on the secondary
/// connection, and a larger batch is split.
pub(crate) const MAX_PIPELINED_BYTES: usize = 128 << 10;

/// A handle to one daemon. Clones share its connection, and any task or thread may use them.
///
/// While the daemon is unavailable, reads miss at once and [`Self::status`] gives the reason.
#[derive(Clone)]
pub struct Client {
    pub(crate) connection: Arc<Connection>,
    /// If set, every put through this handle carries this ticket.
    pub(crate) ticket: Option<Ticket>,
    /// Whether `get_or_load` waits until its put is answered. Set where the runtime or the program
    /// may stop as soon as a load has returned.
    pub(crate) waits_for_puts: bool,
    /// Whether `get_or_load` may wait for another caller that holds the key's lease.
    pub(crate) waits_for_others: bool,
    /// Whether a loader in another language makes this handle's calls. See [`Self::is_in_loader`].
    pub(crate) is_in_foreign_loader: bool,
    _supervisor: Arc<Supervisor>,
}

/// Owns the task that maintains the connection. When the last handle is dropped, the task runs on
/// only until the background puts have been answered.
struct Supervisor {
    task: Option<AbortOnDropHandle<()>>,
    connection: Arc<Connection>,
    runtime: Handle,
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        Direct::release_in_this_thread();
        if let Some(session) =
            self.connection.try_session().filter(|session| session.has_background_puts())
        {
            let task = self.task.take();
            self.runtime.spawn(async move {
                session.wait_for_puts().await;
                drop(task);
            });
        }
    }
}

/// The result of [`Client::lookup`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    /// The cached value.
    Hit(Vec<u8>),
    /// The key is not cached. Run the query after receiving this ticket, and put the result through
    /// the handle that [`Client::with_ticket`] returns.
    Miss(Ticket),
}

impl Client {
    /// Connects to `HOST:PORT` or `unix:PATH`.
    ///
    /// This fails only if the address is malformed, or a token or TLS file is unusable. A backend
    /// must be able to start before its cache, so if the daemon is unavailable the client keeps
    /// trying in the background.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::connect_with(address, Options::default()).await
    }

    /// Like [`Self::connect`], with the given options.
    pub async fn connect_with(address: &str, options: Options) -> Result<Self, Error> {
        let has_workers = Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread;
        let client = Self { waits_for_puts: !has_workers, ..Self::start(address, options)? };
        client.connection.first_attempt.cancelled().await;
        Ok(client)
    }

    /// Spawns the supervisor on the current runtime, and returns without waiting for a connection.
    pub(crate) fn start(address: &str, options: Options) -> Result<Self, Error> {
        let connection = Arc::new(Connection::new(address, options)?);
        let first_attempt = connection.first_attempt.clone().drop_guard();
        let task = AbortOnDropHandle::new(tokio::spawn(connection::supervise(
            connection.clone(),
            first_attempt,
        )));
        let supervisor = Supervisor {
            task: Some(task),
            connection: connection.clone(),
            runtime: Handle::current(),
        };
        let _supervisor = Arc::new(supervisor);
        Ok(Self {
            connection,
            ticket: None,
            waits_for_puts: false,
            waits_for_others: true,
            is_in_foreign_loader: false,
            _supervisor,
        })
    }

    /// Reports whether reads currently use shared memory, use a socket or are impossible, and why.
    pub fn status(&self) -> Status {
        self.connection.status()
    }

    /// Lists the tables whose [`crate::Rows`] the daemon accepts. It makes no call, and is empty
    /// while the daemon is unavailable. A backend that must work with any daemon names the whole
    /// table unless it is listed here.
    pub fn table_configs(&self) -> Arc<[TableConfig]> {
        self.connection.try_session().map(|session| session.tables.clone()).unwrap_or_default()
    }

    /// Returns a handle with a ticket that is issued by this call. A put through that handle is
    /// refused if its entry is invalidated after this moment.
    ///
    /// Use it for a transaction, and call it before the transaction's snapshot begins.
    #[must_use]
    pub async fn with_new_ticket(&self) -> Self {
        self.with_ticket(self.new_ticket().await)
    }

    pub(crate) async fn new_ticket(&self) -> Ticket {
        if let Some(ticket) = self.connection.direct.with_reader(Reader::ticket) {
            return ticket;
        }
        let Ok(session) = self.connection.session() else { return Ticket(None) };
        let call = |mut stub: Stub| async move { stub.new_ticket(NewTicketRequest {}).await };
        let request = self.connection.unary(self.connection.options.timeout, call);
        Ticket(session.abort_if_ended(request).await.ok().map(|response| response.ticket))
    }

    /// Returns a handle whose puts, including those of `get_or_load`, carry the ticket from a
    /// [`Lookup::Miss`].
    #[must_use]
    pub fn with_ticket(&self, ticket: Ticket) -> Self {
        Self { ticket: Some(ticket), ..self.clone() }
    }

    /// Returns the cached value, or `None` on a miss.
    pub async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value).await?.then_some(value))
    }

    /// Reads the cached value into `value`, replacing its contents, and returns whether the read
    /// was a hit. A miss leaves `value` empty. A direct hit allocates nothing if the buffer is
    /// large enough.
    pub async fn get_into(&self, key: &Key, value: &mut Vec<u8>) -> Result<bool, Error> {
        match self.get_directly(key, value)? {
            DirectRead::Hit => Ok(true),
            DirectRead::Miss => Ok(false),
            DirectRead::Unknown => Box::pin(self.get_remotely(key, value)).await,
        }
    }

    /// Like [`Self::get`], but a miss returns a ticket for the put that follows.
    pub async fn lookup(&self, key: &Key) -> Result<Lookup, Error> {
        let mut value = Vec::new();
        match self.get_directly(key, &mut value)? {
            DirectRead::Hit => Ok(Lookup::Hit(value)),
            DirectRead::Miss => Ok(Lookup::Miss(self.new_ticket().await)),
            DirectRead::Unknown => self.lookup_remotely(key).await,
        }
    }

    /// Stores an entry. Unless this handle has a ticket, the daemon cannot tell whether the value
    /// was read before an invalidation, so prefer [`Self::get_or_load`].
    pub async fn put(&self, key: &Key, entry: impl Into<Entry>) -> Result<PutOutcome, Error> {
        let session = self.connection.session()?;
        let Some(ticket) = self.ticket_for_put(Bytes::new()) else {
            return Ok(PutOutcome::Overtaken);
        };
        self.send_put(&session, entry.into().into_request(key, ticket)).await
    }

    /// Returns the ticket for a put: this handle's if it has one, and otherwise `default`. Returns
    /// `None` if the handle's ticket was taken while the daemon was unavailable, in which case the
    /// put must not be sent.
    pub(crate) fn ticket_for_put(&self, default: Bytes) -> Option<Bytes> {
        self.ticket.clone().map_or(Some(default), |Ticket(own)| own)
    }

    pub(crate) async fn send_put(
        &self,
        session: &Session,
        put: PutRequest,
    ) -> Result<PutOutcome, Error> {
        limits::check_put(&put, session.max_value_bytes).map_err(Error::invalid)?;
        let response = if put.value.len() <= MAX_PIPELINED_BYTES {
            session.put(put).await?
        } else {
            // This put uses the secondary connection. Without the wait, an earlier background put
            // could arrive after it and overwrite it.
            session.wait_for_puts().await;
            let call = move |mut stub: Stub| {
                let put = put.clone();
                async move { stub.put(put).await }
            };
            self.connection.bulk(session, call).await?
        };
        Ok(PutOutcome::from_proto(response))
    }

    /// Tries to read from shared memory. Returns [`DirectRead::Unknown`] if the caller must ask the
    /// daemon.
    #[inline]
    pub(crate) fn get_directly(&self, key: &Key, value: &mut Vec<u8>) -> Result<DirectRead, Error> {
        limits::check_params(key.params()).map_err(Error::invalid)?;
        let read = self.connection.direct.with_reader(|reader| {
            match reader.read(key, usize::MAX, value) {
                DirectRead::Hit => DirectRead::Hit,
                read => self.settle_miss(reader, read, key, value),
            }
        });
        if read == Some(DirectRead::Miss) {
            value.clear();
        }
        Ok(read.unwrap_or(DirectRead::Unknown))
    }

    /// Checks a direct miss against this client's own background puts. If a put for the key is in
    /// flight, the daemon must be asked. If not, one may just have arrived, so the key is read
    /// again. A miss that stands is counted.
    #[cold]
    pub(crate) fn settle_miss(
        &self,
        reader: &Reader,
        read: DirectRead,
        key: &Key,
        value: &mut impl Sink,
    ) -> DirectRead {
        let read = match read {
            DirectRead::Miss if !self.connection.is_putting(key) => {
                reader.read(key, usize::MAX, value)
            }
            _ => DirectRead::Unknown,
        };
        match read {
            DirectRead::Hit => DirectRead::Hit,
            DirectRead::Unknown if reader.is_alive() => DirectRead::Unknown,
            DirectRead::Miss | DirectRead::Unknown => {
                reader.count_miss(key);
                DirectRead::Miss
            }
        }
    }

    pub(crate) async fn get_remotely(&self, key: &Key, value: &mut Vec<u8>) -> Result<bool, Error> {
        value.clear();
        let Lookup::Hit(found) = self.lookup_remotely(key).await? else { return Ok(false) };
        if found.len() <= value.capacity() {
            value.extend(found)
        } else {
            *value = found
        }
        Ok(true)
    }

    async fn lookup_remotely(&self, key: &Key) -> Result<Lookup, Error> {
        let request = async {
            let session = self.connection.session()?;
            match session.get(key.to_proto(), GetRequest::default()).await? {
                RemoteRead::Hit(value) => Ok(Lookup::Hit(value)),
                RemoteRead::Miss(ticket, _) | RemoteRead::HeldByOther(ticket) => {
                    Ok(Lookup::Miss(Ticket(Some(ticket))))
                }
                RemoteRead::Deferred => match self.get_large(&session, key, false).await? {
                    RemoteRead::Hit(value) => Ok(Lookup::Hit(value)),
                    RemoteRead::Miss(ticket, _) => Ok(Lookup::Miss(Ticket(Some(ticket)))),
                    _ => Err(Error::unexpected_answer()),
                },
                RemoteRead::Previous(_) => Err(Error::unexpected_answer()),
            }
        };
        miss_if_unavailable(request.await, Lookup::Miss(Ticket(None)))
    }

    /// Looks a key up on the secondary connection, for a value that the `Pipeline` has deferred.
    /// It asks for no lease.
    pub(crate) async fn get_large(
        &self,
        session: &Session,
        key: &Key,
        accept_previous: bool,
    ) -> Result<RemoteRead, Error> {
        let request =
            GetRequest { key: Some(key.to_proto()), accept_previous, ..GetRequest::default() };
        let call = move |mut stub: Stub| {
            let request = request.clone();
            async move { stub.get(request).await }
        };
        match self.connection.bulk(session, call).await?.result {
            Some(get_response::Result::Hit(hit)) => Ok(RemoteRead::Hit(hit.value.into())),
            Some(get_response::Result::Miss(miss)) => Ok(match miss.previous {
                Some(previous) => RemoteRead::Previous(previous.into()),
                None => RemoteRead::Miss(miss.ticket, None),
            }),
            Some(get_response::Result::Deferred(_)) | None => Err(Error::unexpected_answer()),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("status", &self.status()).finish_non_exhaustive()
    }
}

/// Turns an unavailable daemon into `miss`, and passes other results through.
pub(crate) fn miss_if_unavailable<T>(result: Result<T, Error>, miss: T) -> Result<T, Error> {
    if matches!(result, Err(Error::Unavailable(_))) { Ok(miss) } else { result }
}
