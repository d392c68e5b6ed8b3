//! The commands that bring a value.
//!
//! The protocol has no word for a value that may be out of date, and backends fail if a `set` is
//! not `STORED`. So they are told that, and the key is left empty, as if by an eviction. Locks and
//! counters rest on `add` and `cas`, so those are told that they lost a race.

use bytes::Bytes;
use epg_cache_arena::{Clock, Serial, SystemClock, Ticket};

use super::{
    Server,
    command::{Storage, Verb},
    lifetime,
    misses::Attempt,
    revise::Edit,
    session::{Reply, Session, server_error},
    stats::Count,
    wire::End,
};
use crate::{
    engine::{Lifetime, Mode, Outcome, Put, SLICE_BYTES, Terms},
    feed::NotWatched,
    hub::sized,
    server::meters::Refusal,
};

const TERMINATOR: &[u8] = b"\r\n";

impl Session {
    pub async fn store(&mut self, storage: Storage<'_>) -> Result<Reply, End> {
        let Storage { verb, key, bytes, .. } = storage;
        self.server.counts.add(Count::CmdSet, 1);
        let failure = if bytes > self.server.common.max_value_bytes {
            self.server.counts.add(Count::StoreTooLarge, 1);
            self.server.warn("a value is over the limit; --max-value and --memory raise it");
            self.wire.skip(bytes + TERMINATOR.len()).await?;
            "SERVER_ERROR object too large for cache".into()
        } else {
            match self.wire.block(bytes + TERMINATOR.len()).await? {
                Ok(block) if !block.ends_with(TERMINATOR) => {
                    return Ok("CLIENT_ERROR bad data chunk".into());
                }
                Ok(block) => match self.keep(storage, block.slice(..bytes)).await {
                    Ok(reply) => return Ok(reply.into()),
                    Err(failure) => failure,
                },
                Err(exhausted) => {
                    self.server.common.meters.refuse(Refusal::Bytes);
                    self.server.warn(exhausted);
                    "SERVER_ERROR out of memory storing object".into()
                }
            }
        };
        // The client meant the old value to go, and may never read this answer.
        if verb == Verb::Set {
            self.server.common.hub.with(|engine| engine.discard(self.server.rules.key(key)));
        }
        self.misses.settle(key, Attempt::Failed, SystemClock.now());
        Ok(failure)
    }

    async fn keep(&mut self, storage: Storage<'_>, value: Bytes) -> Result<&'static str, Reply> {
        let Storage { verb, key, flags, exptime, .. } = storage;
        let mode = match verb {
            Verb::Set => Mode::Set,
            Verb::Add => Mode::Add,
            Verb::Replace => Mode::Replace,
            Verb::Cas(serial) => Mode::Swap(Serial(serial)),
            Verb::Append | Verb::Prepend => {
                let edit = Edit::Extend { more: value, is_in_front: verb == Verb::Prepend };
                return Ok(if self.revise(key, edit).await? { "STORED" } else { "NOT_STORED" });
            }
        };
        let now = SystemClock.now();
        let write = Write {
            value,
            ticket: self.misses.ticket(key, verb == Verb::Add, now),
            lifetime: lifetime(exptime),
            terms: Terms { mode, flags, author: self.author },
        };
        let outcome = if write.value.len() <= SLICE_BYTES {
            self.server.put(key, &write)
        } else {
            let (server, name) = (self.server.clone(), key.to_vec());
            sized(write.value.len(), move || server.put(&name, &write))
                .await
                .map_err(server_error)?
        };
        let outcome = outcome.inspect_err(|it| self.server.warn(it)).map_err(server_error)?;
        let attempt = match (verb, outcome) {
            (_, Outcome::Absent | Outcome::Conflict) => Attempt::Failed,
            (Verb::Add, _) => Attempt::Added,
            _ => Attempt::Final,
        };
        self.misses.settle(key, attempt, now);
        let (count, reply) = match (verb, outcome) {
            (Verb::Cas(_), Outcome::Absent) => (Count::CasMisses, "NOT_FOUND"),
            (Verb::Cas(_), Outcome::Conflict | Outcome::Overtaken) => (Count::CasBadval, "EXISTS"),
            (Verb::Cas(_), _) => (Count::CasHits, "STORED"),
            (_, Outcome::Absent | Outcome::Conflict) | (Verb::Add, Outcome::Overtaken) => {
                return Ok("NOT_STORED");
            }
            _ => return Ok("STORED"),
        };
        self.server.counts.add(count, 1);
        Ok(reply)
    }
}

/// What a put has from its client. The rest comes from the rule for its key.
struct Write {
    value: Bytes,
    ticket: Option<Ticket>,
    lifetime: Option<Lifetime>,
    terms: Terms,
}

impl Server {
    fn put(&self, name: &[u8], write: &Write) -> Result<Outcome, NotWatched> {
        let (rule, Write { value, ticket, lifetime, terms }) = (self.rules.rule(name), write);
        let put = Put {
            key: rule.key(name),
            value,
            ticket: *ticket,
            tables: &rule.tables,
            tags: &rule.tags,
            lifetime: *lifetime,
            ignores_database: rule.ignore_database,
            terms: *terms,
        };
        Ok(self.common.put(put)?.expect("a ticket of this daemon's"))
    }
}
