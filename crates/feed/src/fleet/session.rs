//! One stretch of following the log on one primary.
//!
//! A waiting read on a link of its own brings entries as they come. The heartbeat does not rely on
//! it: it reads the head, and fetches for itself whatever is missing up to there.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::try_join;
use tokio::{task::JoinSet, time};

use super::{
    Shared,
    connection::{Dialer, History},
    cursor::Follower,
    primary::Primary,
    stream::{Head, Stream},
};
use crate::{Changes, FeedError, Kind, Source};

/// Well within the limit on an answer, so that a link that has died is told from a quiet log.
const LONGEST_READ: Duration = Duration::from_secs(3);
/// Before an append that Redis has refused is tried again.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Session {
    shared: Arc<Shared>,
    primary: Arc<Primary>,
    history: History,
    stream: Stream,
    follower: Follower,
}

impl Source for Session {
    const KIND: Kind = Kind::Fleet;

    type Settings = Arc<Shared>;

    async fn connect(
        shared: &Arc<Shared>,
        changes: Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let dialer = Dialer::new(&shared.log)?;
        let primary = shared.finder.find(&shared.log, &dialer).await;
        let primary = Arc::new(primary.map_err(|fault| shared.log.explain_refusal(fault))?);
        let stream = Stream { link: primary.link.clone(), key: shared.log.key("log") };
        let waiting = Stream { link: dialer.open(&primary.host).await?, ..stream.clone() };
        let history = stream.link.explain(stream.link.history()).await?;
        // One name may lead to two servers.
        if waiting.link.history().await? != history {
            return Err(FeedError::Transient("two connections reached different servers".into()));
        }
        let head = stream.link.explain(stream.head()).await?.id;
        // A heartbeat on a quiet log would pass without the right to read it.
        stream.link.explain(stream.read(head, None)).await?;
        let follower = Follower::resume(shared.clone(), changes, &history, head);
        let session = Self { shared: shared.clone(), primary, history, stream, follower };
        let (reader, writer) = (session.clone(), session.clone());
        let fault = |ended: Result<Infallible, FeedError>| ended.unwrap_err();
        tasks.spawn(async move { fault(reader.read_as_they_come(waiting).await) });
        tasks.spawn(async move { fault(writer.empty_outbox().await) });
        let (shared, link) = (shared.clone(), session.stream.link.clone());
        tasks.spawn(async move { match shared.roster.keep(link).await {} });
        Ok(session)
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        let (head, ()) = try_join(self.catch_up(), self.primary.confirm()).await?;
        self.shared.roster.note_heartbeat(head.unix_ms);
        Ok(self.shared.outbox.refusal())
    }
}

impl Session {
    async fn catch_up(&self) -> Result<Head, FeedError> {
        let seen = self.follower.last()?;
        let head = self.stream.head().await?;
        if head.id < seen {
            self.follower.forget();
        }
        while let last = self.follower.last()?
            && last < head.id
        {
            match self.stream.read(last, None).await? {
                entries if entries.is_empty() => self.follower.skip_to(head.id),
                entries => self.follower.apply(entries),
            }
        }
        if self.stream.link.history().await? != self.history {
            return Err(FeedError::Transient("the server's data may have been replaced".into()));
        }
        Ok(head)
    }

    async fn read_as_they_come(&self, waiting: Stream) -> Result<Infallible, FeedError> {
        loop {
            self.follower.apply(waiting.read(self.follower.last()?, Some(LONGEST_READ)).await?);
        }
    }

    async fn empty_outbox(&self) -> Result<Infallible, FeedError> {
        let Shared { outbox, author, .. } = &*self.shared;
        loop {
            let (drops, last) = outbox.oldest().await;
            match self.stream.append(author, &drops).await {
                Ok(()) => {
                    self.primary.confirm().await?;
                    outbox.confirm(last);
                }
                Err(error) if error.code().is_some() => {
                    outbox.refuse(format!("cannot append: {}", FeedError::from(error)));
                    time::sleep(PAUSE).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}
