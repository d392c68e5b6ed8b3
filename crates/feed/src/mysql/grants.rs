//! Makes sure that the user's grants hide no foreign key of a table that it can see.
//!
//! A grant on some columns shows the table in `information_schema`, and may leave out its foreign
//! keys. The server is asked by trying, since roles and wildcards make the list of grants no answer.

use mysql_async::{Error, prelude::Queryable};

use super::server::Server;
use crate::FeedError;

const TABLE_DENIED: u16 = 1142;

/// Returns whether the user can see every table of the database, and not only these.
pub async fn check(server: &mut Server, visible_tables: &[String]) -> Result<bool, FeedError> {
    let database = quoted(&server.database);
    // A session keeps its rights on the database until it chooses that again.
    server.connection.query_drop(format!("USE {database}")).await?;
    // Only a user who may read any table is told that one does not exist.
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

fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
