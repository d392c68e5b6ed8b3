//! One `Pipeline` stream: its requests, and who awaits each response.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use epg_cache_proto::{
    BatchGetRequest, GetRequest, Key, PipelineRequest, PipelineResponse, PutRequest, PutResponse,
    pipeline_request::Request, pipeline_response::Response,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc::UnboundedSender, oneshot, watch};
use tonic::Status;

use super::{Answer, lock};
use crate::Error;

/// The id of requests whose responses nobody awaits.
pub const UNANSWERED: u64 = 0;
/// Calls past this many wait their turn, which bounds the queue of requests. Those that may wait
/// for a lease have turns of their own, or they could hold up the put that they wait for.
const TURNS: usize = 4096;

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
    last_id: u64,
}

pub struct Session {
    pub max_value_bytes: usize,
    requests: UnboundedSender<PipelineRequest>,
    table: Mutex<Table>,
    /// For calls that are answered at once, and for those that may wait.
    turns: [Arc<Semaphore>; 2],
    calls_elsewhere: AtomicUsize,
    /// Why it ended, once it has.
    ending: watch::Sender<Option<Error>>,
}

impl Session {
    pub(super) fn new(
        requests: UnboundedSender<PipelineRequest>,
        ending: watch::Sender<Option<Error>>,
        max_value_bytes: usize,
    ) -> Self {
        Self {
            max_value_bytes,
            requests,
            table: Mutex::default(),
            turns: [(); 2].map(|()| Arc::new(Semaphore::new(TURNS))),
            calls_elsewhere: AtomicUsize::new(0),
            ending,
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
            table.last_id += 1;
            let id = table.last_id;
            table.pending.insert(id, Pending { keys, caller, _turn });
            // If the stream has broken, the supervisor is about to end the session.
            let _ = self.requests.send(PipelineRequest { id, request: Some(request) });
        }
        response.await.map_err(|_| self.why_ended())?
    }

    pub(super) fn deliver(&self, PipelineResponse { id, response }: PipelineResponse) {
        let Some(Pending { keys, caller, .. }) = lock(&self.table).pending.remove(&id) else {
            return;
        };
        let mut keys = keys.into_iter();
        let mut answer = |result| Answer::new(result, keys.next(), &self.requests);
        let received = match response {
            Some(Response::Get(result)) => Ok(Received::Answers(vec![answer(result)])),
            Some(Response::BatchGet(batch)) => {
                Ok(Received::Answers(batch.results.into_iter().map(answer).collect()))
            }
            Some(Response::Put(response)) => Ok(Received::Put(response)),
            Some(Response::Failure(it)) => {
                Err(Error::status(Status::new(it.code.into(), it.message)))
            }
            Some(Response::Release(_)) | None => Err(Error::unexpected_answer()),
        };
        // If the caller has gone, this drops its leases.
        let _ = caller.send(received);
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.calls_elsewhere.load(Relaxed) > 0 || !lock(&self.table).pending.is_empty()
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
        lock(&self.table).pending.clear();
    }

    fn why_ended(&self) -> Error {
        self.ending.borrow().clone().unwrap_or_else(Error::unexpected_answer)
    }
}
