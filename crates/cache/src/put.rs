//! Stores a value. The tables that it names are first resolved by the database's catalog.

use epg_cache_arena::{KeyRef, MalformedTicket};
use epg_cache_engine::{PutProgress, SLICE_BYTES};

use crate::{Cache, LocalCache, NotWatched, Outcome, Put, ResolvedTables, Stopping, run_copy};

#[derive(Debug, thiserror::Error)]
pub enum PutError {
    #[error(transparent)]
    NotWatched(#[from] NotWatched),
    #[error(transparent)]
    Ticket(#[from] MalformedTicket),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

impl Cache {
    /// Stores a value whose tables are named as in SQL. A large value is stored on a blocking
    /// thread, which finishes the put even if this future is dropped.
    pub async fn put(&self, put: Put<'_>) -> Result<Outcome, PutError> {
        if put.value.len() <= SLICE_BYTES {
            return self.put_on_this_thread(put);
        }
        let Put { key, value, ticket, tables, tags, lifetime, ignores_database, options } = put;
        let (cache, function, params) = (self.clone(), key.function, key.params.to_vec());
        let (value, tables, tags) = (value.clone(), tables.to_vec(), tags.to_vec());
        let bytes = value.len();
        let store = move || {
            cache.put_on_this_thread(Put {
                key: KeyRef { function, params: &params },
                value: &value,
                ticket,
                tables: &tables,
                tags: &tags,
                lifetime,
                ignores_database,
                options,
            })
        };
        run_copy(bytes, store).await?
    }

    fn put_on_this_thread(&self, put: Put<'_>) -> Result<Outcome, PutError> {
        let tables = if put.ignores_database {
            ResolvedTables::AsNamed
        } else {
            self.upstream.resolve_tables(put.tables)?
        };
        Ok(match &tables {
            ResolvedTables::AsNamed => self.local.put(put),
            ResolvedTables::Known(tables) => self.local.put(Put { tables, ..put }),
            ResolvedTables::Unreachable => {
                self.local.with_engine(|engine| engine.refuse_as_suspended(put))
            }
        }?)
    }
}

impl LocalCache {
    /// Runs a put to its end on this thread. Other calls get the lock between its slices.
    pub(crate) fn put(&self, put: Put<'_>) -> Result<Outcome, MalformedTicket> {
        let mut sliced_put = match self.with_engine(|engine| engine.start_put(put))? {
            PutProgress::Done(outcome) => return Ok(outcome),
            PutProgress::Unfinished(sliced_put) => sliced_put,
        };
        // A small value pins little of the arena, and its thread must not wait for a large sliced put.
        let _guard = (put.value.len() > SLICE_BYTES).then(|| self.large_put.lock());
        loop {
            let outcome = self.with_engine_for_slice(|engine| engine.advance_put(&mut sliced_put));
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
        }
    }
}
