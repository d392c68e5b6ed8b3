//! Follows MySQL and MariaDB by reading the binary log, as a replica does.
//!
//! A session keeps two connections: one streams the log, and the other runs queries. Each event in
//! the log is mapped to the tables that it can change. An event that is not understood counts as a
//! change to all tables.
//!
//! An event can arrive before its commit is visible to queries, by seconds under semi-synchronous
//! replication. If its tables were only invalidated, a backend that missed in that interval would
//! read the old rows again, and put them with a ticket that is newer than the invalidation. So a
//! change *holds* its tables or rows, and the hold is released only when the server shows that the
//! commit is visible.
//!
//! A heartbeat checks the server's settings, asks for the head (the end) of the log, and waits
//! until the log has been read that far. It then looks for changes that bypassed the log, such as a
//! restore with `sql_log_bin = 0`.
//!
//! | module | job |
//! |---|---|
//! | `login` | opens connections, and classifies the driver's errors |
//! | `ssl_mode` | parses the URL's TLS parameters |
//! | `tunnel` | adds TLS to the driver's connection |
//! | `server` | queries the server's state, and checks its settings |
//! | `grants` | checks that the user's grants hide no foreign key |
//! | `switchover` | checks that the URL's host name still leads to the same server |
//! | `events` | interprets the log's events |
//! | `statement` | classifies the SQL text in an event |
//! | `hosted_writes` | recognises the writes that hosted services make to their own tables |
//! | `schema` | maps a change to the tables that it can affect |
//! | `columns`, `row_images` | read a table's columns, and their values in the changed rows |
//! | `scan`, `definitions` | read the rows of a compared table, and the views and functions |
//! | `pending` | holds the tables of changes that are not yet visible |
//! | `visibility` | decides when a logged commit is visible |
//! | `unlogged` | detects changes that bypassed the log, using the next two modules |
//! | `counters` | compares the server's statement counters with the log |
//! | `table_status` | reads each table's timestamps and estimated row count |

mod columns;
mod counters;
mod definitions;
mod events;
mod grants;
mod hosted_writes;
mod login;
mod pending;
mod row_images;
mod scan;
mod schema;
mod server;
mod ssl_mode;
mod statement;
mod switchover;
mod table_status;
mod tunnel;
mod unlogged;
mod visibility;

use std::{mem, sync::Arc, time::Duration};

use futures_util::StreamExt;
use mysql_async::BinlogStream;
use tokio::{
    sync::{self, Notify, watch},
    task::JoinSet,
    time,
};

pub(super) use self::login::Settings;
use self::{
    events::{EventReader, Position},
    pending::Pending,
    schema::Schema,
    server::Server,
    statement::Verb,
    switchover::SwitchoverDetector,
    unlogged::UnloggedDetector,
    visibility::{LogProgress, QUIET_PERIOD, Visibility, VisibilityChecker},
};
use super::{FeedError, Source, changes::ChangeSink, compare::Scanner, database::TableSettings};

/// The bounds of the delay between two checks of whether a pending change is visible.
const MIN_BACKOFF: Duration = Duration::from_millis(1);
const MAX_BACKOFF: Duration = Duration::from_millis(50);

/// The state that the heartbeat shares with the session's background tasks.
struct Shared {
    checker: sync::Mutex<VisibilityChecker>,
    pending: parking_lot::Mutex<Pending>,
    has_pending: Notify,
    tables: Arc<TableSettings>,
}

pub(super) struct Session {
    shared: Arc<Shared>,
    progress: watch::Receiver<LogProgress>,
    last_head: Position,
    switchover: SwitchoverDetector,
    unlogged: UnloggedDetector,
}

impl Source for Session {
    type Settings = Settings;

    async fn connect(
        settings: &Settings,
        sink: ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let (switchover, [query_connection, log_connection]) =
            SwitchoverDetector::open(settings).await?;
        let mut server = Server::new(query_connection, settings.database()).await?;
        let (log, start, marker) = server.open_log(log_connection).await?;
        let unlogged = UnloggedDetector::begin(&mut server).await?;
        grants::check(&mut server, &Vec::from_iter(unlogged.tables().cloned())).await?;
        let tables = sink.settings().clone();
        let pending = Pending::new(sink, marker).into();
        let (progress_sender, progress) = watch::channel(LogProgress::new(start));
        let checker = VisibilityChecker::new(server, progress.clone()).into();
        let shared = Arc::new(Shared { checker, pending, has_pending: Notify::new(), tables });
        shared.has_pending.notify_one();
        tasks.spawn(shared.clone().read_log(log, progress_sender));
        tasks.spawn(shared.clone().release_loop());
        let task_shared = shared.clone();
        let detector = switchover.clone();
        tasks.spawn(async move { task_shared.suspend_caching(detector.watch().await) });
        Ok(Self { shared, progress, last_head: start, switchover, unlogged })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        self.catch_up().await.map_err(|error| self.shared.suspend_caching_if_unusable(error))?;
        Ok(self.shared.pending.lock().problem())
    }

    fn scanner(&self) -> Option<Box<dyn Scanner>> {
        Some(Box::new(scan::TableScanner::new(self.switchover.clone())))
    }
}

impl Session {
    /// Returns once every change that was committed before the call has been held or invalidated.
    async fn catch_up(&mut self) -> Result<(), FeedError> {
        let (is_read_only, head) = {
            let server = &mut self.shared.checker.lock().await.server;
            (server.check_settings_again().await?, server.head().await?.0)
        };
        if head < mem::replace(&mut self.last_head, head) {
            return Err(FeedError::Transient("the binary log was reset".into()));
        }
        // A read-only server may be a replica that is followed on purpose, or the old primary after
        // a switchover.
        if is_read_only {
            self.switchover.check().await?;
        }
        let read = self.progress.wait_for(|progress| progress.read >= head).await.map(drop);
        read.map_err(|_| FeedError::Transient("the binary log has ended".into()))?;
        // The changes are already held, so nothing stale can be read. Releasing the holds here lets
        // a put that comes right after a `Sync` be stored.
        for _ in 0..6 {
            if self.shared.release_visible().await? != Visibility::Probable {
                break;
            }
            time::sleep(QUIET_PERIOD / 2).await;
        }
        self.check_unlogged().await
    }

    async fn check_unlogged(&mut self) -> Result<(), FeedError> {
        let server = &mut self.shared.checker.lock().await.server;
        let mut findings = self.unlogged.detect(server, &self.shared.pending).await?;
        if self.unlogged.tracker.has_activity(Verb::Grant) {
            // A connection keeps the global privileges and roles that it had at login, so only a
            // new connection shows the effect of a grant.
            let new_connection = self.switchover.connect().await?;
            switchover::close(mem::replace(&mut server.connection, new_connection)).await;
            findings.alters_schema = true;
        }
        let schema = if findings.alters_schema {
            Some(Schema::read(server, &self.shared.tables.configs).await?)
        } else {
            None
        };
        self.shared.pending.lock().invalidate_unlogged(&findings.changed, schema);
        Ok(())
    }
}

impl Shared {
    /// Stops caching at once, and passes the error on. An unreachable server gets the grace period
    /// of `--max-staleness`, but one that is known to be unusable does not.
    fn suspend_caching(&self, error: FeedError) -> FeedError {
        self.pending.lock().suspend_caching();
        error
    }

    /// Stops caching at once if the server is misconfigured, or the host name leads to another.
    fn suspend_caching_if_unusable(&self, error: FeedError) -> FeedError {
        if matches!(error, FeedError::Config(_)) || error == switchover::server_changed() {
            self.suspend_caching(error)
        } else {
            error
        }
    }

    async fn read_log(
        self: Arc<Self>,
        mut log: BinlogStream,
        progress: watch::Sender<LogProgress>,
    ) -> FeedError {
        let mut reader = EventReader::new(progress.borrow().read);
        let reading = async {
            while let Some(event) = log.next().await {
                let event = event?;
                let (change, marker) = reader.interpret(&event)?;
                if let Some(verb) = events::verb(&event, change.as_ref()) {
                    self.pending.lock().count_statement(verb);
                }
                if self.pending.lock().add_event(change, marker) {
                    self.has_pending.notify_one();
                }
                let ends_transaction = events::ends_transaction(&event);
                if ends_transaction {
                    self.pending.lock().catch_up_hold();
                }
                progress
                    .send_modify(|progress| progress.advance(reader.position, ends_transaction));
            }
            Ok(FeedError::Transient("the server has ended the binary log".into()))
        };
        reading.await.unwrap_or_else(|error| error)
    }

    /// Releases the holds of pending changes as they become visible. Returns only on an error.
    async fn release_loop(self: Arc<Self>) -> FeedError {
        loop {
            self.has_pending.notified().await;
            let mut backoff = MIN_BACKOFF;
            loop {
                // Sleep even before the first check, so that a busy database does not get a query
                // for each commit.
                time::sleep(backoff).await;
                match self.release_visible().await {
                    Ok(Visibility::Visible) => break,
                    Ok(_) => backoff = MAX_BACKOFF.min(2 * backoff),
                    Err(error) => return self.suspend_caching_if_unusable(error),
                }
            }
        }
    }

    /// Releases the holds of the changes that have become visible. If it stops at a batch that is
    /// not yet visible, it returns that batch's visibility, and otherwise `Visible`.
    async fn release_visible(&self) -> Result<Visibility, FeedError> {
        let mut checker = self.checker.lock().await;
        // There are at most two batches: the awaited one, and the one that was filled meanwhile.
        for _ in 0..2 {
            let Some((marker, alters_schema)) = self.pending.lock().oldest() else { break };
            let visibility = checker.visibility_of(&marker).await?;
            if visibility != Visibility::Visible {
                return Ok(visibility);
            }
            let schema = if alters_schema {
                Some(Schema::read(&mut checker.server, &self.tables.configs).await?)
            } else {
                None
            };
            self.pending.lock().release_oldest(schema);
        }
        Ok(Visibility::Visible)
    }
}
