//! The async client, and its plain reads and writes.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use epg_cache_proto::{
    GetRequest, NewTicketRequest, PutRequest, get_response,
    limits::{self, MAX_BATCH_KEYS},
};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Entry, Error, Key, Options, PutOutcome, Status, Ticket,
    connection::{self, Answer, Direct, Link, Seen, Session, Stub},
};

/// A request with more than this may have to queue for the daemon's shared buffers, and would hold
/// up the `Pipeline`. So a larger value goes on the second connection, and a larger batch is split.
pub(crate) const PIPELINED_BYTES: usize = 128 << 10;

/// A handle to one daemon. Clones share its connection, and any task or thread may use them.
///
/// While the daemon is away, reads miss at once and [`Self::status`] says why.
#[derive(Clone)]
pub struct Client {
    pub(crate) link: Arc<Link>,
    pub(crate) ticket: Option<Ticket>,
    /// For a runtime or a program that may stop as soon as a load has returned.
    pub(crate) waits_for_puts: bool,
    pub(crate) waits_for_others: bool,
    _supervisor: Arc<Supervisor>,
}

/// The task that keeps the connection. It outlives the last handle only to see its puts delivered.
struct Supervisor {
    task: Option<AbortOnDropHandle<()>>,
    link: Arc<Link>,
    runtime: Handle,
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        if let Some(session) = self.link.session_if_any().filter(|it| it.has_unawaited()) {
            let task = self.task.take();
            self.runtime.spawn(async move {
                session.wait_for_puts().await;
                drop(task);
            });
        }
    }
}

/// The answer to [`Client::lookup`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    Hit(Vec<u8>),
    /// Query after getting this, and put through [`Client::with_ticket`].
    Miss(Ticket),
}

impl Client {
    /// Connects to `HOST:PORT` or `unix:PATH`.
    ///
    /// This fails only for a bad address or file. A backend must be able to start before its cache,
    /// so if the daemon is away the client keeps trying in the background.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::connect_with(address, Options::default()).await
    }

    /// As [`Self::connect`], with other settings.
    pub async fn connect_with(address: &str, options: Options) -> Result<Self, Error> {
        let has_workers = Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread;
        let client = Self { waits_for_puts: !has_workers, ..Self::start(address, options)? };
        client.link.first_attempt.cancelled().await;
        Ok(client)
    }

    /// Begins to connect, on the current runtime.
    pub(crate) fn start(address: &str, options: Options) -> Result<Self, Error> {
        let link = Arc::new(Link::new(address, options)?);
        let tried = link.first_attempt.clone().drop_guard();
        let task = AbortOnDropHandle::new(tokio::spawn(connection::supervise(link.clone(), tried)));
        let supervisor =
            Supervisor { task: Some(task), link: link.clone(), runtime: Handle::current() };
        let _supervisor = Arc::new(supervisor);
        Ok(Self { link, ticket: None, waits_for_puts: false, waits_for_others: true, _supervisor })
    }

    /// How the client reads at the moment, and why.
    pub fn status(&self) -> Status {
        self.link.status()
    }

    /// A handle whose puts are refused if a change comes after this moment. Take it before a
    /// transaction's snapshot begins.
    #[must_use]
    pub async fn with_new_ticket(&self) -> Self {
        self.with_ticket(self.new_ticket().await)
    }

    pub(crate) async fn new_ticket(&self) -> Ticket {
        if let Some(direct) = &*self.link.direct.load() {
            return direct.ticket();
        }
        let Ok(session) = self.link.session() else { return Ticket(None) };
        let call = |mut stub: Stub| async move { stub.new_ticket(NewTicketRequest {}).await };
        let asking = self.link.unary(self.link.options.timeout, call);
        Ticket(session.unless_lost(asking).await.ok().map(|response| response.ticket))
    }

    /// A handle whose puts carry the ticket of a [`Lookup::Miss`], those of `get_or_load` included.
    #[must_use]
    pub fn with_ticket(&self, ticket: Ticket) -> Self {
        Self { ticket: Some(ticket), ..self.clone() }
    }

    /// The cached value, or `None` for a miss.
    pub async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value).await?.then_some(value))
    }

    /// Replaces the contents of `value`, and returns whether that was a hit. A miss empties it.
    /// A direct hit allocates nothing if the buffer is large enough.
    pub async fn get_into(&self, key: &Key, value: &mut Vec<u8>) -> Result<bool, Error> {
        match self.get_directly(key, value)? {
            Some(is_hit) => Ok(is_hit),
            None => Box::pin(self.get_remotely(key, value)).await,
        }
    }

    /// As [`Self::get`], with a ticket on a miss.
    pub async fn lookup(&self, key: &Key) -> Result<Lookup, Error> {
        let mut value = Vec::new();
        match self.get_directly(key, &mut value)? {
            Some(true) => Ok(Lookup::Hit(value)),
            Some(false) => Ok(Lookup::Miss(self.new_ticket().await)),
            None => self.lookup_remotely(key).await,
        }
    }

    /// One answer for each key, in order, in one round trip at most for a page's worth of keys.
    pub async fn get_batch(&self, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let (mut values, mut unknown) = (vec![None; keys.len()], Vec::new());
        for (index, key) in keys.iter().enumerate() {
            let mut value = Vec::new();
            match self.get_directly(key, &mut value)? {
                Some(is_hit) => values[index] = is_hit.then_some(value),
                None => unknown.push(index),
            }
        }
        let Some(session) = or_miss(self.link.session().map(Some), None)? else {
            return Ok(values);
        };
        for chunk in chunks(keys, &unknown) {
            let asked = chunk.iter().map(|&index| keys[index].to_proto()).collect();
            let answers = or_miss(session.batch_get(asked, 0).await, Vec::new())?;
            for (&index, answer) in chunk.iter().zip(answers) {
                values[index] = match answer {
                    Answer::Hit(value) => Some(value),
                    Answer::Deferred => self.get(&keys[index]).await?,
                    Answer::Miss(..) | Answer::HeldByOther(_) => None,
                };
            }
        }
        Ok(values)
    }

    /// Stores an entry. Unless this handle has a ticket, the cache cannot tell
    /// whether the value was read before a change: prefer [`Self::get_or_load`].
    pub async fn put(&self, key: &Key, entry: impl Into<Entry>) -> Result<PutOutcome, Error> {
        let session = self.link.session()?;
        let Some(ticket) = self.ticket_or(Bytes::new()) else { return Ok(PutOutcome::Overtaken) };
        self.send_put(&session, entry.into().into_request(key, ticket)).await
    }

    /// The ticket for a put: this handle's if it has one. `None` if that one vouches for nothing.
    pub(crate) fn ticket_or(&self, usual: Bytes) -> Option<Bytes> {
        self.ticket.clone().map_or(Some(usual), |Ticket(own)| own)
    }

    pub(crate) async fn send_put(
        &self,
        session: &Session,
        put: PutRequest,
    ) -> Result<PutOutcome, Error> {
        limits::check_put(&put, session.max_value_bytes).map_err(Error::invalid)?;
        let response = if put.value.len() <= PIPELINED_BYTES {
            session.put(put).await?
        } else {
            // Or an earlier value could land on top of this one.
            session.wait_for_puts().await;
            let call = move |mut stub: Stub| {
                let put = put.clone();
                async move { stub.put(put).await }
            };
            self.link.bulk(session, call).await?
        };
        Ok(PutOutcome::from_proto(response))
    }

    /// Whether it was a hit, or `None` if the daemon must be asked.
    #[inline]
    pub(crate) fn get_directly(
        &self,
        key: &Key,
        value: &mut Vec<u8>,
    ) -> Result<Option<bool>, Error> {
        limits::check_params(key.params()).map_err(Error::invalid)?;
        let Some(direct) = &*self.link.direct.load() else { return Ok(None) };
        let mut seen = direct.read(key, value);
        if seen == Seen::Miss {
            seen = self.look_again(direct, key, value);
        }
        match seen {
            Seen::Hit => Ok(Some(true)),
            Seen::Unknown if direct.is_alive() => Ok(None),
            Seen::Miss | Seen::Unknown => {
                direct.count_miss(key);
                value.clear();
                Ok(Some(false))
            }
        }
    }

    /// A load of this client's may have put the key: then it is on its way, or has just arrived.
    #[cold]
    fn look_again(&self, direct: &Direct, key: &Key, value: &mut Vec<u8>) -> Seen {
        if self.link.is_putting(key) { Seen::Unknown } else { direct.read(key, value) }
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
        let asking = async {
            let session = self.link.session()?;
            match session.get(key.to_proto(), 0, 0).await? {
                Answer::Hit(value) => Ok(Lookup::Hit(value)),
                Answer::Miss(it, _) | Answer::HeldByOther(it) => Ok(Lookup::Miss(Ticket(Some(it)))),
                Answer::Deferred => self.lookup_large(&session, key).await,
            }
        };
        or_miss(asking.await, Lookup::Miss(Ticket(None)))
    }

    pub(crate) async fn lookup_large(&self, session: &Session, key: &Key) -> Result<Lookup, Error> {
        let request = GetRequest { key: Some(key.to_proto()), ..GetRequest::default() };
        let call = move |mut stub: Stub| {
            let request = request.clone();
            async move { stub.get(request).await }
        };
        match self.link.bulk(session, call).await?.result {
            Some(get_response::Result::Hit(hit)) => Ok(Lookup::Hit(hit.value.into())),
            Some(get_response::Result::Miss(miss)) => Ok(Lookup::Miss(Ticket(Some(miss.ticket)))),
            Some(get_response::Result::Deferred(_)) | None => Err(Error::unexpected_answer()),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("status", &self.status()).finish_non_exhaustive()
    }
}

/// A daemon that is away holds nothing.
fn or_miss<T>(result: Result<T, Error>, miss: T) -> Result<T, Error> {
    if matches!(result, Err(Error::Unavailable(_))) { Ok(miss) } else { result }
}

/// Cuts a list of indices into `keys` into batches.
pub(crate) fn chunks<'a>(keys: &[Key], indices: &'a [usize]) -> std::slice::Chunks<'a, usize> {
    let longest = indices.iter().map(|&index| keys[index].params().len()).max().unwrap_or(0);
    indices.chunks((PIPELINED_BYTES / longest.max(1)).clamp(1, MAX_BATCH_KEYS))
}
