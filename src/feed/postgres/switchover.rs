//! Notices that the URL has come to lead to another server, while ours stays up.

use std::{sync::Arc, time::Duration};

use futures_util::future::join;
use tokio::time;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::Settings;
use crate::feed::Fault;

const BETWEEN_CHECKS: Duration = Duration::from_secs(5);

/// Replicas share all identifiers but this one. A setting of our own role says nothing of the server,
/// and one of the database reaches only new sessions.
const STATE: &str = "
    SELECT extract(epoch FROM pg_postmaster_start_time()), pg_is_in_recovery() OR coalesce(
        bool_or(setrole = 0 AND split_part(setting, '=', 2)::bool), false)
        OR current_setting('default_transaction_read_only')::bool AND NOT coalesce(bool_or(setrole <> 0), false)
    FROM pg_db_role_setting, unnest(setconfig) AS setting
    WHERE setting LIKE 'default_transaction_read_only=%'
        AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
        AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))";

#[derive(Clone)]
pub struct ServerState {
    started: String,
    is_read_only: bool,
}

impl ServerState {
    pub async fn read(client: &Client) -> Result<Self, Fault> {
        let state =
            client.simple_query(STATE).await?.into_iter().find_map(|message| match message {
                SimpleQueryMessage::Row(row) => {
                    Some(Self { started: row.get(0)?.into(), is_read_only: row.get(1)? == "t" })
                }
                _ => None,
            });
        state.ok_or_else(|| Fault::Passing("it does not say when it started".into()))
    }

    /// Of the server that a new client would reach.
    async fn behind_url(settings: &Settings) -> Result<Self, Fault> {
        let (_, (client, connection)) = settings.find_primary().await?;
        join(async move { Self::read(&client).await }, connection).await.0
    }
}

fn moved() -> Fault {
    Fault::Passing("the address now leads to another server".into())
}

/// A server that has turned read-only may have a successor at any moment, so each heartbeat looks.
pub async fn check(client: &Client, settings: &Settings) -> Result<(), Fault> {
    let ours = ServerState::read(client).await?;
    if ours.is_read_only && ServerState::behind_url(settings).await?.started != ours.started {
        return Err(moved());
    }
    Ok(())
}

/// Returns once the URL leads to another server that takes writes.
pub async fn watch(ours: ServerState, settings: Arc<Settings>) -> Fault {
    loop {
        time::sleep(BETWEEN_CHECKS).await;
        let found = time::timeout(BETWEEN_CHECKS, ServerState::behind_url(&settings)).await;
        if matches!(found, Ok(Ok(other)) if other.started != ours.started && !other.is_read_only) {
            return moved();
        }
    }
}
