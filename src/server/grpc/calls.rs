//! `Get`, `BatchGet`, `Put`, `Release` and `Renew`, which can arrive as unary calls or on a
//! `Pipeline`.
//!
//! A call reserves memory for its response before it copies a value out of the arena. It first
//! reserves enough for a small value, and reserves more only when the cache reports a larger size.

use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;
use epg_cache_cache::{
    Answer, Get, Lease, LeaseRequest, Lookup, LookupOrPrevious, MAX_WAITER_VALUE_BYTES, Owner,
    Previous, SHARED_COPY_BYTES, Stopping, Wait, protobuf, run_copy,
};
use epg_cache_net::budget::{ConnectionBudget, QUEUE_TIMEOUT, Reservation};
use epg_cache_proto::{
    BatchGetRequest, Failure, GetRequest, Key, PutRequest, ReleaseRequest, ReleaseResponse,
    RenewRequest, RenewResponse,
    limits::{self, Invalid, MAX_BATCH_RESPONSE_BYTES},
    pipeline_request::Request,
    pipeline_response::Response as Payload,
};
use tokio::{sync::OwnedSemaphorePermit, time};
use tonic::Status;

use super::{
    Server, batch,
    caller::Caller,
    convert,
    error::CallError,
    reply::{RESULT_OVERHEAD_BYTES, Reply, SMALL_VALUE_BYTES},
};
use crate::server::metrics::{Call, Timer};

// A put that is refused can still pass its value to its waiters. That value is not in the arena, where
// the client could fetch it later, so it must never be large enough to be deferred.
const _: () = assert!(MAX_WAITER_VALUE_BYTES <= MAX_BATCH_RESPONSE_BYTES);

/// The state that all calls on one connection share.
pub struct Calls {
    pub server: Arc<Server>,
    pub budget: Arc<ConnectionBudget>,
    pub caller: Arc<Caller>,
}

/// The result of starting a request.
pub enum CallProgress {
    Done(Reply),
    /// The request is waiting for another caller's load. Later requests may run in the meantime.
    Waiting(Box<Waiting>),
}

pub struct Waiting {
    wait: Wait,
    validated: ValidatedGet,
    _permit: OwnedSemaphorePermit,
}

struct ValidatedGet {
    key: Key,
    lease_request: Option<LeaseRequest>,
    wait_timeout: Duration,
    waits_while_renewed: bool,
    defers_large: bool,
    accepts_previous: bool,
}

impl ValidatedGet {
    fn to_get(&self, may_wait: bool) -> Get<'_> {
        Get {
            key: protobuf::key(&self.key),
            lease_request: self.lease_request,
            waits: may_wait,
            max_bytes: SMALL_VALUE_BYTES,
        }
    }

    /// Copies the key out of the request's buffer, so that a slow call does not hold on to that
    /// buffer and its reservation.
    fn release_request_buffer(&mut self) {
        self.key.params = Bytes::copy_from_slice(&self.key.params);
    }
}

/// Why a large value was not read.
enum LargeReadError {
    /// The caller is told to fetch it with a call of its own.
    Deferred,
    Failed(CallError),
}

impl From<Stopping> for LargeReadError {
    fn from(stopping: Stopping) -> Self {
        Self::Failed(stopping.into())
    }
}

impl Calls {
    /// The same connection, for requests that are answered one at a time.
    pub fn sequential(&self) -> Self {
        Self {
            server: self.server.clone(),
            budget: self.budget.sequential(),
            caller: self.caller.clone(),
        }
    }

    pub fn start_timer(&self, call: Call) -> Timer<'_> {
        self.server.shared.metrics.start_timer(call)
    }

    /// Converts an error to a gRPC status, and counts it in the metrics if it is a refusal.
    pub fn report_failure(&self, error: CallError) -> Status {
        if let Some(refusal) = error.refusal() {
            self.server.shared.metrics.count_refusal(refusal);
        }
        error.into()
    }

    /// Like [`Self::report_failure`], for where a status travels as a message.
    pub fn failure(&self, error: CallError) -> Failure {
        let status = self.report_failure(error);
        Failure { code: status.code().into(), message: status.message().into() }
    }

    pub async fn start(
        &self,
        request: Request,
        owner: Option<Owner>,
    ) -> Result<CallProgress, CallError> {
        let _timer = self.start_timer(match request {
            Request::Get(_) => Call::Get,
            Request::BatchGet(ref batch) if batch.keys.is_empty() => Call::Ping,
            Request::BatchGet(_) => Call::BatchGet,
            Request::Put(_) => Call::Put,
            Request::Release(_) => Call::Release,
            Request::Renew(_) => Call::Renew,
        });
        let payload = match request {
            Request::Get(request) => return self.get(request, owner).await,
            Request::BatchGet(request) => {
                return self.batch_get(request, owner).await.map(CallProgress::Done);
            }
            Request::Put(request) => self.put(request).await?,
            Request::Release(request) => self.release(&request)?,
            Request::Renew(request) => self.renew(&request)?,
        };
        self.small_reply(payload).await.map(CallProgress::Done)
    }

    /// Waits for another caller's load to end or for the wait to time out, and builds the reply.
    pub async fn finish_wait(
        &self,
        Waiting { wait, validated, _permit }: Waiting,
    ) -> Result<Reply, CallError> {
        let _timer = self.start_timer(Call::LeaseWait);
        let copied = match wait.finish(validated.wait_timeout, validated.waits_while_renewed).await
        {
            // This value still points into the holder's request, so copy it under our own reservation.
            Answer::Hit(value) if value.len() > SHARED_COPY_BYTES => {
                self.copy_loaded_value(value).await?
            }
            Answer::TooLarge(_) => None,
            answer => return self.small_reply(Payload::Get(convert::answer(answer))).await,
        };
        if let Some(reply) = copied {
            return Ok(reply);
        }
        // Read the value from the arena. If it is no longer there, do not wait for another load.
        match self.look_up(validated, None).await? {
            CallProgress::Done(reply) => Ok(reply),
            CallProgress::Waiting(_) => unreachable!("only a lookup with a permit waits"),
        }
    }

    /// Builds a reply from a copy of the lease holder's value. Returns `None` if no memory can
    /// be reserved for it within `QUEUE_TIMEOUT`.
    async fn copy_loaded_value(&self, value: Bytes) -> Result<Option<Reply>, Stopping> {
        let reserving = self.budget.reserve_response(value.len() + RESULT_OVERHEAD_BYTES);
        let Ok(Ok(reservation)) = time::timeout(QUEUE_TIMEOUT, reserving).await else {
            return Ok(None);
        };
        let bytes = value.len();
        let copy = move || {
            let hit = Answer::Hit(Bytes::copy_from_slice(&value));
            Some(Reply::Single(Payload::Get(convert::answer(hit)), reservation))
        };
        run_copy(bytes, copy).await
    }

    /// Reserves memory for a payload that has already been built. The payload must be small,
    /// because it is in memory before the budget covers it.
    pub async fn small_reply(&self, payload: Payload) -> Result<Reply, CallError> {
        let reservation =
            self.budget.reserve_response(payload.encoded_len() + RESULT_OVERHEAD_BYTES).await?;
        Ok(Reply::Single(payload, reservation))
    }

    async fn get(
        &self,
        request: GetRequest,
        owner: Option<Owner>,
    ) -> Result<CallProgress, CallError> {
        limits::check_ms("wait_ms", request.wait_ms)?;
        let validated = ValidatedGet {
            key: limits::check_key(request.key.as_ref())?.clone(),
            lease_request: convert::lease_request(request.lease_ms, owner)?,
            wait_timeout: Duration::from_millis(request.wait_ms.into()),
            waits_while_renewed: request.wait_while_renewed,
            defers_large: request.defer_large,
            accepts_previous: request.accept_previous,
        };
        drop(request);
        let permit = (!validated.wait_timeout.is_zero())
            .then(|| self.server.waiter_permits.clone().try_acquire_owned());
        // With no permit left, the key is still looked up. The call fails only if it would have waited.
        let too_many_waiters = matches!(permit, Some(Err(_)));
        match self.look_up(validated, permit.and_then(Result::ok)).await? {
            CallProgress::Done(Reply::Single(Payload::Get(response), _))
                if too_many_waiters && convert::would_wait(&response) =>
            {
                Err(CallError::TooManyWaits)
            }
            progress => Ok(progress),
        }
    }

    /// Looks up one key. The lookup may wait for another caller's load only if it has a waiter's
    /// `permit`.
    async fn look_up(
        &self,
        mut validated: ValidatedGet,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Result<CallProgress, CallError> {
        let cache = &self.server.shared.cache;
        let mut reservation =
            self.budget.reserve_response(SMALL_VALUE_BYTES + RESULT_OVERHEAD_BYTES).await?;
        let get = validated.to_get(permit.is_some());
        let mut result = match validated.accepts_previous.then(|| cache.get_or_previous(&get)) {
            None => cache.get(&get),
            Some(LookupOrPrevious::Lookup(lookup)) => lookup,
            Some(LookupOrPrevious::Previous(previous, value @ Some(_))) => {
                let response = Payload::Get(convert::previous(&previous, value));
                return Ok(CallProgress::Done(Reply::Single(response, reservation)));
            }
            Some(LookupOrPrevious::Previous(previous, None)) => {
                drop(reservation);
                return Box::pin(self.large_previous(validated, previous, permit)).await;
            }
        };
        if let Lookup::Answered(Answer::TooLarge(bytes)) = result {
            drop(reservation);
            validated.release_request_buffer();
            let get = validated.to_get(permit.is_some());
            let reserve = |bytes| self.reserve_large(validated.defers_large, bytes);
            (result, reservation) = match Box::pin(cache.get_large(&get, bytes, reserve)).await {
                Ok(read) => read,
                Err(LargeReadError::Deferred) => {
                    return self
                        .small_reply(Payload::Get(convert::deferred()))
                        .await
                        .map(CallProgress::Done);
                }
                Err(LargeReadError::Failed(error)) => return Err(error),
            };
        }
        Ok(match result {
            Lookup::Answered(answer) => {
                let response = convert::answer(answer.map(|item| item.value.into()));
                CallProgress::Done(Reply::Single(Payload::Get(response), reservation))
            }
            Lookup::Waiting(wait) => {
                validated.release_request_buffer();
                let _permit = permit.expect("only a lookup with a permit waits");
                CallProgress::Waiting(Box::new(Waiting { wait, validated, _permit }))
            }
        })
    }

    /// Finishes a lookup that found a large previous value.
    async fn large_previous(
        &self,
        mut validated: ValidatedGet,
        previous: Previous,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Result<CallProgress, CallError> {
        validated.release_request_buffer();
        let is_loader = previous.lease == Lease::Granted;
        let response = match self.reserve_large(validated.defers_large, previous.bytes).await {
            Ok(reservation) => {
                let (cache, key) = (&self.server.shared.cache, protobuf::key(&validated.key));
                if let (value @ Some(_), reservation) =
                    cache.copy_previous(key, previous, reservation).await?
                {
                    let response = Payload::Get(convert::previous(&previous, value));
                    return Ok(CallProgress::Done(Reply::Single(response, reservation)));
                } else if !is_loader {
                    // Most likely the new value has arrived.
                    validated.accepts_previous = false;
                    return self.look_up(validated, permit).await;
                }
                convert::miss(previous.ticket, previous.lease)
            }
            Err(LargeReadError::Deferred) => convert::previous(&previous, None),
            Err(LargeReadError::Failed(error)) if !is_loader => return Err(error),
            // Others may wait for this caller, so it must learn of its lease.
            Err(LargeReadError::Failed(_)) => convert::miss(previous.ticket, previous.lease),
        };
        self.small_reply(Payload::Get(response)).await.map(CallProgress::Done)
    }

    /// Reserves memory for a large value. With `defers_large`, the value is *deferred* if it is over
    /// [`MAX_BATCH_RESPONSE_BYTES`], or if it would have to wait for memory that other connections
    /// hold. The client then fetches it with a separate `Get`, which does not block its `Pipeline`.
    async fn reserve_large(
        &self,
        defers_large: bool,
        bytes: usize,
    ) -> Result<Reservation, LargeReadError> {
        if !defers_large {
            let reservation = self.budget.reserve_response(bytes + RESULT_OVERHEAD_BYTES).await;
            reservation.map_err(|exhausted| LargeReadError::Failed(exhausted.into()))
        } else if bytes <= MAX_BATCH_RESPONSE_BYTES {
            self.budget
                .reserve_response_unless_pool_full(bytes + RESULT_OVERHEAD_BYTES)
                .await
                .ok_or(LargeReadError::Deferred)
        } else {
            Err(LargeReadError::Deferred)
        }
    }

    async fn batch_get(
        &self,
        request: BatchGetRequest,
        owner: Option<Owner>,
    ) -> Result<Reply, CallError> {
        limits::check_keys(&request.keys)?;
        let lease_request = convert::lease_request(request.lease_ms, owner)?;
        batch::get(&self.server.shared.cache, &self.budget, &request.keys, lease_request).await
    }

    async fn put(&self, mut request: PutRequest) -> Result<Payload, CallError> {
        let cache = &self.server.shared.cache;
        limits::check_put(&request, cache.max_value_bytes())?;
        let rows = Vec::from_iter(mem::take(&mut request.rows).into_iter().map(protobuf::rows));
        let outcome = cache.put(convert::put(&request, &rows)?).await?;
        Ok(Payload::Put(convert::outcome(outcome)))
    }

    fn release(&self, request: &ReleaseRequest) -> Result<Payload, CallError> {
        let key = protobuf::key(limits::check_key(request.key.as_ref())?);
        let ticket = convert::required_ticket(&request.ticket)?;
        self.server.shared.cache.release(key, ticket, request.uncacheable)?;
        Ok(Payload::Release(ReleaseResponse {}))
    }

    fn renew(&self, request: &RenewRequest) -> Result<Payload, CallError> {
        let key = protobuf::key(limits::check_key(request.key.as_ref())?);
        let ticket = convert::required_ticket(&request.ticket)?;
        let lease_request = convert::lease_request(request.lease_ms, None)?;
        let length = lease_request.ok_or(Invalid::Missing("lease_ms"))?.length;
        let held = self.server.shared.cache.renew(key, ticket, length)?;
        Ok(Payload::Renew(RenewResponse { held }))
    }
}
