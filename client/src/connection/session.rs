//! One `Pipeline` stream: sends requests, and matches each response to the call that awaits it.
//!
//! Requests take effect in the order in which they are sent. Once the session has ended, every call
//! on it fails, and the supervisor opens a new one.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    time::Duration,
};

use epg_cache_proto::{
    AttachResponse, BatchGetRequest, GetRequest, Key, PipelineRequest, PipelineResponse,
    PutRequest, PutResponse, limits::MAX_VALUE_BYTES, pipeline_request::Request,
    pipeline_response::Response,
};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot, watch},
    time,
};

use super::{
    PutCompletion, RemoteRead, Warnings, background_puts::BackgroundPuts, drive, lease::Leases,
    lock, transport::Transport,
};
use crate::{Error, Options, PutOutcome, TableConfig};

/// The id of requests whose responses nobody awaits.
pub const IGNORED_RESPONSE_ID: u64 = 0;
/// Calls beyond this number wait for a permit, which bounds the request queue. Calls that may wait
/// for another caller's lease have separate permits. Otherwise they could use them all up, and
/// block the very put that they are waiting for.
const MAX_CALLS_IN_FLIGHT: usize = 4096;
/// How long a batch's puts are buffered so that they can be sent together. Sending each on its own
/// would cost a web page that misses a quarter of its time. The delay is short because other
/// callers may be waiting for the values.
const LINGER: Duration = Duration::from_millis(5);

enum Reply {
    Reads(Vec<RemoteRead>),
    Put(PutResponse),
}

struct PendingCall {
    /// The requested keys. A [`super::Lease`] needs its key for `Renew` and `Release`.
    keys: Vec<Key>,
    caller: oneshot::Sender<Result<Reply, Error>>,
    _permit: OwnedSemaphorePermit,
}

#[derive(Default)]
struct RequestTable {
    pending: HashMap<u64, PendingCall>,
    background_puts: BackgroundPuts,
    /// Puts that go out with the next request, or after [`LINGER`].
    buffered: Vec<PipelineRequest>,
    last_id: u64,
}

impl RequestTable {
    fn buffer(&mut self, request: Request) -> u64 {
        self.last_id += 1;
        drive::note_request(self.last_id);
        self.buffered.push(PipelineRequest { id: self.last_id, request: Some(request) });
        self.last_id
    }
}

pub struct Session {
    pub max_value_bytes: usize,
    pub tables: Arc<[TableConfig]>,
    pub(super) leases: Arc<Leases>,
    pub(super) transport: Arc<Transport>,
    /// Whether a response has arrived since the supervisor last looked.
    has_responded: AtomicBool,
    table: Mutex<RequestTable>,
    /// Index 0 is for calls that are answered at once, and index 1 for calls that may wait for a
    /// lease.
    permits: [Arc<Semaphore>; 2],
    /// How many calls are running under [`Self::abort_if_ended`].
    secondary_calls: AtomicUsize,
    /// Whether `table` holds any background put. A direct miss can check this without the lock.
    has_background_puts: AtomicBool,
    /// Notified when the first put is buffered.
    linger_started: Notify,
    /// Why the session ended, or `None` while it is open.
    end_reason: watch::Sender<Option<Error>>,
    warnings: Arc<Warnings>,
}

impl Session {
    pub(super) fn new(
        transport: Transport,
        daemon: &AttachResponse,
        options: &Options,
        warnings: Arc<Warnings>,
    ) -> Self {
        let transport = Arc::new(transport);
        Self {
            max_value_bytes: (daemon.limits)
                .map_or(MAX_VALUE_BYTES, |limits| limits.max_value_bytes as usize),
            tables: daemon.tables.iter().map(TableConfig::from_proto).collect(),
            leases: Arc::new(Leases::new(options, transport.clone())),
            transport,
            has_responded: AtomicBool::new(false),
            table: Mutex::default(),
            permits: [(); 2].map(|()| Arc::new(Semaphore::new(MAX_CALLS_IN_FLIGHT))),
            secondary_calls: AtomicUsize::new(0),
            has_background_puts: AtomicBool::new(false),
            linger_started: Notify::new(),
            end_reason: watch::Sender::new(None),
            warnings,
        }
    }

    /// Reads `key`, with the lease and the wait that `request` asks for.
    pub async fn get(&self, key: Key, request: GetRequest) -> Result<RemoteRead, Error> {
        let waits = request.wait_ms > 0;
        let request = GetRequest { key: Some(key.clone()), defer_large: true, ..request };
        match self.call(Request::Get(request), vec![key], waits).await? {
            Reply::Reads(mut reads) => reads.pop().ok_or_else(Error::unexpected_answer),
            Reply::Put(_) => Err(Error::unexpected_answer()),
        }
    }

    pub async fn batch_get(&self, keys: Vec<Key>, lease_ms: u32) -> Result<Vec<RemoteRead>, Error> {
        let count = keys.len();
        let request = BatchGetRequest { keys: keys.clone(), lease_ms };
        match self.call(Request::BatchGet(request), keys, false).await? {
            Reply::Reads(reads) if reads.len() == count => Ok(reads),
            _ => Err(Error::unexpected_answer()),
        }
    }

    pub async fn put(&self, request: PutRequest) -> Result<PutResponse, Error> {
        match self.call(Request::Put(request), Vec::new(), false).await? {
            Reply::Put(response) => Ok(response),
            Reply::Reads(_) => Err(Error::unexpected_answer()),
        }
    }

    /// Sends a put, and waits for its answer only if too many are unanswered already.
    pub async fn put_in_background(
        &self,
        put: PutRequest,
        completion: PutCompletion,
        more_follow: bool,
    ) {
        {
            let mut table = lock(&self.table);
            let bytes = put.value.len() + completion.key.params().len();
            if table.background_puts.has_room_for(bytes) && !self.permits[0].is_closed() {
                let id = table.buffer(Request::Put(put));
                table.background_puts.add(id, bytes, completion);
                self.has_background_puts.store(true, Release);
                if more_follow {
                    if table.buffered.len() == 1 {
                        self.linger_started.notify_one();
                    }
                } else if let Some(framed) = self.transport.framed().filter(|_| !drive::is_driven())
                {
                    // The caller's task often goes on to ask for more, and one write then does for both.
                    self.queue_buffered(table);
                    framed.flush_soon();
                } else {
                    self.flush(table);
                }
                return;
            }
        }
        completion
            .complete(Box::pin(self.put(put)).await.map(PutOutcome::from_proto), &self.warnings);
    }

    /// Whether any background put is still unanswered.
    pub fn has_background_puts(&self) -> bool {
        self.has_background_puts.load(Acquire)
    }

    /// Whether a background put for this key is still unanswered.
    pub fn is_putting(&self, key: &crate::Key) -> bool {
        self.has_background_puts() && lock(&self.table).background_puts.contains(key)
    }

    /// Returns once the puts sent so far have been answered, or the session has ended.
    pub async fn wait_for_puts(&self) {
        if self.has_background_puts() {
            // Requests take effect in order, so the response to an empty batch proves that the
            // earlier puts have been applied.
            let _ = self.batch_get(Vec::new(), 0).await;
        }
    }

    /// Runs a call on the secondary connection, and aborts it if this session ends. Meanwhile the
    /// supervisor probes the daemon, so a frozen daemon ends the session.
    pub async fn abort_if_ended<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        struct DecrementOnDrop<'a>(&'a AtomicUsize);

        impl Drop for DecrementOnDrop<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }

        self.secondary_calls.fetch_add(1, Relaxed);
        let _decrement = DecrementOnDrop(&self.secondary_calls);
        let mut end_reason = self.end_reason.subscribe();
        tokio::select! {
            biased;
            result = call => result,
            () = async { drop(end_reason.wait_for(Option::is_some).await) } => Err(self.end_error()),
        }
    }

    async fn call(&self, request: Request, keys: Vec<Key>, waits: bool) -> Result<Reply, Error> {
        let permits = &self.permits[usize::from(waits)];
        let _permit = permits.clone().acquire_owned().await.map_err(|_| self.end_error())?;
        let (caller, response) = oneshot::channel();
        {
            let mut table = lock(&self.table);
            // `end` closes the semaphores before it clears the table, so this check ensures that no
            // call is added to the table afterwards.
            if permits.is_closed() {
                return Err(self.end_error());
            }
            let id = table.buffer(request);
            table.pending.insert(id, PendingCall { keys, caller, _permit });
            self.flush(table);
        }
        response.await.map_err(|_| self.end_error())?
    }

    fn flush(&self, table: MutexGuard<'_, RequestTable>) {
        self.queue_buffered(table);
        self.transport.flush();
    }

    fn queue_buffered(&self, mut table: MutexGuard<'_, RequestTable>) {
        table.buffered.drain(..).for_each(|request| self.transport.queue(request));
    }

    /// Reads the response to this call on this thread, if no other call is waiting. Returns whether it
    /// has been delivered. Call [`Self::ensure_reader`] afterwards.
    pub(super) fn read_as_caller(&self, id: u64) -> bool {
        let Some(framed) = self.transport.framed() else { return false };
        let is_alone = || {
            let table = lock(&self.table);
            table.pending.len() == 1 && table.pending.contains_key(&id)
        };
        // The first check keeps several callers from waking the supervisor needlessly.
        is_alone()
            && framed.read_as_caller(is_alone, |response| {
                let is_own = response.id == id;
                self.deliver(response);
                is_own
            })
    }

    /// Has the supervisor read, if a call or a background put still awaits its response.
    pub(super) fn ensure_reader(&self) {
        if let Some(framed) = self.transport.framed()
            && self.awaits_pipeline()
        {
            framed.ask_supervisor_to_read();
        }
    }

    /// Sends buffered puts once they have waited for [`LINGER`]. Never returns.
    pub(super) async fn flush_after_linger(&self) {
        loop {
            self.linger_started.notified().await;
            time::sleep(LINGER).await;
            self.flush(lock(&self.table));
        }
    }

    /// Passes a response to the call or the background put that it answers.
    pub(super) fn deliver(&self, PipelineResponse { id, response }: PipelineResponse) {
        self.has_responded.store(true, Relaxed);
        let mut table = lock(&self.table);
        if let Some(completion) = table.background_puts.take(id) {
            self.has_background_puts.store(!table.background_puts.is_empty(), Release);
            drop(table);
            let outcome = match response {
                Some(Response::Put(response)) => Ok(PutOutcome::from_proto(response)),
                other => Err(failure_to_error(other)),
            };
            return completion.complete(outcome, &self.warnings);
        }
        let Some(PendingCall { keys, caller, .. }) = table.pending.remove(&id) else { return };
        drop(table);
        let mut keys = keys.into_iter();
        let mut to_read = |result| RemoteRead::new(result, keys.next(), &self.leases);
        let reply = match response {
            Some(Response::Get(result)) => Ok(Reply::Reads(vec![to_read(result)])),
            Some(Response::BatchGet(batch)) => {
                Ok(Reply::Reads(batch.results.into_iter().map(to_read).collect()))
            }
            Some(Response::Put(response)) => Ok(Reply::Put(response)),
            other => Err(failure_to_error(other)),
        };
        // If the caller has gone, this drops its leases.
        let _ = caller.send(reply);
    }

    /// Whether anything is waiting for the daemon, so that its silence counts towards the timeout.
    pub(super) fn expects_response(&self) -> bool {
        self.secondary_calls.load(Relaxed) > 0 || self.awaits_pipeline()
    }

    fn awaits_pipeline(&self) -> bool {
        self.has_background_puts() || !lock(&self.table).pending.is_empty()
    }

    /// Whether a response has arrived since the last call.
    pub(super) fn take_has_responded(&self) -> bool {
        self.has_responded.swap(false, Relaxed)
    }

    /// Sends an empty batch as a ping. A running daemon answers it at once.
    pub(super) fn probe(&self) {
        let request = Some(Request::BatchGet(BatchGetRequest::default()));
        self.transport.queue(PipelineRequest { id: IGNORED_RESPONSE_ID, request });
        self.transport.flush();
        self.transport.framed().inspect(|framed| framed.ask_supervisor_to_read());
    }

    /// Ends the session, which fails every call in progress and every later call.
    pub(super) fn end(&self, reason: Error) {
        self.end_reason.send_replace(Some(reason));
        // A loader may hold on to the session long after it has ended.
        self.transport.close();
        self.permits.iter().for_each(|permits| permits.close());
        let mut table = lock(&self.table);
        *table = RequestTable::default();
        self.has_background_puts.store(false, Release);
    }

    fn end_error(&self) -> Error {
        self.end_reason.borrow().clone().unwrap_or_else(Error::unexpected_answer)
    }
}

fn failure_to_error(response: Option<Response>) -> Error {
    match response {
        Some(Response::Failure(failure)) => Error::failure(failure),
        _ => Error::unexpected_answer(),
    }
}
