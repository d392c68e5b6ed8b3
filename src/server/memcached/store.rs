//! The commands that are followed by a value: `set`, `add`, `replace`, `cas`, `append` and `prepend`.

use bytes::Bytes;
use epg_cache_arena::CasId;
use epg_cache_cache::{Condition, Side, StoreOutcome, StoreRequest, UpdateOutcome, WriteError};

use super::{
    command::{Storage, Verb},
    lifetime,
    session::{OUT_OF_MEMORY, Reply, Session, write_error},
    stats::Count,
    wire::CloseReason,
};
use crate::server::metrics::Refusal;

const TERMINATOR: &[u8] = b"\r\n";

impl Session {
    pub async fn store(&mut self, storage: Storage<'_>) -> Result<Reply, CloseReason> {
        let Storage { verb, key, bytes, .. } = storage;
        self.server.counts.add(Count::CmdSet, 1);
        let refusal = if bytes > self.server.shared.cache.max_value_bytes() {
            self.server.counts.add(Count::StoreTooLarge, 1);
            self.server.warn("a value is over the limit; --max-value and --memory raise it");
            self.socket.skip(bytes + TERMINATOR.len()).await?;
            "SERVER_ERROR object too large for cache"
        } else {
            match self.socket.read_block(bytes + TERMINATOR.len()).await? {
                Ok(block) if !block.ends_with(TERMINATOR) => {
                    return Ok("CLIENT_ERROR bad data chunk".into());
                }
                Ok(block) => {
                    let reply = self.store_value(storage, block.slice(..bytes)).await;
                    return Ok(reply.map_or_else(write_error, Reply::from));
                }
                Err(exhausted) => {
                    self.server.shared.metrics.count_refusal(Refusal::Bytes);
                    self.server.warn(exhausted);
                    OUT_OF_MEMORY
                }
            }
        };
        self.cache.handle_failed_store(key, condition(verb));
        Ok(refusal.into())
    }

    async fn store_value(
        &self,
        Storage { verb, key, flags, exptime, .. }: Storage<'_>,
        value: Bytes,
    ) -> Result<&'static str, WriteError> {
        if let Verb::Append | Verb::Prepend = verb {
            let side = if verb == Verb::Prepend { Side::Front } else { Side::Back };
            return Ok(match self.cache.append(key, value, side).await? {
                UpdateOutcome::Updated(_) => "STORED",
                UpdateOutcome::Absent | UpdateOutcome::TooLarge => "NOT_STORED",
            });
        }
        let (condition, lifetime) = (condition(verb), lifetime(exptime));
        let outcome = self
            .cache
            .store(StoreRequest { name: key, value: &value, condition, flags, lifetime })
            .await?;
        if !matches!(verb, Verb::Cas(_)) {
            return Ok(if outcome == StoreOutcome::Accepted { "STORED" } else { "NOT_STORED" });
        }
        let (count, reply) = match outcome {
            StoreOutcome::Accepted => (Count::CasHits, "STORED"),
            StoreOutcome::Absent => (Count::CasMisses, "NOT_FOUND"),
            StoreOutcome::Conflict | StoreOutcome::Skipped => (Count::CasBadval, "EXISTS"),
        };
        self.server.counts.add(count, 1);
        Ok(reply)
    }
}

fn condition(verb: Verb) -> Condition {
    match verb {
        Verb::Set => Condition::Always,
        Verb::Add => Condition::IfAbsent,
        Verb::Replace | Verb::Append | Verb::Prepend => Condition::IfPresent,
        Verb::Cas(cas_id) => Condition::IfUnchanged(CasId(cas_id)),
    }
}
