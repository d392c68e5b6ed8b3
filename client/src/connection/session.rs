//! One `Pipeline` stream: its requests, and who awaits each response.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    time::Duration,
};

use epg_cache_proto::{
    BatchGetRequest, GetRequest, Key, PipelineRequest, PipelineResponse, PutRequest, PutResponse,
    pipeline_request::Request, pipeline_response::Response,
};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc::UnboundedSender, oneshot, watch},
    time,
};
use tonic::Status;

use super::{Answer, Sequel, Warnings, background_puts::Unawaited, lock};
use crate::{Error, PutOutcome};

/// The id of requests whose responses nobody awaits.
pub const UNANSWERED: u64 = 0;
/// Calls past this many wait their turn, which bounds the queue of requests. Those that may wait
/// for a lease have turns of their own, or they could hold up the put that they wait for.
const TURNS: usize = 4096;
/// A message of its own for each put would cost a page that misses a quarter of its time. So a
/// batch's puts wait for each other, though no longer than this: callers may be waiting for them.
const LINGER: Duration = Duration::from_millis(5);

enum Received {
    Answers(Vec<Answer>),
    Put(PutResponse),
}

struct Pending {
    /// The keys that were asked for, which a lease must know to release itself.
    keys: Vec<Key>,
    caller: oneshot::Sender<Result<Received, Error>>,
    _turn: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Table {
    pending: HashMap<u64, Pending>,
    unawaited: Unawaited,
    /// Puts that go out with the next request, or after [`LINGER`].
    held: Vec<PipelineRequest>,
    last_id: u64,
}

impl Table {
    fn hold(&mut self, request: Request) -> u64 {
        self.last_id += 1;
        self.held.push(PipelineRequest { id: self.last_id, request: Some(request) });
        self.last_id
    }
}

pub struct Session {
    pub max_value_bytes: usize,
    requests: UnboundedSender<PipelineRequest>,
    table: Mutex<Table>,
    /// For calls that are answered at once, and for those that may wait.
    turns: [Arc<Semaphore>; 2],
    calls_elsewhere: AtomicUsize,
    /// Spares a direct miss the lock.
    has_unawaited: AtomicBool,
    has_held: Notify,
    /// Why it ended, once it has.
    ending: watch::Sender<Option<Error>>,
    warnings: Arc<Warnings>,
}

impl Session {
    pub(super) fn new(
        requests: UnboundedSender<PipelineRequest>,
        ending: watch::Sender<Option<Error>>,
        max_value_bytes: usize,
        warnings: Arc<Warnings>,
    ) -> Self {
        Self {
            max_value_bytes,
            requests,
            table: Mutex::default(),
            turns: [(); 2].map(|()| Arc::new(Semaphore::new(TURNS))),
            calls_elsewhere: AtomicUsize::new(0),
            has_unawaited: AtomicBool::new(false),
            has_held: Notify::new(),
            ending,
            warnings,
        }
    }

    pub async fn get(&self, key: Key, lease_ms: u32, wait_ms: u32) -> Result<Answer, Error> {
        let request = GetRequest { key: Some(key.clone()), lease_ms, wait_ms, defer_large: true };
        match self.call(Request::Get(request), vec![key], wait_ms > 0).await? {
            Received::Answers(mut answers) => answers.pop().ok_or_else(Error::unexpected_answer),
            Received::Put(_) => Err(Error::unexpected_answer()),
        }
    }

    pub async fn batch_get(&self, keys: Vec<Key>, lease_ms: u32) -> Result<Vec<Answer>, Error> {
        let (count, request) = (keys.len(), BatchGetRequest { keys: keys.clone(), lease_ms });
        match self.call(Request::BatchGet(request), keys, false).await? {
            Received::Answers(answers) if answers.len() == count => Ok(answers),
            _ => Err(Error::unexpected_answer()),
        }
    }

    pub async fn put(&self, request: PutRequest) -> Result<PutResponse, Error> {
        match self.call(Request::Put(request), Vec::new(), false).await? {
            Received::Put(response) => Ok(response),
            Received::Answers(_) => Err(Error::unexpected_answer()),
        }
    }

    /// Sends a put, and waits for its answer only if too many are unanswered already.
    pub async fn put_soon(&self, put: PutRequest, sequel: Sequel, more_follow: bool) {
        {
            let (mut table, bytes) =
                (lock(&self.table), put.value.len() + sequel.key.params().len());
            if table.unawaited.has_room_for(bytes) && !self.turns[0].is_closed() {
                let id = table.hold(Request::Put(put));
                if !more_follow {
                    self.send_held(&mut table);
                } else if table.held.len() == 1 {
                    self.has_held.notify_one();
                }
                table.unawaited.add(id, bytes, sequel);
                return self.has_unawaited.store(true, Release);
            }
        }
        sequel.follow(Box::pin(self.put(put)).await.map(PutOutcome::from_proto), &self.warnings);
    }

    /// Whether any put that nobody awaits is on its way.
    pub fn has_unawaited(&self) -> bool {
        self.has_unawaited.load(Acquire)
    }

    /// Whether one for this key is.
    pub fn is_putting(&self, key: &crate::Key) -> bool {
        self.has_unawaited() && lock(&self.table).unawaited.has(key)
    }

    /// Returns once the puts sent so far have been answered, or the session has ended.
    pub async fn wait_for_puts(&self) {
        if self.has_unawaited() {
            // Requests take effect in order, so any answer will do.
            let _ = self.batch_get(Vec::new(), 0).await;
        }
    }

    /// Runs a call on another connection, and gives it up if the daemon falls silent on this one.
    pub async fn unless_lost<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        struct Counted<'a>(&'a AtomicUsize);

        impl Drop for Counted<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }

        self.calls_elsewhere.fetch_add(1, Relaxed);
        let _counted = Counted(&self.calls_elsewhere);
        let mut ending = self.ending.subscribe();
        tokio::select! {
            biased;
            result = call => result,
            () = async { drop(ending.wait_for(Option::is_some).await) } => Err(self.why_ended()),
        }
    }

    async fn call(&self, request: Request, keys: Vec<Key>, waits: bool) -> Result<Received, Error> {
        let turns = &self.turns[usize::from(waits)];
        let _turn = turns.clone().acquire_owned().await.map_err(|_| self.why_ended())?;
        let (caller, response) = oneshot::channel();
        {
            let mut table = lock(&self.table);
            // `end` closes the turns before it empties the table, so nothing is left behind in it.
            if turns.is_closed() {
                return Err(self.why_ended());
            }
            let id = table.hold(request);
            self.send_held(&mut table);
            table.pending.insert(id, Pending { keys, caller, _turn });
        }
        response.await.map_err(|_| self.why_ended())?
    }

    fn send_held(&self, table: &mut Table) {
        // If the stream has broken, the supervisor is about to end the session.
        table.held.drain(..).for_each(|request| _ = self.requests.send(request));
    }

    /// Sends the puts that have waited long enough. Never returns.
    pub(super) async fn end_lingering(&self) {
        loop {
            self.has_held.notified().await;
            time::sleep(LINGER).await;
            self.send_held(&mut lock(&self.table));
        }
    }

    pub(super) fn deliver(&self, PipelineResponse { id, response }: PipelineResponse) {
        let mut table = lock(&self.table);
        if let Some(sequel) = table.unawaited.take(id) {
            self.has_unawaited.store(!table.unawaited.is_empty(), Release);
            drop(table);
            let outcome = match response {
                Some(Response::Put(response)) => Ok(PutOutcome::from_proto(response)),
                other => Err(failure(other)),
            };
            return sequel.follow(outcome, &self.warnings);
        }
        let Some(Pending { keys, caller, .. }) = table.pending.remove(&id) else { return };
        drop(table);
        let mut keys = keys.into_iter();
        let mut answer = |result| Answer::new(result, keys.next(), &self.requests);
        let received = match response {
            Some(Response::Get(result)) => Ok(Received::Answers(vec![answer(result)])),
            Some(Response::BatchGet(batch)) => {
                Ok(Received::Answers(batch.results.into_iter().map(answer).collect()))
            }
            Some(Response::Put(response)) => Ok(Received::Put(response)),
            other => Err(failure(other)),
        };
        // If the caller has gone, this drops its leases.
        let _ = caller.send(received);
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.calls_elsewhere.load(Relaxed) > 0
            || self.has_unawaited()
            || !lock(&self.table).pending.is_empty()
    }

    /// Asks for nothing, which a daemon that runs answers at once.
    pub(super) fn probe(&self) {
        let request = Some(Request::BatchGet(BatchGetRequest::default()));
        let _ = self.requests.send(PipelineRequest { id: UNANSWERED, request });
    }

    /// Fails every call that is under way or still to come.
    pub(super) fn end(&self, why: Error) {
        self.ending.send_replace(Some(why));
        self.turns.iter().for_each(|turns| turns.close());
        let mut table = lock(&self.table);
        *table = Table::default();
        self.has_unawaited.store(false, Release);
    }

    fn why_ended(&self) -> Error {
        self.ending.borrow().clone().unwrap_or_else(Error::unexpected_answer)
    }
}

fn failure(response: Option<Response>) -> Error {
    match response {
        Some(Response::Failure(it)) => Error::status(Status::new(it.code.into(), it.message)),
        _ => Error::unexpected_answer(),
    }
}
