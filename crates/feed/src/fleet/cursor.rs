//! How far this member has come in the log, and the only code that moves it on.
//!
//! Every entry up to the cursor has been applied, or else everything was dropped after that entry
//! had been appended. A waiting read and a heartbeat both bring entries, so each may come twice.

use std::sync::Arc;

use epg_cache_cache::{Cause, LocalCache, Scope, Source};

use super::{Shared, connection::History, record::Record, stream::Id};
use crate::{Changes, FeedError, feeds::tables_changed_by};

pub struct Cursor {
    /// An id means nothing in another.
    history: History,
    last: Id,
}

/// One session's hold on the cursor.
#[derive(Clone)]
pub struct Follower {
    shared: Arc<Shared>,
    changes: Changes,
}

impl Follower {
    /// Keeps the cursor if the log, which now ends at `head`, is the one that it points into.
    pub fn resume(shared: Arc<Shared>, changes: Changes, history: &History, head: Id) -> Self {
        let follower = Self { shared, changes };
        follower.changes.while_open(|cache| {
            let mut cursor = follower.shared.cursor.lock();
            let reason = match &*cursor {
                None => "joining",
                Some(it) if it.history != *history => "a restart or failover of Redis",
                Some(_) if matches!(history, History::Process(_)) => "a lost link to Redis",
                Some(it) if it.last > head => "a log that went back",
                Some(_) => return,
            };
            follower.drop_everything(cache, reason);
            *cursor = Some(Cursor { history: history.clone(), last: head });
        });
        follower
    }

    pub fn last(&self) -> Result<Id, FeedError> {
        let last = self.shared.cursor.lock().as_ref().map(|it| it.last);
        last.ok_or(FeedError::Transient("the log went back".into()))
    }

    /// After this, the session must end, and the next one drops everything.
    pub fn forget(&self) {
        self.changes.while_open(|_| *self.shared.cursor.lock() = None);
    }

    pub fn apply(&self, entries: Vec<(Id, Record)>) {
        for (id, Record { author, what }) in entries {
            self.advance(id, |cache, last| {
                if !id.follows(last) {
                    self.drop_everything(cache, "a gap in the log");
                } else if author.id != self.shared.author.id {
                    let cause = Cause { source: Source::Fleet, who: author.name };
                    let database = self.shared.database.as_deref();
                    cache.apply(&cause, &what, |names| tables_changed_by(database, names));
                }
            });
        }
    }

    /// For a head that no entry leads to.
    pub fn skip_to(&self, head: Id) {
        self.advance(head, |cache, _| self.drop_everything(cache, "a gap in the log"));
    }

    fn advance(&self, to: Id, cover: impl FnOnce(&LocalCache, Id)) {
        self.changes.while_open(|cache| {
            if let Some(cursor) = self.shared.cursor.lock().as_mut().filter(|it| it.last < to) {
                cover(cache, cursor.last);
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
