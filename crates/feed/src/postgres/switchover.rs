//! Finds the primary that a URL leads to, and notices when that has come to be another server.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesOrdered};
use tokio::time;

use super::{
    Settings,
    connect::{self, Login},
    server_role::{Role, RoleQuery},
};
use crate::FeedError;

const BETWEEN_CHECKS: Duration = Duration::from_secs(5);

pub struct Candidate {
    /// Its place in the URL's list.
    pub host: usize,
    pub login: Login,
    pub role: Role,
    hides_setting: bool,
}

impl Candidate {
    async fn reach(settings: &Settings, host: usize) -> Result<Self, FeedError> {
        let asking = async {
            let (client, mut connection) = settings.log_in_to(host).await?;
            let question = async {
                let query = RoleQuery::new(&client).await?;
                Ok::<_, FeedError>((query.ask(&client).await?, query.is_overridden))
            };
            let (role, hides_setting) = tokio::select! {
                answer = question => answer?,
                ended = &mut connection => return Err(ended.map_or_else(FeedError::from, |()| connect::closed())),
            };
            Ok(Self { host, login: (client, connection), role, hides_setting })
        };
        let limit = settings.timeout_of(host);
        time::timeout(limit, asking).await.map_err(|_| FeedError::timed_out(limit))?
    }

    fn is_standby(&self) -> bool {
        self.login.1.parameter("in_hot_standby") == Some("on")
    }

    /// The server logs a connection that ends without a goodbye.
    async fn leave(self) -> Role {
        let (client, connection) = self.login;
        drop(client);
        let _ = connection.await;
        self.role
    }
}

/// Logs in to the first host that takes writes, or else to the first that is no standby.
pub async fn find_primary(settings: &Settings) -> Result<Candidate, FeedError> {
    if settings.host_count() == 1 {
        return Candidate::reach(settings, 0).await;
    }
    // All at once, so that the hosts that hang cost one timeout together.
    let hosts = (0..settings.host_count()).map(|host| Candidate::reach(settings, host));
    let (mut attempts, mut faults) = (FuturesOrdered::from_iter(hosts), Vec::new());
    let (mut perhaps_writable, mut read_only) = (None, None);
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(found) if found.is_standby() => faults.push(connect::standby()),
            Ok(found) if found.role.is_read_only => _ = read_only.get_or_insert(found),
            Ok(_) if perhaps_writable.is_some() => return Err(ambiguous()),
            Ok(found) if found.hides_setting => perhaps_writable = Some(found),
            Ok(found) => return Ok(found),
            Err(fault) => faults.push(fault),
        }
    }
    perhaps_writable.or(read_only).ok_or_else(|| {
        let reasons = (1..).zip(&faults).map(|(number, fault)| format!("host {number}: {fault}"));
        let reason = Vec::from_iter(reasons).join("; ");
        let may_pass = faults.iter().any(|fault| matches!(fault, FeedError::Transient(_)));
        if may_pass { FeedError::Transient(reason) } else { FeedError::Config(reason) }
    })
}

fn ambiguous() -> FeedError {
    let reason = "two hosts are no standbys, and it cannot tell which takes writes, since its user or \
        its URL sets default_transaction_read_only; remove that setting, or name one host";
    FeedError::Config(reason.into())
}

fn moved() -> FeedError {
    FeedError::Transient("the address now leads to another server".into())
}

/// A server that has turned read-only may have a successor at any moment, so each heartbeat looks.
pub async fn check(ours: Role, settings: &Settings) -> Result<(), FeedError> {
    if ours.is_read_only && find_primary(settings).await?.leave().await.started != ours.started {
        return Err(moved());
    }
    Ok(())
}

/// Returns once the URL leads to another server that takes writes, or may do so.
pub async fn watch(ours: Role, settings: Arc<Settings>) -> FeedError {
    let mut has_warned = false;
    loop {
        time::sleep(BETWEEN_CHECKS).await;
        match find_primary(&settings).await {
            Ok(found) => {
                let other = found.leave().await;
                if other.started != ours.started && !other.is_read_only {
                    return moved();
                }
                has_warned = false;
            }
            Err(fault) if fault == ambiguous() => return fault,
            Err(fault) if !has_warned => {
                tracing::warn!(
                    "cannot check whether PostgreSQL's address leads elsewhere: {fault}"
                );
                has_warned = true;
            }
            Err(_) => {}
        }
    }
}
