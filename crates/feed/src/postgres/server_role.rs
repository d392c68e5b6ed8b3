//! Asks which server a connection has reached, and whether that server accepts writes.
//!
//! A server counts as read-only if it is in recovery, or if `default_transaction_read_only` is on
//! for the server or the database.

use tokio_postgres::Client;

use super::connect::query_text;
use crate::FeedError;

/// Whether we may read the catalogs that the queries below use. A hardened server may forbid it.
const MAY_READ_SETTINGS: &str = "SELECT concat_ws(' ', has_table_privilege('pg_settings', 'SELECT'),
    has_table_privilege('pg_db_role_setting', 'SELECT') AND has_table_privilege('pg_database', 'SELECT'))";
const IS_OVERRIDDEN: &str = "SELECT source IN ('client', 'user', 'database user')
    FROM pg_settings WHERE name = 'default_transaction_read_only'";
const SESSION_SETTING: &str = "current_setting('default_transaction_read_only')::bool";
/// A setting that is made with `ALTER DATABASE` applies only to new sessions, so it is read from
/// the catalog.
const DATABASE_SETTING: &str = "EXISTS (
    SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting
    WHERE setrole = 0 AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
        AND setting ~* '^default_transaction_read_only=(on|t|y|1)')";

pub struct ServerRole {
    /// The server's start time, which identifies it. A replica shares all other identifiers with
    /// its primary.
    pub start_time: String,
    pub is_read_only: bool,
}

/// Asks one session for its server's [`ServerRole`].
pub struct ServerRoleQuery {
    sql: String,
    /// Whether the URL or our own user sets `default_transaction_read_only`, which hides the
    /// server's setting.
    pub is_overridden: bool,
}

impl ServerRoleQuery {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        let readable = query_text(client, MAY_READ_SETTINGS).await?;
        let is_overridden =
            readable.starts_with('t') && query_text(client, IS_OVERRIDDEN).await? == "t";
        let of_session = if is_overridden { "false" } else { SESSION_SETTING };
        let of_database = if readable.ends_with('t') { DATABASE_SETTING } else { "false" };
        let sql = format!(
            "SELECT concat(pg_is_in_recovery() OR {of_session} OR {of_database},
                extract(epoch FROM pg_postmaster_start_time()))"
        );
        Ok(Self { sql, is_overridden })
    }

    pub async fn run(&self, client: &Client) -> Result<ServerRole, FeedError> {
        let answer = query_text(client, &self.sql).await?;
        let start_time = answer.trim_start_matches(['t', 'f']).into();
        Ok(ServerRole { start_time, is_read_only: answer.starts_with('t') })
    }
}
