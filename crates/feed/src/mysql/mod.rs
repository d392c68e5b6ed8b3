//! MySQL and MariaDB: reads the binary log, as a replica does.
//!
//! An event can arrive before its commit is visible, by seconds under semi-synchronous replication.
//! A backend that missed then would read the old rows again, with a ticket that looks new. So a
//! change *holds* its tables, and they are let go only when the server shows that it is visible.
//!
//! | module | job |
//! |---|---|
//! | `login`, `ssl_mode`, `tunnel` | a connection, with TLS as the URL says |
//! | `server`, `grants` | the questions that are put to the server, and what it must allow |
//! | `route` | whether the URL's name still leads to that server |
//! | `events`, `statement`, `housekeeping` | what the log says |
//! | `schema` | how far a change reaches |
//! | `pending`, `fence` | the changes that are held, and when they are visible |
//! | `unlogged`, `activity`, `stamps` | the changes that are kept out of the log |

mod counters;
mod events;
mod grants;
mod hosted_writes;
mod login;
mod pending;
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
    events::{Position, Reader},
    pending::Pending,
    schema::Schema,
    server::Server,
    statement::Verb,
    switchover::Route,
    unlogged::Unlogged,
    visibility::{Fence, Progress, QUIET, Sight},
};
use super::{FeedError, Source, changes::Changes};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

struct Shared {
    fence: sync::Mutex<Fence>,
    pending: parking_lot::Mutex<Pending>,
    has_pending: Notify,
}

pub(super) struct Session {
    shared: Arc<Shared>,
    progress: watch::Receiver<Progress>,
    last_head: Position,
    route: Route,
    unlogged: Unlogged,
}

impl Source for Session {
    type Settings = Settings;

    async fn connect(
        settings: &Settings,
        changes: Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let (route, [asker, reader]) = Route::open(settings).await?;
        let mut server = Server::new(asker, settings.database()).await?;
        let (log, start, mark) = server.open_log(reader).await?;
        let unlogged = Unlogged::begin(&mut server).await?;
        grants::check(&mut server, &Vec::from_iter(unlogged.tables().cloned())).await?;
        let pending = Pending::new(changes, mark).into();
        let (reporter, progress) = watch::channel(Progress::new(start));
        let fence = Fence::new(server, progress.clone()).into();
        let shared = Arc::new(Shared { fence, pending, has_pending: Notify::new() });
        shared.has_pending.notify_one();
        tasks.spawn(shared.clone().read_log(log, reporter));
        tasks.spawn(shared.clone().keep_settling());
        let (checker, checked) = (shared.clone(), route.clone());
        tasks.spawn(async move { checker.give_up(checked.keep_checking().await) });
        Ok(Self { shared, progress, last_head: start, route, unlogged })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        self.catch_up().await.map_err(|fault| self.shared.give_up_if_lasting(fault))?;
        Ok(self.shared.pending.lock().problem())
    }
}

impl Session {
    async fn catch_up(&mut self) -> Result<(), FeedError> {
        let (is_read_only, head) = {
            let server = &mut self.shared.fence.lock().await.server;
            (server.check_settings_again().await?, server.head().await?.0)
        };
        if head < mem::replace(&mut self.last_head, head) {
            return Err(FeedError::Transient("the binary log was reset".into()));
        }
        // It may be a replica that is followed on purpose, or the old primary after a switchover.
        if is_read_only {
            self.route.check().await?;
        }
        let read = self.progress.wait_for(|it| it.read >= head).await.map(drop);
        read.map_err(|_| FeedError::Transient("the binary log has ended".into()))?;
        // The promise is kept already. This is so that a put right after a `Sync` is stored.
        for _ in 0..6 {
            if self.shared.settle().await? != Sight::Likely {
                break;
            }
            time::sleep(QUIET / 2).await;
        }
        self.find_unlogged().await
    }

    async fn find_unlogged(&mut self) -> Result<(), FeedError> {
        let server = &mut self.shared.fence.lock().await.server;
        let mut findings = self.unlogged.look(server, &self.shared.pending).await?;
        if self.unlogged.activity.has_moved(Verb::Grant) {
            // Global rights and roles are those of the login.
            let renewed = self.route.connect().await?;
            switchover::close(mem::replace(&mut server.connection, renewed)).await;
            findings.alters_schema = true;
        }
        let schema = if findings.alters_schema { Some(Schema::read(server).await?) } else { None };
        self.shared.pending.lock().note_unlogged(&findings.changed, schema);
        Ok(())
    }
}

impl Shared {
    /// Unlike a server that is away, one that is known to be unfit gets no `--max-staleness`.
    fn give_up(&self, fault: FeedError) -> FeedError {
        self.pending.lock().give_up();
        fault
    }

    fn give_up_if_lasting(&self, fault: FeedError) -> FeedError {
        if matches!(fault, FeedError::Config(_)) || fault == switchover::moved() {
            self.give_up(fault)
        } else {
            fault
        }
    }

    async fn read_log(
        self: Arc<Self>,
        mut log: BinlogStream,
        progress: watch::Sender<Progress>,
    ) -> FeedError {
        let mut reader = Reader::new(progress.borrow().read);
        let reading = async {
            while let Some(event) = log.next().await {
                let event = event?;
                let (change, mark) = reader.interpret(&event)?;
                if let Some(verb) = events::verb(&event, change.as_ref()) {
                    self.pending.lock().count(verb);
                }
                if self.pending.lock().note(change, mark) {
                    self.has_pending.notify_one();
                }
                progress.send_modify(|it| {
                    it.advance(reader.position, events::ends_transaction(&event))
                });
            }
            Ok(FeedError::Transient("the server has ended the binary log".into()))
        };
        reading.await.unwrap_or_else(|fault| fault)
    }

    async fn keep_settling(self: Arc<Self>) -> FeedError {
        loop {
            self.has_pending.notified().await;
            let mut pause = FIRST_PAUSE;
            loop {
                // Also when the last try worked: a busy database must not get a query for each commit.
                time::sleep(pause).await;
                match self.settle().await {
                    Ok(Sight::Visible) => break,
                    Ok(_) => pause = LONGEST_PAUSE.min(2 * pause),
                    Err(fault) => return self.give_up_if_lasting(fault),
                }
            }
        }
    }

    /// Lets go of the changes that have become visible. Returns the sight of the first that has not.
    async fn settle(&self) -> Result<Sight, FeedError> {
        let mut fence = self.fence.lock().await;
        // What was being waited for, and what came in meanwhile.
        for _ in 0..2 {
            let Some((mark, alters_schema)) = self.pending.lock().oldest() else { break };
            let sight = fence.sight_of(&mark).await?;
            if sight != Sight::Visible {
                return Ok(sight);
            }
            let schema =
                if alters_schema { Some(Schema::read(&mut fence.server).await?) } else { None };
            self.pending.lock().release_oldest(schema);
        }
        Ok(Sight::Visible)
    }
}
