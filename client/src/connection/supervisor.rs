//! The task that keeps a client connected to its daemon and attached to the shared memory. It also
//! dispatches responses, renews leases, detects a silent daemon, and reconnects with exponential
//! backoff.

use std::{pin::pin, sync::Arc, time::Duration};

use epg_cache_proto::{AttachRequest, AttachResponse, PipelineResponse};
use futures_util::StreamExt;
use tokio::{
    sync::{mpsc, watch},
    time::{self, Instant, MissedTickBehavior},
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::DropGuard;
use tonic::{Code, Streaming};

use super::{Connection, Direct, Session, Status, lock};
use crate::Error;

const MIN_BACKOFF: Duration = Duration::from_millis(25);
const MAX_BACKOFF: Duration = Duration::from_millis(500);
const REFUSAL_BACKOFF: Duration = Duration::from_secs(2);
const ATTACH_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The daemon's silence is measured by counting periodic checks, and not by the clock. So a client
/// that was itself frozen or busy does not mistake that for a timeout.
const CHECKS_PER_TIMEOUT: u32 = 4;

/// Runs until it is aborted. `first_attempt` is dropped once the first attempt to connect has
/// succeeded or failed.
pub async fn supervise(connection: Arc<Connection>, first_attempt: DropGuard) {
    let mut first_attempt = Some(first_attempt);
    let mut backoff = MIN_BACKOFF;
    loop {
        let opened =
            connection.with_timeout(connection.options.timeout, open_session(&connection)).await;
        record_refusal(&connection, opened.as_ref().err());
        match opened {
            Ok((session, attach_response, responses)) => {
                let opened_at = Instant::now();
                let mut active = ActiveSession::new(&connection, session, attach_response);
                drop(first_attempt.take());
                active.reason = active.run(responses).await;
                if opened_at.elapsed() > MAX_BACKOFF {
                    backoff = MIN_BACKOFF;
                }
            }
            Err(Error::Refused(reason)) => {
                *lock(&connection.status) = Status::Unavailable(reason);
                drop(first_attempt.take());
                time::sleep(REFUSAL_BACKOFF).await;
                connection.session_wanted.notified().await;
            }
            Err(error) => set_status(&connection, Status::Unavailable(error.into_reason())),
        }
        drop(first_attempt.take());
        time::sleep(backoff).await;
        backoff = MAX_BACKOFF.min(2 * backoff);
    }
}

fn record_refusal(connection: &Connection, error: Option<&Error>) {
    let new = error.filter(|error| matches!(error, Error::Refused(_)));
    let mut known = lock(&connection.refusal);
    if new != known.as_ref().map(|(error, _)| error) {
        *known = new.map(|error| (error.clone(), false));
    }
}

async fn open_session(
    connection: &Connection,
) -> Result<(Session, AttachResponse, Streaming<PipelineResponse>), Error> {
    let mut stub = connection.refresh_connector().new_stub();
    let (requests, queue) = mpsc::unbounded_channel();
    let end_reason = watch::Sender::new(None);
    // A loader may hold on to the session long after it has ended. Close the stream at the end
    // regardless, so that the daemon releases its leases.
    let mut ended = end_reason.subscribe();
    let queue =
        UnboundedReceiverStream::new(queue).take_until(async move { drop(ended.changed().await) });
    // Open the stream before calling `Attach`. If the daemon is replaced in between, the stream
    // breaks and both steps are repeated.
    let responses = stub.pipeline(queue).await.map_err(|status| match status.code() {
        // Treat a daemon that has no room for this client as unavailable, so that reads miss
        // instead of failing.
        Code::ResourceExhausted => Error::Unavailable(status.message().into()),
        _ => Error::status(status),
    })?;
    let attach_response = stub.attach(AttachRequest {}).await.map_err(Error::status)?.into_inner();
    let Connection { options, warnings, .. } = connection;
    let session = Session::new(requests, end_reason, &attach_response, options, warnings.clone());
    Ok((session, attach_response, responses.into_inner()))
}

/// The session that is currently published in the [`Connection`]. Dropping this fails the session's
/// calls, however the task ends, even if its runtime shuts down.
struct ActiveSession<'a> {
    connection: &'a Connection,
    session: Arc<Session>,
    attach_response: AttachResponse,
    next_attach: Instant,
    /// Why the session ended. It is still empty on drop if the task was cancelled.
    reason: String,
}

impl<'a> ActiveSession<'a> {
    fn new(connection: &'a Connection, session: Session, attach_response: AttachResponse) -> Self {
        let session = Arc::new(session);
        connection.session.store(Some(session.clone()));
        let mut active = Self {
            connection,
            session,
            attach_response,
            next_attach: Instant::now(),
            reason: String::new(),
        };
        active.keep_attached();
        active
    }

    /// Dispatches responses until the session ends, and returns the reason.
    async fn run(&mut self, mut responses: Streaming<PipelineResponse>) -> String {
        let timeout = self.connection.options.timeout;
        let mut checks = time::interval(timeout / CHECKS_PER_TIMEOUT);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut silent_checks = 0;
        let session = self.session.clone();
        let mut flusher = pin!(session.flush_after_linger());
        let mut renewer = pin!(session.leases.keep_renewing());
        loop {
            tokio::select! {
                response = responses.message() => match response {
                    Ok(Some(response)) => {
                        silent_checks = 0;
                        self.session.deliver(response);
                    }
                    Ok(None) => return "the daemon ended the stream".into(),
                    Err(status) => return Error::status(status).into_reason(),
                },
                () = &mut flusher => {}
                () = &mut renewer => {}
                _ = checks.tick() => {
                    self.keep_attached();
                    // Once a probe is out, its answer is awaited even if every caller has given up.
                    if silent_checks > 0 || self.session.expects_response() {
                        silent_checks += 1;
                    }
                    match silent_checks {
                        // Silence is normal while a call waits for a lease, so ping the daemon.
                        1 => self.session.probe(),
                        ..=CHECKS_PER_TIMEOUT => {}
                        _ => return format!("no answer within {timeout:?}"),
                    }
                }
            }
        }
    }

    /// Repairs the shared-memory mapping, or tries to attach if there is none and a retry is due.
    fn keep_attached(&mut self) {
        if let Some(direct) = &*self.connection.direct.load() {
            return direct.repair();
        }
        if Instant::now() < self.next_attach {
            return;
        }
        self.next_attach = Instant::now() + ATTACH_RETRY_INTERVAL;
        let status =
            match self.connection.options.direct.then(|| Direct::attach(&self.attach_response)) {
                Some(Ok(direct)) => {
                    self.connection.direct.store(Some(Arc::new(direct)));
                    Status::Direct
                }
                Some(Err(error)) => Status::Remote(error.to_string()),
                None => Status::Remote("direct reads are off in this client".into()),
            };
        set_status(self.connection, status);
    }
}

impl Drop for ActiveSession<'_> {
    fn drop(&mut self) {
        let connection = self.connection;
        // Set the status first, so that a caller whose read has just missed can learn why.
        match &*self.reason {
            "" => {
                *lock(&connection.status) =
                    Status::Unavailable("the client's runtime has stopped".into())
            }
            reason => set_status(
                connection,
                Status::Unavailable(format!("{}: {reason}", connection.address)),
            ),
        }
        connection.direct.store(None);
        connection.session.store(None);
        self.session.end(connection.unavailable());
    }
}

/// Sets the status, and logs it if it has changed.
fn set_status(connection: &Connection, status: Status) {
    let before = std::mem::replace(&mut *lock(&connection.status), status.clone());
    match status {
        _ if status == before => {}
        Status::Unavailable(_) => connection.warnings.warn(status.to_string()),
        _ => tracing::info!("cache at {}: {status}", connection.address),
    }
}
