//! This member's position in the log, and the only code that advances it.
//!
//! The invariant: every log entry up to the cursor has been applied, or else the whole cache was
//! dropped after that entry had been appended. Both the blocking read and the heartbeat fetch log
//! entries, so an entry may arrive twice. One at or before the cursor is ignored.

use std::sync::Arc;

use epg_cache_cache::{Cause, LocalCache, Scope, Source};

use super::{Shared, connection::HistoryId, record::Record, stream::Id};
use crate::{ChangeSink, FeedError};

pub struct Cursor {
    /// The history that `last` belongs to. Ids from different histories cannot be compared.
    history_id: HistoryId,
    last: Id,
}

impl Cursor {
    /// The cursor as the state file stores it. With only a run id, it would prove nothing there.
    pub fn to_position(&self) -> Option<String> {
        let HistoryId::ReplicationId(history) = &self.history_id else { return None };
        Some(format!("{} {history}", self.last))
    }

    pub fn from_position(position: &str) -> Option<Self> {
        let (last, history) = position.split_once(' ')?;
        Some(Self {
            history_id: HistoryId::ReplicationId(history.into()),
            last: last.parse().ok()?,
        })
    }
}

/// One session's access to the cursor. It cannot change the cursor once the session has ended.
#[derive(Clone)]
pub struct CursorHandle {
    shared: Arc<Shared>,
    sink: ChangeSink,
}

impl CursorHandle {
    /// Starts a session on a log that ends at `head`. The cursor is kept if it certainly points
    /// into this same log. Otherwise everything is dropped, and the cursor moves to `head`.
    pub fn resume(shared: Arc<Shared>, sink: ChangeSink, history_id: &HistoryId, head: Id) -> Self {
        let handle = Self { shared, sink };
        handle.sink.while_open(|cache| {
            let mut cursor = handle.shared.cursor.lock();
            let reason = match &*cursor {
                None => "joining",
                Some(cursor) if cursor.history_id != *history_id => {
                    "a restart or failover of Redis"
                }
                Some(_) if matches!(history_id, HistoryId::RunId(_)) => "a lost link to Redis",
                Some(cursor) if cursor.last > head => "a log that went back",
                Some(_) => return,
            };
            handle.drop_everything(cache, reason);
            *cursor = Some(Cursor { history_id: history_id.clone(), last: head });
        });
        handle
    }

    /// Returns the id of the last log entry that is accounted for. Fails after [`Self::reset`].
    pub fn last(&self) -> Result<Id, FeedError> {
        let last = self.shared.cursor.lock().as_ref().map(|cursor| cursor.last);
        last.ok_or(FeedError::Transient("the log went back".into()))
    }

    /// Discards the cursor. That makes this session fail, and the next one drop everything.
    pub fn reset(&self) {
        self.sink.while_open(|_| *self.shared.cursor.lock() = None);
    }

    /// Applies the other members' log entries. This member's own are skipped, because it applied
    /// them before appending them. A gap in the ids drops everything.
    pub fn apply(&self, entries: Vec<(Id, Record)>) {
        for (id, Record { author, invalidation }) in entries {
            self.advance(id, |cache, last| {
                if !id.follows(last) {
                    self.drop_everything(cache, "a gap in the log");
                } else if author.id != self.shared.author.id {
                    let cause = Cause { source: Source::Fleet, who: author.name };
                    cache.apply(&cause, &invalidation, |tables, rows| {
                        self.shared.resolver.changed_by(tables, rows)
                    });
                }
            });
        }
    }

    /// Drops everything and moves to `head`. This is for when the log entries up to `head` are
    /// gone.
    pub fn skip_to(&self, head: Id) {
        self.advance(head, |cache, _| self.drop_everything(cache, "a gap in the log"));
    }

    /// Moves the cursor forward to `to`, unless it is already that far. Before it moves,
    /// `invalidate` is called with the old position, and must invalidate all that the log entries
    /// in between cover.
    fn advance(&self, to: Id, invalidate: impl FnOnce(&LocalCache, Id)) {
        self.sink.while_open(|cache| {
            if let Some(cursor) =
                self.shared.cursor.lock().as_mut().filter(|cursor| cursor.last < to)
            {
                invalidate(cache, cursor.last);
                cursor.last = to;
            }
        });
    }

    fn drop_everything(&self, cache: &LocalCache, reason: &str) {
        tracing::info!("{}: dropping everything after {reason}", self.shared.log);
        let cause = Cause { source: Source::Fleet, who: reason.into() };
        cache.invalidate(&cause, &[Scope::Everything]);
    }
}
