//! MySQL and MariaDB: reads the binary log, as a replica does.
//!
//! An event can arrive before its commit is visible, by seconds under semi-synchronous replication.
//! A backend that missed then would read the old rows again, with a ticket that looks new. So a
//! change *holds* its tables, and they are let go only when the server shows that it is visible.

mod events;
mod fence;
mod pending;
mod schema;
mod server;
mod statement;

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use mysql_async::BinlogStream;
use tokio::{
    sync::{self, Notify, watch},
    task::JoinSet,
    time,
};

pub(super) use self::server::Settings;
use self::{
    events::{Position, Reader},
    fence::{Fence, Progress, QUIET, Sight},
    pending::Pending,
    schema::Schema,
    server::Server,
};
use super::{Fault, Source, changes::Changes};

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
}

impl Source for Session {
    type Settings = Settings;

    async fn connect(
        settings: &Settings,
        changes: Changes,
        tasks: &mut JoinSet<Fault>,
    ) -> Result<Self, Fault> {
        let mut server = Server::connect(settings).await?;
        let (log, start, mark) = server.open_log(settings).await?;
        let pending = Pending::new(changes, mark).into();
        let (reporter, progress) = watch::channel(Progress::new(start));
        let fence = Fence::new(server, progress.clone()).into();
        let shared = Arc::new(Shared { fence, pending, has_pending: Notify::new() });
        shared.has_pending.notify_one();
        tasks.spawn(shared.clone().read_log(log, reporter));
        tasks.spawn(shared.clone().keep_settling());
        Ok(Self { shared, progress, last_head: start })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, Fault> {
        let head = {
            let server = &mut self.shared.fence.lock().await.server;
            server.check_settings_again().await?;
            server.head().await?.0
        };
        if head < std::mem::replace(&mut self.last_head, head) {
            return Err(Fault::Passing("the binary log was reset".into()));
        }
        let read = self.progress.wait_for(|it| it.read >= head).await.map(drop);
        read.map_err(|_| Fault::Passing("the binary log has ended".into()))?;
        // The promise is kept already. This is so that a put right after a `Sync` is stored.
        for _ in 0..6 {
            if self.shared.settle().await? != Sight::Likely {
                break;
            }
            time::sleep(QUIET / 2).await;
        }
        Ok(self.shared.pending.lock().problem())
    }
}

impl Shared {
    async fn read_log(
        self: Arc<Self>,
        mut log: BinlogStream,
        progress: watch::Sender<Progress>,
    ) -> Fault {
        let mut reader = Reader::new(progress.borrow().read);
        let reading = async {
            while let Some(event) = log.next().await {
                let event = event?;
                let (change, mark) = reader.interpret(&event)?;
                if self.pending.lock().note(change, mark) {
                    self.has_pending.notify_one();
                }
                progress.send_modify(|it| {
                    it.advance(reader.position, events::ends_transaction(&event))
                });
            }
            Ok(Fault::Passing("the server has ended the binary log".into()))
        };
        reading.await.unwrap_or_else(|fault| fault)
    }

    async fn keep_settling(self: Arc<Self>) -> Fault {
        loop {
            self.has_pending.notified().await;
            let mut pause = FIRST_PAUSE;
            loop {
                // Also when the last try worked: a busy database must not get a query for each commit.
                time::sleep(pause).await;
                match self.settle().await {
                    Ok(Sight::Visible) => break,
                    Ok(_) => pause = LONGEST_PAUSE.min(2 * pause),
                    Err(fault) => return fault,
                }
            }
        }
    }

    /// Lets go of the changes that have become visible. Returns the sight of the first that has not.
    async fn settle(&self) -> Result<Sight, Fault> {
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
