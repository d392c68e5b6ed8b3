//! Stores a value. The tables and rows that it names are first resolved by the database's catalog.

use epg_cache_arena::{KeyRef, MalformedTicket};
use epg_cache_engine::{PutProgress, SLICE_BYTES};

use crate::{
    Cache, LocalCache, Outcome, Put, Resolution, ResolveError, Resolved, Stopping, run_copy,
};

#[derive(Debug, thiserror::Error)]
pub enum PutError {
    #[error(transparent)]
    Resolve(#[from] ResolveError),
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
        let Put { key, value, ticket, tables, rows, tags, lifetime, ignores_database, options } =
            put;
        let (cache, function, params) = (self.clone(), key.function, key.params.to_vec());
        let (value, tables, rows, tags) =
            (value.clone(), tables.to_vec(), rows.to_vec(), tags.to_vec());
        let bytes = value.len();
        let store = move || {
            cache.put_on_this_thread(Put {
                key: KeyRef { function, params: &params },
                value: &value,
                ticket,
                tables: &tables,
                rows: &rows,
                tags: &tags,
                lifetime,
                ignores_database,
                options,
            })
        };
        run_copy(bytes, store).await?
    }

    fn put_on_this_thread(&self, put: Put<'_>) -> Result<Outcome, PutError> {
        let resolution = if put.ignores_database {
            Resolution::AsNamed
        } else {
            self.upstream.resolve(put.tables, put.rows)?
        };
        Ok(match &resolution {
            Resolution::AsNamed => self.local.put(put),
            Resolution::Known(Resolved { tables, rows, .. }) => {
                self.local.put(Put { tables, rows, ..put })
            }
            Resolution::Unreachable => {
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
