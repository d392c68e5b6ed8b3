//! A stock client's stores.
//!
//! Stock protocols have no reply for a value that may be out of date, and backends fail if a plain
//! store is refused. So such a store is reported as accepted, and the key is left empty, as if the
//! value had been evicted at once. Locks rely on [`Condition::IfAbsent`], so that is reported as
//! having lost a race instead.
//!
//! A key whose rule ignores the database holds something that cannot be loaded again, such as a
//! login session or a lock. It gets no ticket, and a suspended store of it returns an error instead
//! of being dropped silently.

use bytes::Bytes;
use epg_cache_arena::{CasId, Clock, SystemClock};
use epg_cache_engine::Mode;
use epg_cache_proto::limits::MAX_PARAMS_BYTES;

use super::{Connection, WriteError, put_options, tickets::StoreResult};
use crate::{Lifetime, Outcome, Put, PutOptions};

/// What the key must hold for a store to happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Always,
    IfAbsent,
    IfPresent,
    /// Compare-and-swap: the key must hold the value with this CAS id.
    IfUnchanged(CasId),
}

/// What a store takes from its client. The rest comes from the rule for its key.
#[derive(Debug, Clone, Copy)]
pub struct StoreRequest<'a> {
    pub name: &'a [u8],
    pub value: &'a Bytes,
    pub condition: Condition,
    pub flags: u32,
    pub lifetime: Option<Lifetime>,
}

/// What the client is to be told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoreOutcome {
    /// The client is told that the value is stored. The key may be empty all the same.
    Accepted,
    /// The condition needs a value, and the key has none.
    Absent,
    /// The key holds a value that the condition rules out, or another write came first.
    Conflict,
    /// A [`Condition::IfAbsent`] store of a query result was skipped, because puts are suspended just now.
    /// Many backends fill the cache that way, and an error would fail their web pages.
    Skipped,
}

impl Connection {
    pub async fn store(&self, store: StoreRequest<'_>) -> Result<StoreOutcome, WriteError> {
        let StoreRequest { name, value, condition, flags, lifetime } = store;
        self.check_limits(name, value)
            .inspect_err(|_| self.handle_failed_store(name, condition))?;
        let (rule, now) = (self.keyspace.rules.rule(name), SystemClock.now());
        // `None` means that the table of tickets was not consulted. `Some(None)` means that it has no
        // ticket for this store, but must still be told how the store ended.
        let ticket = match condition {
            // The CAS id already proves that nothing has happened since the client's hit.
            Condition::IfUnchanged(_) => None,
            _ => self.with_tickets(name, |tickets| {
                tickets.ticket(self.owner, name, condition == Condition::IfAbsent, now)
            }),
        };
        let mode = match condition {
            Condition::Always => Mode::Set,
            Condition::IfAbsent => Mode::Add,
            Condition::IfPresent => Mode::Replace,
            Condition::IfUnchanged(cas_id) => Mode::CompareAndSwap(cas_id),
        };
        let options = PutOptions {
            flags,
            // In these two modes an overtaken store is reported as accepted, so the old value must
            // not stay readable.
            drops_old_value_if_overtaken: matches!(mode, Mode::Set | Mode::Replace),
            // A login session must not be lost to a delete that overlaps its sliced put.
            ignores_concurrent_deletes: rule.ignores_database,
            ..put_options(self.owner, mode)
        };
        let put = Put {
            key: rule.key(name),
            value,
            ticket: ticket.flatten(),
            tables: &rule.tables,
            rows: &rule.rows_of(name),
            tags: &rule.tags,
            lifetime,
            ignores_database: rule.ignores_database,
            options,
        };
        let outcome = self.keyspace.cache.put(put).await;
        let outcome = outcome.inspect_err(|_| self.handle_failed_store(name, condition))?;
        if ticket.is_some() {
            let result = classify(condition, outcome);
            self.with_tickets(name, |tickets| tickets.note_store(self.owner, name, result, now));
        }
        self.to_store_outcome(condition, rule.ignores_database, outcome)
    }

    /// Notes a failed store for the key's ticket, and for an unconditional store removes the old
    /// value. Call it when the port itself refuses a store, for example because it is too large.
    pub fn handle_failed_store(&self, name: &[u8], condition: Condition) {
        // The client meant the old value to go, and may never read the error.
        if condition == Condition::Always {
            let key = self.keyspace.rules.key(name);
            self.keyspace.cache.local.with_engine(|engine| engine.discard(key));
        }
        self.with_tickets(name, |tickets| {
            tickets.note_store(self.owner, name, StoreResult::Failed, SystemClock.now())
        });
    }

    fn check_limits(&self, name: &[u8], value: &[u8]) -> Result<(), WriteError> {
        let limit = self.keyspace.cache.max_value_bytes;
        if name.len() > MAX_PARAMS_BYTES {
            Err(WriteError::NameTooLong(name.len()))
        } else if value.len() > limit {
            Err(WriteError::ValueTooLarge { found: value.len(), limit })
        } else {
            Ok(())
        }
    }

    fn to_store_outcome(
        &self,
        condition: Condition,
        ignores_database: bool,
        outcome: Outcome,
    ) -> Result<StoreOutcome, WriteError> {
        use Condition::{Always, IfAbsent, IfPresent, IfUnchanged};

        match (condition, outcome) {
            (_, Outcome::NoRoom) => Err(WriteError::OutOfMemory),
            (Always, Outcome::Suspended) if !ignores_database => Ok(StoreOutcome::Accepted),
            (_, Outcome::Suspended) => {
                self.keyspace.warn_of_suspension();
                let is_fill = condition == IfAbsent && !ignores_database;
                if is_fill { Ok(StoreOutcome::Skipped) } else { Err(WriteError::Suspended) }
            }
            (_, Outcome::Absent) => Ok(StoreOutcome::Absent),
            (_, Outcome::Conflict) | (IfAbsent | IfUnchanged(_), Outcome::Overtaken) => {
                Ok(StoreOutcome::Conflict)
            }
            (_, Outcome::Stored | Outcome::AlreadyExpired)
            | (Always | IfPresent, Outcome::Overtaken) => Ok(StoreOutcome::Accepted),
        }
    }
}

/// Classifies a store for the table of tickets, which keeps the ticket if another store may follow.
fn classify(condition: Condition, outcome: Outcome) -> StoreResult {
    match (condition, outcome) {
        (_, Outcome::Absent | Outcome::Conflict | Outcome::NoRoom) => StoreResult::Failed,
        (Condition::IfAbsent | Condition::IfPresent, Outcome::Suspended) => StoreResult::Failed,
        (Condition::IfAbsent, _) => StoreResult::Added,
        _ => StoreResult::Final,
    }
}
