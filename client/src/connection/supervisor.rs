//! The task that keeps a client connected and attached.

use std::{pin::pin, sync::Arc, time::Duration};

use epg_cache_proto::{AttachRequest, AttachResponse, PipelineResponse, limits::MAX_VALUE_BYTES};
use futures_util::StreamExt;
use tokio::{
    sync::{mpsc, watch},
    time::{self, Instant, MissedTickBehavior},
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::DropGuard;
use tonic::{Code, Streaming};

use super::{Direct, Link, Session, Status, lock};
use crate::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const AFTER_A_REFUSAL: Duration = Duration::from_secs(2);
const BETWEEN_ATTACH_ATTEMPTS: Duration = Duration::from_secs(2);
/// Silence is counted in ticks, not by the clock, so that a process which was itself frozen or
/// busy does not blame the daemon.
const TICKS_PER_TIMEOUT: u32 = 4;

/// Runs until it is aborted. `tried` is dropped once the first attempt has an outcome.
pub async fn supervise(link: Arc<Link>, tried: DropGuard) {
    let (mut tried, mut pause) = (Some(tried), FIRST_PAUSE);
    loop {
        let opened = link.within(link.options.timeout, open(&link)).await;
        note_refusal(&link, opened.as_ref().err());
        match opened {
            Ok((session, offer, responses)) => {
                let (opened, mut serving) = (Instant::now(), Serving::new(&link, session, offer));
                drop(tried.take());
                serving.reason = serving.run(responses).await;
                if opened.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
            }
            Err(Error::Refused(reason)) => {
                *lock(&link.status) = Status::Unavailable(reason);
                drop(tried.take());
                time::sleep(AFTER_A_REFUSAL).await;
                link.session_wanted.notified().await;
            }
            Err(error) => report(&link, Status::Unavailable(error.into_reason())),
        }
        drop(tried.take());
        time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

fn note_refusal(link: &Link, error: Option<&Error>) {
    let (new, mut known) =
        (error.filter(|it| matches!(it, Error::Refused(_))), lock(&link.refusal));
    if new != known.as_ref().map(|it| &it.0) {
        *known = new.map(|it| (it.clone(), false));
    }
}

async fn open(
    link: &Link,
) -> Result<(Session, AttachResponse, Streaming<PipelineResponse>), Error> {
    let mut stub = link.fresh_route().new_stub();
    let ((requests, queue), ending) = (mpsc::unbounded_channel(), watch::Sender::new(None));
    // Loaders may keep the session for long after its end, but its stream and its leases must go.
    let mut ended = ending.subscribe();
    let queue =
        UnboundedReceiverStream::new(queue).take_until(async move { drop(ended.changed().await) });
    // The stream first: if the daemon is replaced in between, it breaks and both are made again.
    let responses = stub.pipeline(queue).await.map_err(|status| match status.code() {
        // A daemon that is full is as good as away, and reads should miss.
        Code::ResourceExhausted => Error::Unavailable(status.message().into()),
        _ => Error::status(status),
    })?;
    let offer = stub.attach(AttachRequest {}).await.map_err(Error::status)?.into_inner();
    let limit = offer.limits.map_or(MAX_VALUE_BYTES, |limits| limits.max_value_bytes as usize);
    Ok((
        Session::new(requests, ending, limit, link.warnings.clone()),
        offer,
        responses.into_inner(),
    ))
}

/// A published session. However the task leaves it, even with its runtime, its calls are failed.
struct Serving<'a> {
    link: &'a Link,
    session: Arc<Session>,
    offer: AttachResponse,
    next_attach: Instant,
    reason: String,
}

impl<'a> Serving<'a> {
    fn new(link: &'a Link, session: Session, offer: AttachResponse) -> Self {
        let session = Arc::new(session);
        link.session.store(Some(session.clone()));
        let mut serving =
            Self { link, session, offer, next_attach: Instant::now(), reason: String::new() };
        serving.keep_attached();
        serving
    }

    /// Returns why the session is over.
    async fn run(&mut self, mut responses: Streaming<PipelineResponse>) -> String {
        let timeout = self.link.options.timeout;
        let mut ticks = time::interval(timeout / TICKS_PER_TIMEOUT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut silent_ticks, session) = (0, self.session.clone());
        let mut lingering = pin!(session.end_lingering());
        loop {
            tokio::select! {
                response = responses.message() => match response {
                    Ok(Some(response)) => {
                        silent_ticks = 0;
                        self.session.deliver(response);
                    }
                    Ok(None) => return "the daemon ended the stream".into(),
                    Err(status) => return Error::status(status).into_reason(),
                },
                () = &mut lingering => {}
                _ = ticks.tick() => {
                    self.keep_attached();
                    // Once a probe is out, its answer is awaited even if every caller has given up.
                    if silent_ticks > 0 || self.session.is_awaited() {
                        silent_ticks += 1;
                    }
                    match silent_ticks {
                        // A wait for a lease is rightly silent, so ask for a sign of life.
                        1 => self.session.probe(),
                        ..=TICKS_PER_TIMEOUT => {}
                        _ => return format!("no answer within {timeout:?}"),
                    }
                }
            }
        }
    }

    fn keep_attached(&mut self) {
        if let Some(direct) = &*self.link.direct.load() {
            return direct.repair();
        }
        if Instant::now() < self.next_attach {
            return;
        }
        self.next_attach = Instant::now() + BETWEEN_ATTACH_ATTEMPTS;
        let status = match self.link.options.direct.then(|| Direct::attach(&self.offer)) {
            Some(Ok(direct)) => {
                self.link.direct.store(Some(Arc::new(direct)));
                Status::Direct
            }
            Some(Err(error)) => Status::Remote(error.to_string()),
            None => Status::Remote("direct reads are off in this client".into()),
        };
        report(self.link, status);
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let link = self.link;
        // The status first, so that a caller whose read has just missed can learn why.
        match &*self.reason {
            "" => {
                *lock(&link.status) = Status::Unavailable("the client's runtime has stopped".into())
            }
            reason => report(link, Status::Unavailable(format!("{}: {reason}", link.address))),
        }
        link.direct.store(None);
        link.session.store(None);
        self.session.end(link.unavailable());
    }
}

fn report(link: &Link, status: Status) {
    let before = std::mem::replace(&mut *lock(&link.status), status.clone());
    match status {
        _ if status == before => {}
        Status::Unavailable(_) => link.warnings.warn(status.to_string()),
        _ => tracing::info!("cache at {}: {status}", link.address),
    }
}
