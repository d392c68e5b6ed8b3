//! `BatchGet`. The cache copies each value straight into the encoded response.

use std::sync::Arc;

use epg_cache_arena::Sink;
use epg_cache_cache::{Answer, BatchAction, BatchReply, Cache, LeaseRequest, protobuf};
use epg_cache_net::budget::{ConnectionBudget, Reservation};
use epg_cache_proto::{Key, limits::MAX_BATCH_RESPONSE_BYTES};

use super::{
    convert,
    error::CallError,
    reply::{BatchResults, RESULT_OVERHEAD_BYTES, Reply, SMALL_VALUE_BYTES},
};

/// Looks up the keys and builds the response. The caller must have checked the keys against the
/// request limits.
pub async fn get(
    cache: &Cache,
    budget: &Arc<ConnectionBudget>,
    mut keys: &[Key],
    lease_request: Option<LeaseRequest>,
) -> Result<Reply, CallError> {
    let value_bytes_limit = SMALL_VALUE_BYTES;
    let framing_bytes = (keys.len() + 1) * RESULT_OVERHEAD_BYTES;
    let reservation = budget.reserve_response(value_bytes_limit + framing_bytes).await?;
    let mut builder = ResponseBuilder {
        budget,
        results: BatchResults::new(),
        value_bytes_limit,
        framing_bytes,
        reservation,
    };
    while !keys.is_empty() {
        let answered = cache.get_batch(keys.iter().map(protobuf::key), lease_request, &mut builder);
        keys = &keys[answered..];
    }
    Ok(Reply::Batch(builder.results, builder.reservation))
}

/// A response that is being built.
struct ResponseBuilder<'a> {
    budget: &'a Arc<ConnectionBudget>,
    results: BatchResults,
    /// The most value bytes that the response may hold. The reservation covers these and the
    /// framing.
    value_bytes_limit: usize,
    framing_bytes: usize,
    reservation: Reservation,
}

impl ResponseBuilder<'_> {
    fn value_bytes_left(&self) -> usize {
        self.value_bytes_limit - self.results.value_bytes()
    }

    /// Tries to reserve enough memory for a further value of `bytes` bytes. This never waits,
    /// because the batch is holding its request and its leases.
    fn try_grow_reservation(&mut self, bytes: usize) -> bool {
        if self.results.value_bytes() + bytes <= MAX_BATCH_RESPONSE_BYTES
            && let Some(larger) =
                self.budget.try_reserve_shared(MAX_BATCH_RESPONSE_BYTES + self.framing_bytes)
        {
            (self.value_bytes_limit, self.reservation) = (MAX_BATCH_RESPONSE_BYTES, larger);
            return true;
        }
        false
    }
}

impl Sink for ResponseBuilder<'_> {
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.results.start_value(bytes)
    }
}

impl BatchReply for ResponseBuilder<'_> {
    fn expect(&mut self, keys: usize, value_bytes: usize) {
        self.results.reserve(keys, value_bytes.min(self.value_bytes_left()));
    }

    fn max_value_bytes(&self) -> usize {
        self.value_bytes_left()
    }

    fn finish_key(&mut self, answer: Answer<()>) -> BatchAction {
        match answer {
            Answer::Hit(()) => self.results.keep_value(),
            Answer::Miss(ticket, lease) => self.results.push(&convert::miss(ticket, lease)),
            Answer::TooLarge(bytes) if self.try_grow_reservation(bytes) => {
                return BatchAction::Retry;
            }
            Answer::TooLarge(_) => self.results.push(&convert::deferred()),
        }
        BatchAction::Continue
    }
}
