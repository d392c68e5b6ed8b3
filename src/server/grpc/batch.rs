//! `BatchGet`, answered a slice at a time so that other calls get the engine in between.

use std::sync::Arc;

use epg_cache_arena::SystemClock;
use epg_cache_cache as cache;
use epg_cache_cache::Hub;
use epg_cache_engine::{Answer, BATCH_KEYS, Batched, Claim, Engine, SLICE_BYTES};
use epg_cache_net::budget::{ConnectionBudget, Reservation};
use epg_cache_proto::{Key, limits::MAX_BATCH_RESPONSE_BYTES};

use super::{
    convert,
    error::CallError,
    reply::{RESULT_BYTES, Reply, Results, SMALL_VALUE_BYTES},
};

/// The keys must have passed their checks.
pub async fn answer(
    hub: &Hub,
    account: &Arc<ConnectionBudget>,
    mut keys: &[Key],
    claim: Option<Claim>,
) -> Result<Reply, CallError> {
    let (room, framing_bytes) = (SMALL_VALUE_BYTES, (keys.len() + 1) * RESULT_BYTES);
    let charge = account.reserve_response(room + framing_bytes).await?;
    let mut draft = Draft { account, claim, results: Results::new(), room, framing_bytes, charge };
    while !keys.is_empty() {
        let answered = hub.with(|engine| draft.fill(engine, &keys[..keys.len().min(BATCH_KEYS)]));
        keys = &keys[answered..];
    }
    Ok(Reply::Batch(draft.results, draft.charge))
}

/// A response under way.
struct Draft<'a> {
    account: &'a Arc<ConnectionBudget>,
    claim: Option<Claim>,
    results: Results,
    /// For values. The charge covers this and the framing.
    room: usize,
    framing_bytes: usize,
    charge: Reservation,
}

impl Draft<'_> {
    /// Answers keys from the first on, until a slice has been copied. Returns how many.
    fn fill(&mut self, engine: &mut Engine<SystemClock>, keys: &[Key]) -> usize {
        let (slice_end, mut answered) = (self.results.value_bytes() + SLICE_BYTES, 0);
        let mut batch = engine.batch(keys.iter().map(cache::key));
        self.results.reserve(keys.len(), batch.likely_bytes().min(self.room_left()));
        while let Some(key) = keys.get(answered).map(cache::key)
            && self.results.value_bytes() < slice_end
        {
            match batch.get(key, self.claim, self.room_left(), &mut self.results) {
                Batched::Hit => self.results.keep_value(),
                Batched::Miss(ticket, lease) => {
                    self.results.push(&convert::answer(Answer::Miss(ticket, lease)))
                }
                Batched::TooLarge(bytes) if self.makes_room_for(bytes) => continue,
                Batched::TooLarge(_) => self.results.push(&convert::deferred()),
            }
            answered += 1;
        }
        answered
    }

    fn room_left(&self) -> usize {
        self.room - self.results.value_bytes()
    }

    /// A batch holds its request and its leases, so it must not queue for a pool.
    fn makes_room_for(&mut self, bytes: usize) -> bool {
        if self.results.value_bytes() + bytes <= MAX_BATCH_RESPONSE_BYTES
            && let Some(larger) =
                self.account.try_reserve_shared(MAX_BATCH_RESPONSE_BYTES + self.framing_bytes)
        {
            (self.room, self.charge) = (MAX_BATCH_RESPONSE_BYTES, larger);
            return true;
        }
        false
    }
}
