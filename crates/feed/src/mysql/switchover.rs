//! Checks that the host name in the URL still leads to the server that is being followed.
//!
//! After a switchover the old server may stay up, and keep its connections open. Only a new
//! connection shows where the name leads, whether through DNS, a virtual address or a proxy. So a
//! probe logs in, reads the server's identity, and disconnects.

use std::{
    mem,
    time::{Duration, Instant},
};

use mysql_async::{Conn, prelude::Queryable};
use tokio::time;

use super::login::Settings;
use crate::{FeedError, supervisor::STEP_TIMEOUT};

/// Identifies a server. Clones of a server can share its id and UUID, and containers can share
/// their host name, port and data folder. So this includes the upper bits of `UUID_SHORT()`, which
/// are the second in which the server started.
const IDENTITY: &str =
    "SELECT CONCAT_WS(' ', @@hostname, @@port, @@datadir, @@server_id, UUID_SHORT() >> 24)";
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
/// How long to retry a login, so that a server which is briefly at its connection limit does not
/// also cost us the cache.
const RETRY_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// The interval after a probe has failed. It is longer because probes may be using up the user's
/// quota of logins.
const FAILED_PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// How many probes a new session makes to detect load balancing. A name that is balanced at random
/// over two servers goes undetected in one of 4,096 attempts.
const INITIAL_PROBES: usize = 11;
const INITIAL_PROBES_TIME_LIMIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct SwitchoverDetector {
    pub settings: Settings,
    /// Differs between two servers, and between two runs of one.
    pub identity: String,
}

impl SwitchoverDetector {
    /// Opens one connection for queries and one for the log. Fails if the name leads to more than
    /// one server.
    pub async fn open(settings: &Settings) -> Result<(Self, [Conn; 2]), FeedError> {
        let began = Instant::now();
        let (first, identity) = connect_and_identify(settings).await?;
        let mut identities = vec![identity.clone()];
        for _ in 0..INITIAL_PROBES {
            identities.dedup();
            // Stop once load balancing is certain. Also stop if the probes agree but are slow,
            // since a distant server would use up the timeout for connecting.
            if identities.len() > 2
                || identities.len() == 1 && began.elapsed() > INITIAL_PROBES_TIME_LIMIT
            {
                break;
            }
            let (connection, other) = connect_with_retries(settings).await?;
            close(connection).await;
            identities.push(other);
        }
        // Opened after the probes, so that no more than two connections are open at a time.
        let (second, other) = connect_with_retries(settings).await?;
        identities.push(other);
        identities.dedup();
        if identities.len() == 1 {
            return Ok((Self { settings: settings.clone(), identity }, [first, second]));
        }
        close(first).await;
        close(second).await;
        Err(match identities.len() {
            2 => server_changed(),
            _ => FeedError::Config(
                "its connections reach different servers, and one server's log cannot vouch for \
                 another's rows; name the one server that the backends read"
                    .into(),
            ),
        })
    }

    /// Opens a new connection to the followed server. Fails if the name leads to another server, or
    /// if that cannot be checked.
    pub async fn connect(&self) -> Result<Conn, FeedError> {
        let (connection, identity) =
            connect_with_retries(&self.settings).await.map_err(check_failed)?;
        if identity != self.identity {
            close(connection).await;
            return Err(server_changed());
        }
        Ok(connection)
    }

    pub async fn check(&self) -> Result<(), FeedError> {
        close(self.connect().await?).await;
        Ok(())
    }

    /// Probes periodically. Returns when the name leads to another server, or to one that refuses
    /// the login.
    pub async fn watch(&self) -> FeedError {
        let mut has_failed = false;
        loop {
            time::sleep(if has_failed { FAILED_PROBE_INTERVAL } else { PROBE_INTERVAL }).await;
            let outcome = time::timeout(STEP_TIMEOUT, probe(&self.settings)).await;
            match outcome.unwrap_or(Err(FeedError::timed_out(STEP_TIMEOUT))) {
                Ok(identity) if identity == self.identity => has_failed = false,
                Ok(_) => return server_changed(),
                Err(error @ FeedError::Config(_)) => return check_failed(error),
                Err(error) => {
                    if !mem::replace(&mut has_failed, true) {
                        tracing::warn!("MySQL: {}", check_failed(error));
                    }
                }
            }
        }
    }
}

/// Disconnects cleanly, because the server logs a connection that is only dropped. An error means
/// that the connection was already broken, and is ignored.
pub async fn close(connection: Conn) {
    let _ = connection.disconnect().await;
}

async fn connect_and_identify(settings: &Settings) -> Result<(Conn, String), FeedError> {
    let mut connection = settings.connect().await?;
    let identity = connection.query_first(IDENTITY).await?.unwrap_or_default();
    Ok((connection, identity))
}

async fn connect_with_retries(settings: &Settings) -> Result<(Conn, String), FeedError> {
    let began = Instant::now();
    loop {
        match connect_and_identify(settings).await {
            Err(FeedError::Transient(_)) if began.elapsed() < RETRY_TIMEOUT => {
                time::sleep(RETRY_INTERVAL).await
            }
            outcome => return outcome,
        }
    }
}

async fn probe(settings: &Settings) -> Result<String, FeedError> {
    let (connection, identity) = connect_and_identify(settings).await?;
    close(connection).await;
    Ok(identity)
}

pub fn server_changed() -> FeedError {
    FeedError::Transient("its name now leads to another server".into())
}

fn check_failed(mut error: FeedError) -> FeedError {
    let (FeedError::Transient(reason) | FeedError::Config(reason)) = &mut error;
    reason.insert_str(0, "cannot check which server its name leads to: ");
    error
}
