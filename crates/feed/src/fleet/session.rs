//! Follows the log on one primary, from connecting until the first error.
//!
//! A session has three background tasks. One reads new log entries with a blocking `XREAD` on its
//! own connection, one appends what is in the outbox, and one reports to the list of members.
//!
//! The heartbeat does not rely on the blocking read. It asks for the head (the end) of the log, and
//! fetches any entries up to there that have not been applied yet.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::try_join;
use tokio::{task::JoinSet, time};

use super::{
    Shared,
    connection::{Connector, HistoryId},
    cursor::CursorHandle,
    primary::Primary,
    stream::{Head, Stream},
};
use crate::{ChangeSink, FeedError, Kind, Source};

/// How long one `XREAD` blocks. This is well below the connection's response timeout, so that a
/// dead connection can be told from a quiet log.
const READ_BLOCK_TIME: Duration = Duration::from_secs(3);
/// The delay before an append that Redis has refused is retried.
const RETRY_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Session {
    shared: Arc<Shared>,
    primary: Arc<Primary>,
    history_id: HistoryId,
    stream: Stream,
    cursor: CursorHandle,
}

impl Source for Session {
    const KIND: Kind = Kind::Fleet;

    type Settings = Arc<Shared>;

    async fn connect(
        shared: &Arc<Shared>,
        sink: ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let connector = Connector::new(&shared.log)?;
        let primary = shared.finder.find(&shared.log, &connector).await;
        let primary = Arc::new(primary.map_err(|error| shared.log.add_password_hint(error))?);
        let stream = Stream { connection: primary.connection.clone(), key: shared.log.key("log") };
        let blocking_stream =
            Stream { connection: connector.open(&primary.host).await?, ..stream.clone() };
        let history_id =
            stream.connection.diagnose_missing_commands(stream.connection.history_id()).await?;
        // One host name may resolve to two servers.
        if blocking_stream.connection.history_id().await? != history_id {
            return Err(FeedError::Transient("two connections reached different servers".into()));
        }
        let head = stream.connection.diagnose_missing_commands(stream.head()).await?.id;
        // Check the permission to read. A heartbeat reads no entries from a quiet log, so it would
        // succeed without that permission.
        stream.connection.diagnose_missing_commands(stream.read(head, None)).await?;
        let cursor = CursorHandle::resume(shared.clone(), sink, &history_id, head);
        let session = Self { shared: shared.clone(), primary, history_id, stream, cursor };
        let (reader, writer) = (session.clone(), session.clone());
        let into_error = |ended: Result<Infallible, FeedError>| ended.unwrap_err();
        tasks.spawn(async move { into_error(reader.read_loop(blocking_stream).await) });
        tasks.spawn(async move { into_error(writer.append_loop().await) });
        let (shared, connection) = (shared.clone(), session.stream.connection.clone());
        tasks.spawn(async move { match shared.member_list.report_loop(connection).await {} });
        Ok(session)
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        let (head, ()) = try_join(self.catch_up(), self.primary.confirm()).await?;
        self.shared.member_list.note_heartbeat(head.unix_ms);
        Ok(self.shared.outbox.append_error())
    }
}

impl Session {
    /// Applies the log up to its current head, and then checks that the server is still a primary
    /// with the same history.
    async fn catch_up(&self) -> Result<Head, FeedError> {
        let seen = self.cursor.last()?;
        let head = self.stream.head().await?;
        if head.id < seen {
            self.cursor.reset();
        }
        while let last = self.cursor.last()?
            && last < head.id
        {
            match self.stream.read(last, None).await? {
                entries if entries.is_empty() => self.cursor.skip_to(head.id),
                entries => self.cursor.apply(entries),
            }
        }
        if self.stream.connection.history_id().await? != self.history_id {
            return Err(FeedError::Transient("the server's data may have been replaced".into()));
        }
        Ok(head)
    }

    async fn read_loop(&self, blocking_stream: Stream) -> Result<Infallible, FeedError> {
        loop {
            self.cursor
                .apply(blocking_stream.read(self.cursor.last()?, Some(READ_BLOCK_TIME)).await?);
        }
    }

    /// Appends the outbox's payloads as they arrive. An error reply from Redis is retried. Any
    /// other error, or a quorum that does not confirm the primary, ends the session.
    async fn append_loop(&self) -> Result<Infallible, FeedError> {
        let Shared { outbox, author, .. } = &*self.shared;
        loop {
            let (payloads, last) = outbox.oldest_batch().await;
            match self.stream.append(author, &payloads).await {
                Ok(()) => {
                    self.primary.confirm().await?;
                    outbox.confirm(last);
                }
                Err(error) if error.code().is_some() => {
                    outbox.set_append_error(format!("cannot append: {}", FeedError::from(error)));
                    time::sleep(RETRY_DELAY).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}
