//! The four calls that come both alone and on a `Pipeline`.
//!
//! Each takes room for its response before it copies a value out of the arena. It starts with room
//! for a small one, and asks for more only when the engine says how much.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use epg_cache_arena::Ticket;
use epg_cache_cache as cache;
use epg_cache_cache::{Found, LARGE_READ_ATTEMPTS, Stopping, Wait, Woken, sized};
use epg_cache_engine::{Answer, Claim, Get, Lease, MAX_HANDED_BYTES, Owner};
use epg_cache_net::budget::{ConnectionBudget, QUEUE_TIMEOUT, Reservation};
use epg_cache_proto::{
    BatchGetRequest, GetRequest, Key, PutRequest, ReleaseRequest, ReleaseResponse,
    limits::{self, Invalid, MAX_BATCH_RESPONSE_BYTES},
    pipeline_request::Request,
    pipeline_response::Response as Payload,
};
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{self, Instant},
};
use tonic::Status;

use super::{
    Server, batch,
    caller::Caller,
    convert,
    error::CallError,
    reply::{RESULT_BYTES, Reply, SMALL_VALUE_BYTES},
};
use crate::server::meters::{Call, Timer};

// A handed value may be in no arena, so it cannot be deferred.
const _: () = assert!(MAX_HANDED_BYTES <= MAX_BATCH_RESPONSE_BYTES);

/// One connection's way to the cache.
pub struct Calls {
    pub server: Arc<Server>,
    pub account: Arc<ConnectionBudget>,
    pub caller: Caller,
}

pub enum Step {
    Done(Reply),
    /// It waits for a lease, and the requests behind it may go ahead.
    Waiting(Box<Waiting>),
}

pub struct Waiting {
    wait: Wait,
    lookup: CheckedGet,
    _place: OwnedSemaphorePermit,
}

struct CheckedGet {
    key: Key,
    claim: Option<Claim>,
    wait: Duration,
    defers_large: bool,
}

impl Calls {
    pub fn time(&self, call: Call) -> Timer<'_> {
        self.server.common.meters.time(call)
    }

    pub fn failed(&self, error: CallError) -> Status {
        if let Some(refusal) = error.refusal() {
            self.server.common.meters.refuse(refusal);
        }
        error.into()
    }

    pub async fn start(&self, request: Request, owner: Option<Owner>) -> Result<Step, CallError> {
        let _timer = self.time(match request {
            Request::Get(_) => Call::Get,
            Request::BatchGet(_) => Call::BatchGet,
            Request::Put(_) => Call::Put,
            Request::Release(_) => Call::Release,
        });
        let payload = match request {
            Request::Get(request) => return self.get(request, owner).await,
            Request::BatchGet(request) => {
                return self.batch_get(request, owner).await.map(Step::Done);
            }
            Request::Put(request) => self.put(request).await?,
            Request::Release(request) => self.release(&request)?,
        };
        self.small_reply(payload).await.map(Step::Done)
    }

    pub async fn finish(
        &self,
        Waiting { wait, lookup, _place }: Waiting,
    ) -> Result<Reply, CallError> {
        let _timer = self.time(Call::LeaseWait);
        let handed = match wait.until(Instant::now() + lookup.wait).await {
            Woken::Answered(answer) => {
                return self.small_reply(Payload::Get(convert::answer(answer))).await;
            }
            Woken::Large(value) => self.copy_handed(value).await?,
            Woken::LookAgain => None,
        };
        if let Some(reply) = handed {
            return Ok(reply);
        }
        // If the value has gone again, the caller does not wait for yet another load.
        match self.look_up(lookup, None).await? {
            Step::Done(reply) => Ok(reply),
            Step::Waiting(_) => unreachable!("only a lookup with a place waits"),
        }
    }

    /// `None` if there is no room for it soon.
    async fn copy_handed(&self, value: Bytes) -> Result<Option<Reply>, Stopping> {
        let room = self.account.reserve_response(value.len() + RESULT_BYTES);
        let Ok(Ok(charge)) = time::timeout(QUEUE_TIMEOUT, room).await else { return Ok(None) };
        let bytes = value.len();
        let copy = move || {
            let hit = Answer::Hit(Bytes::copy_from_slice(&value));
            Some(Reply::Single(Payload::Get(convert::answer(hit)), charge))
        };
        sized(bytes, copy).await
    }

    /// For a payload that is already in memory, and so must be small.
    pub async fn small_reply(&self, payload: Payload) -> Result<Reply, CallError> {
        let charge = self.account.reserve_response(payload.encoded_len() + RESULT_BYTES).await?;
        Ok(Reply::Single(payload, charge))
    }

    async fn get(&self, request: GetRequest, owner: Option<Owner>) -> Result<Step, CallError> {
        limits::check_ms("wait_ms", request.wait_ms)?;
        let lookup = CheckedGet {
            key: limits::check_key(request.key.as_ref())?.clone(),
            claim: convert::claim(request.lease_ms, owner)?,
            wait: Duration::from_millis(request.wait_ms.into()),
            defers_large: request.defer_large,
        };
        drop(request);
        let place = (!lookup.wait.is_zero()).then(|| self.server.waits.clone().try_acquire_owned());
        let has_no_place = matches!(place, Some(Err(_)));
        match self.look_up(lookup, place.and_then(Result::ok)).await? {
            Step::Done(Reply::Single(Payload::Get(response), _))
                if has_no_place && convert::is_held_by_other(&response) =>
            {
                Err(CallError::TooManyWaits)
            }
            step => Ok(step),
        }
    }

    async fn look_up(
        &self,
        mut lookup: CheckedGet,
        mut place: Option<OwnedSemaphorePermit>,
    ) -> Result<Step, CallError> {
        let hub = &self.server.common.hub;
        let mut charge = self.account.reserve_response(SMALL_VALUE_BYTES + RESULT_BYTES).await?;
        for _ in 0..LARGE_READ_ATTEMPTS {
            let get = Get {
                key: cache::key(&lookup.key),
                claim: lookup.claim,
                waits: place.is_some(),
                max_bytes: SMALL_VALUE_BYTES,
            };
            let response = match hub.get(&get) {
                Found::Answered(answer) => convert::answer(answer),
                Found::Waiting(wait) => {
                    // A wait is long, so it must not keep the request's buffer and its charge.
                    lookup.key.params = Bytes::copy_from_slice(&lookup.key.params);
                    let _place = place.take().expect("only a lookup with a place waits");
                    return Ok(Step::Waiting(Box::new(Waiting { wait, lookup, _place })));
                }
                Found::TooLarge(bytes) => {
                    drop(charge);
                    lookup.key.params = Bytes::copy_from_slice(&lookup.key.params);
                    let Some(room) = self.room_for_large(&lookup, bytes).await? else {
                        return self
                            .small_reply(Payload::Get(convert::deferred()))
                            .await
                            .map(Step::Done);
                    };
                    let value;
                    (value, charge) = self.read_large(&lookup.key, bytes, room).await?;
                    let Some(value) = value else { continue };
                    convert::answer(Answer::Hit(value))
                }
            };
            return Ok(Step::Done(Reply::Single(Payload::Get(response), charge)));
        }
        // The value is replaced faster than it can be copied. A miss is always a safe answer.
        let lease = lookup.claim.map_or(Lease::NotAsked, |_| Lease::Unavailable);
        let miss = Answer::Miss(hub.with(|engine| engine.new_ticket()), lease);
        Ok(Step::Done(Reply::Single(Payload::Get(convert::answer(miss)), charge)))
    }

    /// `None` if the caller would rather fetch the value apart than be held up by it.
    async fn room_for_large(
        &self,
        lookup: &CheckedGet,
        bytes: usize,
    ) -> Result<Option<Reservation>, CallError> {
        Ok(match (lookup.defers_large, bytes <= MAX_BATCH_RESPONSE_BYTES) {
            (false, _) => Some(self.account.reserve_response(bytes + RESULT_BYTES).await?),
            (true, true) => self.account.reserve_response_now(bytes + RESULT_BYTES).await,
            (true, false) => None,
        })
    }

    /// The charge goes with the copy, which runs on even if the call is cancelled.
    async fn read_large(
        &self,
        key: &Key,
        bytes: usize,
        charge: Reservation,
    ) -> Result<(Option<Bytes>, Reservation), Stopping> {
        let (hub, key) = (self.server.common.hub.clone(), key.clone());
        let read = move || {
            let mut value = Vec::new();
            (hub.read_large(cache::key(&key), bytes, &mut value).then(|| value.into()), charge)
        };
        sized(bytes, read).await
    }

    async fn batch_get(
        &self,
        request: BatchGetRequest,
        owner: Option<Owner>,
    ) -> Result<Reply, CallError> {
        limits::check_keys(&request.keys)?;
        let claim = convert::claim(request.lease_ms, owner)?;
        batch::answer(&self.server.common.hub, &self.account, &request.keys, claim).await
    }

    async fn put(&self, request: PutRequest) -> Result<Payload, CallError> {
        let common = self.server.common.clone();
        limits::check_put(&request, common.max_value_bytes)?;
        let bytes = request.value.len();
        let store = move || Ok::<_, CallError>(common.put(convert::put(&request)?)??);
        let outcome = sized(bytes, store).await??;
        Ok(Payload::Put(convert::outcome(outcome)))
    }

    fn release(&self, request: &ReleaseRequest) -> Result<Payload, CallError> {
        let key = cache::key(limits::check_key(request.key.as_ref())?);
        if request.ticket.is_empty() {
            return Err(Invalid::Missing("ticket").into());
        }
        let ticket = Ticket::decode(&request.ticket)?;
        self.server.common.hub.with(|engine| engine.release(key, ticket, request.uncacheable))?;
        Ok(Payload::Release(ReleaseResponse {}))
    }
}
