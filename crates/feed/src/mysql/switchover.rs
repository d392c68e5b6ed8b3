//! Makes sure that the name in the URL still leads to the server that is being followed.
//!
//! After a switchover the old server may stay up, with its open connections. Only a new connection
//! shows where the name leads, be it through DNS, a virtual address or a proxy.

use std::{
    mem,
    time::{Duration, Instant},
};

use mysql_async::{Conn, prelude::Queryable};
use tokio::time;

use super::login::Settings;
use crate::{FeedError, supervisor::STEP_TIMEOUT};

/// Copies of a server can share its id and UUID, and containers their host name, port and folder.
/// The upper bits of `UUID_SHORT()` are the second in which the server started.
const IDENTITY: &str =
    "SELECT CONCAT_WS(' ', @@hostname, @@port, @@datadir, @@server_id, UUID_SHORT() >> 24)";
const BETWEEN_PROBES: Duration = Duration::from_secs(2);
/// A server that is full for a moment must not lose the cache as well.
const LONGEST_TRYING: Duration = Duration::from_secs(4);
const BETWEEN_TRIES: Duration = Duration::from_millis(200);
/// Between probes that fail, which may use up the user's logins.
const BETWEEN_FAILED_PROBES: Duration = Duration::from_secs(10);
/// A name that is balanced at random over two servers passes this many in one of 4,096 attempts.
const FIRST_PROBES: usize = 11;
const LONGEST_FIRST_PROBES: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Route {
    pub settings: Settings,
    identity: String,
}

impl Route {
    /// Opens a connection for questions and one for the log, unless the name has several servers.
    pub async fn open(settings: &Settings) -> Result<(Self, [Conn; 2]), FeedError> {
        let began = Instant::now();
        let (first, identity) = reach(settings).await?;
        let mut reached = vec![identity.clone()];
        for _ in 0..FIRST_PROBES {
            reached.dedup();
            // A distant server leaves little time for connecting.
            if reached.len() > 2 || reached.len() == 1 && began.elapsed() > LONGEST_FIRST_PROBES {
                break;
            }
            let (connection, other) = reach_patiently(settings).await?;
            close(connection).await;
            reached.push(other);
        }
        // After the probes, so that two connections at a time are enough.
        let (second, other) = reach_patiently(settings).await?;
        reached.push(other);
        reached.dedup();
        if reached.len() == 1 {
            return Ok((Self { settings: settings.clone(), identity }, [first, second]));
        }
        close(first).await;
        close(second).await;
        Err(match reached.len() {
            2 => moved(),
            _ => FeedError::Config(
                "its connections reach different servers, and one server's log cannot vouch for \
                 another's rows; name the one server that the backends read"
                    .into(),
            ),
        })
    }

    /// A new connection to the same server, or else the reason why the name may lead to another.
    pub async fn connect(&self) -> Result<Conn, FeedError> {
        let (connection, identity) = reach_patiently(&self.settings).await.map_err(unchecked)?;
        if identity != self.identity {
            close(connection).await;
            return Err(moved());
        }
        Ok(connection)
    }

    pub async fn check(&self) -> Result<(), FeedError> {
        close(self.connect().await?).await;
        Ok(())
    }

    /// Returns when the name leads elsewhere, or to a server that refuses the login.
    pub async fn keep_checking(&self) -> FeedError {
        let mut has_failed = false;
        loop {
            time::sleep(if has_failed { BETWEEN_FAILED_PROBES } else { BETWEEN_PROBES }).await;
            let outcome = time::timeout(STEP_TIMEOUT, probe(&self.settings)).await;
            match outcome.unwrap_or(Err(FeedError::timed_out(STEP_TIMEOUT))) {
                Ok(identity) if identity == self.identity => has_failed = false,
                Ok(_) => return moved(),
                Err(fault @ FeedError::Config(_)) => return unchecked(fault),
                Err(fault) => {
                    if !mem::replace(&mut has_failed, true) {
                        tracing::warn!("MySQL: {}", unchecked(fault));
                    }
                }
            }
        }
    }
}

/// The server logs a connection that ends without a goodbye. One that has broken needs none.
pub async fn close(connection: Conn) {
    let _ = connection.disconnect().await;
}

async fn reach(settings: &Settings) -> Result<(Conn, String), FeedError> {
    let mut connection = settings.connect().await?;
    let identity = connection.query_first(IDENTITY).await?.unwrap_or_default();
    Ok((connection, identity))
}

async fn reach_patiently(settings: &Settings) -> Result<(Conn, String), FeedError> {
    let began = Instant::now();
    loop {
        match reach(settings).await {
            Err(FeedError::Transient(_)) if began.elapsed() < LONGEST_TRYING => {
                time::sleep(BETWEEN_TRIES).await
            }
            outcome => return outcome,
        }
    }
}

async fn probe(settings: &Settings) -> Result<String, FeedError> {
    let (connection, identity) = reach(settings).await?;
    close(connection).await;
    Ok(identity)
}

pub fn moved() -> FeedError {
    FeedError::Transient("its name now leads to another server".into())
}

fn unchecked(mut fault: FeedError) -> FeedError {
    let (FeedError::Transient(reason) | FeedError::Config(reason)) = &mut fault;
    reason.insert_str(0, "cannot check which server its name leads to: ");
    fault
}
