//! Checks that the user's grants hide no foreign key of a table that the user can see.
//!
//! A grant on only some columns makes the table appear in `information_schema`, but its foreign
//! keys may be left out. The check runs trial queries, because roles and wildcards make it
//! impossible to tell from the list of grants alone.

use mysql_async::{Error, prelude::Queryable};

use super::server::Server;
use crate::FeedError;

const TABLE_DENIED: u16 = 1142;

/// Fails if the user has only column grants on one of `visible_tables`. Otherwise returns whether
/// the user can read every table of the database, and not only those.
pub async fn check(server: &mut Server, visible_tables: &[String]) -> Result<bool, FeedError> {
    let database = quoted(&server.database);
    // A session keeps its old privileges on a database until it selects that database again.
    server.connection.query_drop(format!("USE {database}")).await?;
    // Only a user who may read every table is told that a table does not exist. Others are denied
    // access.
    if !is_denied(server, "SELECT 1 FROM `epg-cache looks for no such table`".into()).await? {
        return Ok(true);
    }
    for table in visible_tables {
        let table = format!("{database}.{}", quoted(table));
        if is_denied(server, format!("SHOW CREATE TABLE {table}")).await? {
            return Err(FeedError::Config(format!(
                "its user has a grant on only the columns of {table}, which can hide a foreign key \
                 that cascades to it; GRANT SELECT ON {table}, or ON {database}.*"
            )));
        }
    }
    Ok(false)
}

async fn is_denied(server: &mut Server, query: String) -> Result<bool, FeedError> {
    const NO_SUCH_TABLE: u16 = 1146;
    match server.connection.query_drop(query).await {
        Err(Error::Server(error)) if [TABLE_DENIED, NO_SUCH_TABLE].contains(&error.code) => {
            Ok(error.code == TABLE_DENIED)
        }
        outcome => Ok(outcome.map(|()| false)?),
    }
}

pub fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
