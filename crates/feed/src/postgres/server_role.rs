//! Which server a connection has reached, and whether that server takes writes.

use tokio_postgres::Client;

use super::connect::text;
use crate::FeedError;

/// A hardened server may keep these from us.
const READABLE: &str = "SELECT concat_ws(' ', has_table_privilege('pg_settings', 'SELECT'),
    has_table_privilege('pg_db_role_setting', 'SELECT') AND has_table_privilege('pg_database', 'SELECT'))";
const IS_OVERRIDDEN: &str = "SELECT source IN ('client', 'user', 'database user')
    FROM pg_settings WHERE name = 'default_transaction_read_only'";
const SESSION_SETTING: &str = "current_setting('default_transaction_read_only')::bool";
/// This one reaches only new sessions.
const DATABASE_SETTING: &str = "EXISTS (
    SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting
    WHERE setrole = 0 AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
        AND setting ~* '^default_transaction_read_only=(on|t|y|1)')";

pub struct Role {
    /// Replicas share all identifiers but the time of their start.
    pub started: String,
    pub is_read_only: bool,
}

/// Asks one session for its server's [`Role`].
pub struct RoleQuery {
    sql: String,
    /// The URL or our own user sets `default_transaction_read_only`, which hides the server's setting.
    pub is_overridden: bool,
}

impl RoleQuery {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        let readable = text(client, READABLE).await?;
        let is_overridden = readable.starts_with('t') && text(client, IS_OVERRIDDEN).await? == "t";
        let of_session = if is_overridden { "false" } else { SESSION_SETTING };
        let of_database = if readable.ends_with('t') { DATABASE_SETTING } else { "false" };
        let sql = format!(
            "SELECT concat(pg_is_in_recovery() OR {of_session} OR {of_database},
                extract(epoch FROM pg_postmaster_start_time()))"
        );
        Ok(Self { sql, is_overridden })
    }

    pub async fn ask(&self, client: &Client) -> Result<Role, FeedError> {
        let answer = text(client, &self.sql).await?;
        let started = answer.trim_start_matches(['t', 'f']).into();
        Ok(Role { started, is_read_only: answer.starts_with('t') })
    }
}
