//! MySQL and MariaDB: reads the binary log, as a replica does.
//!
//! An event can arrive before its commit is visible, by seconds under semi-synchronous replication.
//! A backend that missed then would read the old rows again, with a ticket that looks new. So a
//! change *holds* its tables, and they are let go only when the server shows that it is visible.

mod events;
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
    pending::Pending,
    schema::Schema,
    server::Server,
};
use super::{Fault, Source, changes::Changes};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

struct Shared {
    changes: Changes,
    server: sync::Mutex<Server>,
    pending: parking_lot::Mutex<Pending>,
    has_pending: Notify,
}

pub(super) struct Session {
    shared: Arc<Shared>,
    /// How far the log has been read, with all its changes held or dropped.
    read: watch::Receiver<Position>,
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
        let schema = Schema::read(&mut server).await?;
        let pending = Pending::new(changes.clone(), schema, mark).into();
        let shared = Arc::new(Shared {
            changes,
            server: server.into(),
            pending,
            has_pending: Notify::new(),
        });
        shared.has_pending.notify_one();
        let (progress, read) = watch::channel(start);
        tasks.spawn(shared.clone().read_log(log, progress));
        tasks.spawn(shared.clone().keep_settling());
        Ok(Self { shared, read, last_head: start })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, Fault> {
        let head = self.shared.server.lock().await.head().await?.0;
        if head < std::mem::replace(&mut self.last_head, head) {
            return Err(Fault::Passing("the binary log was reset".into()));
        }
        let read = self.read.wait_for(|&read| read >= head).await.map(drop);
        read.map_err(|_| Fault::Passing("the binary log has ended".into()))?;
        // The promise is kept already. This is so that a put right after a `Sync` is stored.
        self.shared.settle().await?;
        Ok(self.shared.pending.lock().problem())
    }
}

impl Shared {
    async fn read_log(
        self: Arc<Self>,
        mut log: BinlogStream,
        progress: watch::Sender<Position>,
    ) -> Fault {
        let mut reader = Reader::new(*progress.borrow());
        let reading = async {
            while let Some(event) = log.next().await {
                let event = event?;
                let (change, mark) = reader.interpret(&event)?;
                if self.pending.lock().note(change, mark) {
                    self.has_pending.notify_one();
                }
                progress.send_replace(reader.position);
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
                    Ok(true) => break,
                    Ok(false) => pause = LONGEST_PAUSE.min(2 * pause),
                    Err(fault) => return fault,
                }
            }
        }
    }

    /// Lets go of the changes that have become visible. Returns false if some have not.
    async fn settle(&self) -> Result<bool, Fault> {
        let mut server = self.server.lock().await;
        // What was being waited for, and what came in meanwhile.
        for _ in 0..2 {
            let Some((mark, alters_schema)) = self.pending.lock().oldest() else { break };
            if !server.has_reached(&mark).await? {
                return Ok(false);
            }
            let schema = if alters_schema { Some(Schema::read(&mut server).await?) } else { None };
            if let Some(schema) = &schema {
                self.changes.publish(schema.catalog.clone());
            }
            self.pending.lock().release_oldest(schema);
        }
        Ok(true)
    }
}
