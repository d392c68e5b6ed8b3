//! The task that keeps a client connected to its daemon and attached to the shared memory. It also
//! dispatches responses, renews leases, detects a silent daemon, and reconnects with exponential
//! backoff.

use std::{future, sync::Arc, time::Duration};

use epg_cache_proto::{AttachResponse, framing::KEEP_ALIVE};
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::time::{self, Instant, MissedTickBehavior};
use tokio_util::sync::DropGuard;

use super::{Connection, Session, Status, handshake::Handshake, lock, transport::Transport};
use crate::Error;

const MIN_BACKOFF: Duration = Duration::from_millis(25);
const MAX_BACKOFF: Duration = Duration::from_millis(500);
const REFUSAL_BACKOFF: Duration = Duration::from_secs(2);
const ATTACH_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The daemon's silence is measured by counting periodic checks, and not by the clock. So a client
/// that was itself frozen or busy does not mistake that for a timeout.
const CHECKS_PER_TIMEOUT: u32 = 4;
const OVER_GRPC: &str = "calls use gRPC, since the daemon is older or is behind a proxy";

/// Runs until it is aborted. `first_attempt` is dropped once the first attempt to connect has
/// succeeded or failed.
pub async fn supervise(connection: Arc<Connection>, first_attempt: DropGuard) {
    let mut first_attempt = Some(first_attempt);
    let (mut backoff, mut handshake) = (MIN_BACKOFF, Handshake::default());
    loop {
        let opened = handshake.open(&connection).await;
        record_refusal(&connection, opened.as_ref().err());
        match opened {
            Ok((transport, attach_response)) => {
                let opened_at = Instant::now();
                let mut active = ActiveSession::new(&connection, transport, attach_response);
                drop(first_attempt.take());
                active.reason = active.run().await;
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
    fn new(
        connection: &'a Connection,
        transport: Transport,
        attach_response: AttachResponse,
    ) -> Self {
        let Connection { options, warnings, .. } = connection;
        let session =
            Arc::new(Session::new(transport, &attach_response, options, warnings.clone()));
        if session.transport.framed().is_none() {
            tracing::info!("cache at {}: {OVER_GRPC}", connection.address);
        }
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
    async fn run(&mut self) -> String {
        let session = self.session.clone();
        // Each response wakes this task, which should then poll little else. A set polls only those
        // of its futures that have been woken.
        let mut chores = FuturesUnordered::from_iter([
            session.flush_after_linger().map(|()| String::new()).boxed(),
            session.leases.keep_renewing().map(|()| String::new()).boxed(),
            keep_alive(&session).map(|()| String::new()).boxed(),
            self.watch().boxed(),
        ]);
        tokio::select! {
            biased;
            Some(reason) = chores.next() => reason,
            reason = session.transport.run(|response| session.deliver(response)) => reason,
        }
    }

    /// Keeps the mapping in order, and returns once the daemon has been silent for too long.
    async fn watch(&mut self) -> String {
        let timeout = self.connection.options.timeout;
        let mut checks = time::interval(timeout / CHECKS_PER_TIMEOUT);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut silent_checks = 0;
        loop {
            checks.tick().await;
            self.keep_attached();
            if self.session.take_has_responded() {
                silent_checks = 0;
            }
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

    /// Repairs the shared-memory mapping, or tries to attach if there is none and a retry is due.
    fn keep_attached(&mut self) {
        let Connection { direct, options, .. } = self.connection;
        if direct.repair() || Instant::now() < self.next_attach {
            return;
        }
        self.next_attach = Instant::now() + ATTACH_RETRY_INTERVAL;
        let reason = match options.direct.then(|| direct.attach(&self.attach_response)) {
            Some(Ok(())) => return set_status(self.connection, Status::Direct),
            Some(Err(error)) => error.to_string(),
            None => "direct reads are off in this client".into(),
        };
        let reason = match self.session.transport.framed() {
            Some(_) => reason,
            None => format!("{reason}; {OVER_GRPC}"),
        };
        set_status(self.connection, Status::Remote(reason));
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
        connection.direct.detach();
        connection.session.store(None);
        self.session.end(connection.unavailable());
    }
}

/// Lets an idle client and its daemon each find out that the other has gone, as HTTP/2's pings do for
/// gRPC. Never returns.
async fn keep_alive(session: &Session) {
    if session.transport.framed().is_none() {
        return future::pending().await;
    }
    loop {
        time::sleep(KEEP_ALIVE).await;
        // If no answer comes, `watch` ends the session.
        let _ = session.batch_get(Vec::new(), 0).await;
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
