//! The commands that bring a value.
//!
//! The protocol has no word for a value that may be out of date, and backends fail if a `set` is
//! not `STORED`. So they are told that, and the key is left empty, as if by an eviction. Locks rest
//! on `add`, so that is told that it lost a race.
//!
//! A key that its rule exempts from the database is no copy of rows, and cannot be loaded again. It
//! has no ticket, and its store is either kept or answered with an error.

use bytes::Bytes;
use epg_cache_arena::{CasId, Clock, SystemClock, Ticket};
use epg_cache_cache::sized;
use epg_cache_engine::{Lifetime, Mode, Outcome, Put, PutOptions, SLICE_BYTES};
use epg_cache_feed::NotWatched;

use super::{
    Server,
    command::{Storage, Verb},
    lifetime,
    misses::Attempt,
    session::{Reply, Session, server_error},
    stats::Count,
    update::Edit,
    wire::End,
};
use crate::server::meters::Refusal;

const TERMINATOR: &[u8] = b"\r\n";
pub const OUT_OF_MEMORY: &str = "SERVER_ERROR out of memory storing object";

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
                    Ok(reply) => return Ok(reply),
                    Err(failure) => failure,
                },
                Err(exhausted) => {
                    self.server.common.meters.refuse(Refusal::Bytes);
                    self.server.warn(exhausted);
                    OUT_OF_MEMORY.into()
                }
            }
        };
        // The client meant the old value to go, and may never read this answer.
        if verb == Verb::Set {
            self.server.common.hub.with(|engine| engine.discard(self.server.rules.key(key)));
        }
        self.with_tickets(key, |misses| {
            misses.note_store(self.owner, key, Attempt::Failed, SystemClock.now())
        });
        Ok(failure)
    }

    async fn keep(&mut self, storage: Storage<'_>, value: Bytes) -> Result<Reply, Reply> {
        let Storage { verb, key, flags, exptime, .. } = storage;
        let mode = match verb {
            Verb::Set => Mode::Set,
            Verb::Add => Mode::Add,
            Verb::Replace => Mode::Replace,
            Verb::Cas(serial) => Mode::Swap(CasId(serial)),
            Verb::Append | Verb::Prepend => {
                let edit = Edit::Extend { more: value, is_in_front: verb == Verb::Prepend };
                let is_stored = self.revise(key, edit).await?.is_some();
                return Ok(if is_stored { "STORED" } else { "NOT_STORED" }.into());
            }
        };
        let now = SystemClock.now();
        let ticket = match verb {
            // Its serial shows that nothing has happened since the hit that it rests on.
            Verb::Cas(_) => None,
            _ => self
                .with_tickets(key, |misses| misses.ticket(self.owner, key, verb == Verb::Add, now)),
        };
        let write = Write {
            value,
            ticket: ticket.flatten(),
            lifetime: lifetime(exptime),
            options: PutOptions { mode, flags, author: Some(self.owner) },
        };
        let outcome = if write.value.len() <= SLICE_BYTES {
            self.server.put(key, &write)
        } else {
            let (server, name) = (self.server.clone(), key.to_vec());
            sized(write.value.len(), move || server.put(&name, &write))
                .await
                .map_err(server_error)?
        };
        let outcome = outcome.map_err(server_error)?;
        if ticket.is_some() {
            let attempt = match (verb, outcome) {
                (_, Outcome::Absent | Outcome::Conflict | Outcome::NoRoom) => Attempt::Failed,
                (Verb::Add | Verb::Replace, Outcome::Suspended) => Attempt::Failed,
                (Verb::Add, _) => Attempt::Added,
                _ => Attempt::Final,
            };
            self.with_tickets(key, |misses| misses.note_store(self.owner, key, attempt, now));
        }
        Ok(self.server.reply_to_store(verb, key, outcome))
    }
}

/// What a put has from its client. The rest comes from the rule for its key.
struct Write {
    value: Bytes,
    ticket: Option<Ticket>,
    lifetime: Option<Lifetime>,
    options: PutOptions,
}

impl Server {
    fn reply_to_store(&self, verb: Verb, name: &[u8], outcome: Outcome) -> Reply {
        let is_exempt = || self.rules.rule(name).ignores_database;
        let counted = |count, reply| {
            self.counts.add(count, 1);
            reply
        };
        match (verb, outcome) {
            (_, Outcome::NoRoom) => OUT_OF_MEMORY,
            (Verb::Set, Outcome::Suspended) if !is_exempt() => "STORED",
            // Many backends fill the cache with `add`, and an error would fail their pages.
            (Verb::Add, Outcome::Suspended) if !is_exempt() => {
                self.warn_of_undecided();
                "NOT_STORED"
            }
            (_, Outcome::Suspended) => return self.undecided(),
            (Verb::Cas(_), Outcome::Absent) => counted(Count::CasMisses, "NOT_FOUND"),
            (Verb::Cas(_), Outcome::Conflict | Outcome::Overtaken) => {
                counted(Count::CasBadval, "EXISTS")
            }
            (Verb::Cas(_), _) => counted(Count::CasHits, "STORED"),
            (_, Outcome::Absent | Outcome::Conflict) | (Verb::Add, Outcome::Overtaken) => {
                "NOT_STORED"
            }
            (_, Outcome::Stored | Outcome::Declined | Outcome::Overtaken) => "STORED",
        }
        .into()
    }

    /// The answer to a command whose result depends on changes that cannot be heard just now.
    pub(super) fn undecided(&self) -> Reply {
        self.warn_of_undecided();
        "SERVER_ERROR the cache cannot hear of changes just now, so nothing was changed; try again"
            .into()
    }

    /// MySQL's tables are held for a moment at each commit, which is no trouble to warn of.
    fn warn_of_undecided(&self) {
        if let Some(problem) = self.common.feeds.problem() {
            self.warn(format!("stores are refused until the feed is back: {problem}"));
        }
    }

    fn put(&self, name: &[u8], write: &Write) -> Result<Outcome, NotWatched> {
        let (rule, Write { value, ticket, lifetime, options }) = (self.rules.rule(name), write);
        let put = Put {
            key: rule.key(name),
            value,
            ticket: *ticket,
            tables: &rule.tables,
            tags: &rule.tags,
            lifetime: *lifetime,
            ignores_database: rule.ignores_database,
            options: *options,
        };
        Ok(self.common.put(put)?.expect("a ticket of this daemon's"))
    }
}
