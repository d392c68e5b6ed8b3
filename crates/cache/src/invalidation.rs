//! A caller's invalidations, and `Sync`.

use bytes::Bytes;
use epg_cache_arena::{Function, KeyRef, LIVENESS_PERIOD};
use epg_cache_engine::Presence;
use tokio::time;

use crate::{Cache, Cause, LocalCache, Owner, ResolveError, Resolved, Rows, Scope, Stopping};

/// What a caller asks to drop.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Invalidation {
    Everything,
    Selected(Selection),
}

/// Covers each entry that any of the fields covers. It is within the limits of a request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Selection {
    pub keys: Vec<Key>,
    pub page_ids: Vec<u32>,
    pub functions: Vec<Function>,
    /// Named as the caller wrote them. Each member of a fleet resolves them by its own database.
    pub tables: Vec<String>,
    /// These too are as the caller wrote them.
    pub rows: Vec<Rows>,
    pub tags: Vec<String>,
    /// Covers every entry that follows the database.
    pub all_tables: bool,
}

/// A key that owns its params.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    pub function: Function,
    pub params: Bytes,
}

impl Invalidation {
    pub fn of_key(KeyRef { function, params }: KeyRef<'_>) -> Self {
        let keys = vec![Key { function, params: Bytes::copy_from_slice(params) }];
        Self::Selected(Selection { keys, ..Selection::default() })
    }
}

/// Why a caller cannot be told that its invalidation or its `Sync` is done.
#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error("cannot catch up with {0}")]
    Behind(String),
    #[error("dropped here, but the other members may not hear of it; repeat the call: {0}")]
    NotPublished(String),
    #[error(transparent)]
    Stopping(#[from] Stopping),
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidateError {
    /// Nothing was dropped.
    #[error(transparent)]
    Resolve(#[from] ResolveError),
    #[error(transparent)]
    Sync(#[from] SyncError),
}

impl Cache {
    /// Once this returns, no reader of this daemon gets what the invalidation covers, and it is in
    /// the fleet's log.
    pub async fn invalidate(
        &self,
        cause: &Cause,
        what: &Invalidation,
    ) -> Result<(), InvalidateError> {
        if let Invalidation::Selected(selection) = what {
            self.upstream.check_rows(&selection.rows)?;
        }
        Ok(self.invalidate_as(cause, None, what).await.map(drop)?)
    }

    /// The author's own later puts are not overtaken by this. Returns whether a key that it names
    /// had a value here.
    pub(crate) async fn invalidate_as(
        &self,
        cause: &Cause,
        author: Option<Owner>,
        what: &Invalidation,
    ) -> Result<bool, SyncError> {
        let resolve = |tables: &[String], rows: &[Rows]| self.upstream.changed_by(tables, rows);
        let had_value = self.local.apply_as(cause, author, what, resolve);
        self.upstream.publish(what).await.map_err(SyncError::NotPublished)?;
        self.wait_until_sole_daemon().await?;
        Ok(had_value)
    }

    /// Returns once every change that was committed or acknowledged before the call is applied.
    pub async fn sync(&self) -> Result<(), SyncError> {
        self.wait_until_sole_daemon().await?;
        self.upstream.sync().await.map_err(SyncError::Behind)
    }

    /// Makes sure that no reader at this address uses another daemon's segment, where it would not
    /// see our invalidations.
    ///
    /// A daemon that was killed just before this one started may still have readers. They stop by
    /// themselves when its liveness deadline passes, so this waits for that long after the start.
    async fn wait_until_sole_daemon(&self) -> Result<(), Stopping> {
        if self.local.with_engine(|engine| engine.is_stopped()) {
            return Err(Stopping);
        }
        if let Some(remaining) = LIVENESS_PERIOD.checked_sub(self.uptime()) {
            time::sleep(remaining).await;
        }
        Ok(())
    }
}

impl LocalCache {
    /// Applies an invalidation that another member of the fleet has published. `resolve` does the
    /// job of [`crate::Upstream::changed_by`].
    pub fn apply(
        &self,
        cause: &Cause,
        what: &Invalidation,
        resolve: impl FnOnce(&[String], &[Rows]) -> Resolved,
    ) {
        self.apply_as(cause, None, what, resolve);
    }

    fn apply_as(
        &self,
        cause: &Cause,
        author: Option<Owner>,
        what: &Invalidation,
        resolve: impl FnOnce(&[String], &[Rows]) -> Resolved,
    ) -> bool {
        let Invalidation::Selected(selection) = what else {
            return self.invalidate_as(cause, author, &[Scope::Everything]);
        };
        let Selection { keys, page_ids, functions, tables, rows, tags, all_tables } = selection;
        let changed = resolve(tables, rows);
        let scopes: Vec<_> = (keys.iter())
            .map(|key| Scope::Key(KeyRef { function: key.function, params: &key.params }))
            .chain(page_ids.iter().copied().map(Scope::Page))
            .chain(functions.iter().copied().map(Scope::Function))
            .chain(changed.scopes())
            .chain(tags.iter().map(|name| Scope::Tag(name)))
            .chain(all_tables.then_some(Scope::Database))
            .collect();
        self.invalidate_as(cause, author, &scopes)
    }

    /// Returns whether a key among the scopes had a value.
    pub(crate) fn invalidate_as(
        &self,
        cause: &Cause,
        author: Option<Owner>,
        scopes: &[Scope<'_>],
    ) -> bool {
        self.journal().note(cause, scopes);
        let had_value = self.with_engine(|engine| {
            let had_value = scopes.iter().any(
                |scope| matches!(*scope, Scope::Key(key) if engine.presence(key) != Presence::Absent),
            );
            engine.invalidate_as(author, scopes);
            had_value
        });
        if scopes.iter().any(|scope| !matches!(scope, Scope::Key(_))) {
            self.changed.notify_one();
        }
        had_value
    }
}
