//! Finds the primary among a URL's hosts, and notices when the URL comes to lead to a different
//! server.
//!
//! After a switchover the old server may stay up, and keep its connections open. So each check logs
//! in again, and compares that server's start time with the followed server's.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesOrdered};
use tokio::time;

use super::{
    Settings,
    connect::{self, Login},
    server_role::{ServerRole, ServerRoleQuery},
};
use crate::FeedError;

const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// A host that has accepted our login, and may be the primary.
pub struct Candidate {
    /// The host's index in the URL's list.
    pub host: usize,
    pub login: Login,
    pub role: ServerRole,
    /// See [`ServerRoleQuery::is_overridden`].
    is_setting_overridden: bool,
}

impl Candidate {
    pub async fn connect(settings: &Settings, host: usize) -> Result<Self, FeedError> {
        let attempt = async {
            let (client, mut connection) = settings.log_in_to(host).await?;
            let read_role = async {
                let query = ServerRoleQuery::new(&client).await?;
                Ok::<_, FeedError>((query.run(&client).await?, query.is_overridden))
            };
            let (role, is_setting_overridden) = tokio::select! {
                answer = read_role => answer?,
                ended = &mut connection => return Err(ended.map_or_else(FeedError::from, |()| connect::closed_error())),
            };
            Ok(Self { host, login: (client, connection), role, is_setting_overridden })
        };
        let timeout = settings.timeout_of(host);
        time::timeout(timeout, attempt).await.map_err(|_| FeedError::timed_out(timeout))?
    }

    fn is_standby(&self) -> bool {
        self.login.1.parameter("in_hot_standby") == Some("on")
    }

    /// Disconnects cleanly, because the server logs a connection that is only dropped.
    async fn disconnect(self) -> ServerRole {
        let (client, connection) = self.login;
        drop(client);
        let _ = connection.await;
        self.role
    }
}

/// Logs in to the first host that accepts writes or, failing that, to the first that is not a
/// standby.
pub async fn find_primary(settings: &Settings) -> Result<Candidate, FeedError> {
    if settings.host_count() == 1 {
        return Candidate::connect(settings, 0).await;
    }
    // Try all hosts at once, so that several hosts that hang cost only one timeout.
    let hosts = (0..settings.host_count()).map(|host| Candidate::connect(settings, host));
    let (mut attempts, mut errors) = (FuturesOrdered::from_iter(hosts), Vec::new());
    let (mut perhaps_writable, mut read_only) = (None, None);
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(found) if found.is_standby() => errors.push(connect::standby_error()),
            Ok(found) if found.role.is_read_only => _ = read_only.get_or_insert(found),
            Ok(_) if perhaps_writable.is_some() => return Err(ambiguous_primary()),
            Ok(found) if found.is_setting_overridden => perhaps_writable = Some(found),
            Ok(found) => return Ok(found),
            Err(error) => errors.push(error),
        }
    }
    perhaps_writable.or(read_only).ok_or_else(|| {
        let reasons = (1..).zip(&errors).map(|(number, error)| format!("host {number}: {error}"));
        let reason = Vec::from_iter(reasons).join("; ");
        let is_transient = errors.iter().any(|error| matches!(error, FeedError::Transient(_)));
        if is_transient { FeedError::Transient(reason) } else { FeedError::Config(reason) }
    })
}

fn ambiguous_primary() -> FeedError {
    let reason = "two hosts are no standbys, and it cannot tell which takes writes, since its user or \
        its URL sets default_transaction_read_only; remove that setting, or name one host";
    FeedError::Config(reason.into())
}

pub fn server_changed() -> FeedError {
    FeedError::Transient("the address now leads to another server".into())
}

/// Fails if the followed server is read-only and the URL leads to another server. Each heartbeat
/// calls this, because a server that has become read-only may be replaced at any moment.
pub async fn check(followed: ServerRole, settings: &Settings) -> Result<(), FeedError> {
    if followed.is_read_only
        && find_primary(settings).await?.disconnect().await.start_time != followed.start_time
    {
        return Err(server_changed());
    }
    Ok(())
}

/// Checks periodically. Returns once the URL leads to another server that accepts writes, or it
/// becomes impossible to tell which server does.
pub async fn watch(followed: ServerRole, settings: Arc<Settings>) -> FeedError {
    let mut has_warned = false;
    loop {
        time::sleep(CHECK_INTERVAL).await;
        match find_primary(&settings).await {
            Ok(found) => {
                let other = found.disconnect().await;
                if other.start_time != followed.start_time && !other.is_read_only {
                    return server_changed();
                }
                has_warned = false;
            }
            Err(error) if error == ambiguous_primary() => return error,
            Err(error) if !has_warned => {
                tracing::warn!(
                    "cannot check whether PostgreSQL's address leads elsewhere: {error}"
                );
                has_warned = true;
            }
            Err(_) => {}
        }
    }
}
