//! Queries the server's state, and checks that its settings let every change be seen.
//!
//! The settings are checked when a session starts and again at each heartbeat, since some of them
//! can change while the server runs.

use std::{collections::HashMap, time::Duration};

use mysql_async::{BinlogStream, BinlogStreamRequest, Conn, Error, Row, prelude::Queryable};

use super::{
    counters::StatementCounts,
    events::{CommitMarker, Position},
    login::{ACCESS_DENIED, missing_grant},
};
use crate::{Catalog, FeedError, names::Dialect};

/// How often the server sends a heartbeat event on an idle log. It notices that a reader has gone
/// only when it sends something.
const LOG_HEARTBEAT: Duration = Duration::from_secs(5);
const SYNTAX_ERROR: u16 = 1064;
/// The variables that make a server read-only. `super_read_only` implies `read_only`. The last two
/// are different names for one setting.
const READ_ONLY_VARIABLES: [&str; 4] =
    ["read_only", "innodb_read_only", "transaction_read_only", "tx_read_only"];

/// The connection that runs queries, and what is known about its server.
pub struct Server {
    pub connection: Conn,
    pub dialect: Dialect,
    pub database: String,
    pub is_mariadb: bool,
    head_query: &'static str,
}

impl Server {
    pub async fn new(mut connection: Conn, database: &str) -> Result<Self, FeedError> {
        let variables = checked_settings(&mut connection).await?;
        if variables.get("binlog_format") != "ROW" {
            tracing::warn!(
                "binlog_format is {}, so most writes drop every table's entries; ROW is precise",
                variables.get("binlog_format")
            );
        }
        Ok(Self {
            dialect: Dialect::MySql {
                ignores_case: variables.get("lower_case_table_names") != "0",
            },
            database: database.into(),
            head_query: "SHOW MASTER STATUS",
            is_mariadb: variables.is_mariadb(),
            connection,
        })
    }

    pub fn ignores_case(&self) -> bool {
        self.dialect == Dialect::MySql { ignores_case: true }
    }

    /// Checks the settings again, since a primary can become a replica while we are connected.
    /// Returns whether the server is read-only.
    pub async fn check_settings_again(&mut self) -> Result<bool, FeedError> {
        let variables = checked_settings(&mut self.connection).await?;
        Ok(READ_ONLY_VARIABLES.iter().any(|name| !["", "OFF"].contains(&variables.get(name))))
    }

    /// Tells the catalog what the server's settings keep out of the log.
    pub async fn note_imprecise_settings(
        &mut self,
        catalog: &mut Catalog,
    ) -> Result<(), FeedError> {
        let query = "SHOW GLOBAL VARIABLES WHERE variable_name IN
            ('binlog_format', 'binlog_row_image', 'log_bin_compress')";
        let variables = named_values(&mut self.connection, query).await?;
        catalog.why_tables_are_unknown = (variables.get("binlog_format") != "ROW").then_some(
            "most writes are logged as SQL text, which drops all tables; set binlog_format = ROW",
        );
        for (name, imprecise, precise) in
            [("binlog_row_image", "MINIMAL", "FULL"), ("log_bin_compress", "ON", "OFF")]
        {
            if variables.get(name) == imprecise && !catalog.row_rules.is_empty() {
                catalog.warnings.push(format!(
                    "the binary log hides the values of changed rows, so a write may drop all of its table's entries; \
                     set {name} = {precise}"
                ));
            }
        }
        Ok(())
    }

    /// How many statements all sessions have started, whether or not they were logged.
    pub async fn statements_started(&mut self) -> Result<StatementCounts, FeedError> {
        let names = Vec::from_iter(StatementCounts::names()).join("', '");
        let query = format!("SHOW GLOBAL STATUS WHERE variable_name IN ('{names}')");
        let counters = named_values(&mut self.connection, &query).await?;
        Ok(StatementCounts::from_counters(|name| counters.get(name).parse().unwrap_or(0)))
    }

    /// The end of the log, and the name of its file.
    pub async fn head(&mut self) -> Result<(Position, String), FeedError> {
        let mut row = self.connection.query_first::<Row, _>(self.head_query).await;
        if matches!(&row, Err(Error::Server(error)) if error.code == SYNTAX_ERROR) {
            // The statement has this name from MySQL 8.4 on.
            self.head_query = "SHOW BINARY LOG STATUS";
            row = self.connection.query_first(self.head_query).await;
        }
        let row =
            row?.ok_or_else(|| FeedError::Transient("the server shows no binary log".into()))?;
        let column =
            |index: usize| row.get_opt::<String, _>(index).and_then(Result::ok).unwrap_or_default();
        // These two settings filter SQL text by the writer's current database, not by the tables
        // that the text changes.
        if !column(2).is_empty() || !column(3).is_empty() {
            let reason =
                "binlog_do_db or binlog_ignore_db can keep a change out of its log; remove them";
            return Err(FeedError::Config(reason.into()));
        }
        Ok((position(&column(0), &column(1))?, column(0)))
    }

    /// Starts to stream the log from its head, on a second connection. Returns the stream, its
    /// starting position, and the marker that covers all earlier commits.
    pub async fn open_log(
        &mut self,
        mut log_connection: Conn,
    ) -> Result<(BinlogStream, Position, CommitMarker), FeedError> {
        let (start, file) = self.head().await?;
        let marker = if self.is_mariadb {
            CommitMarker::Position(start)
        } else {
            CommitMarker::OwnedGtids(self.owned_gtids().await?)
        };
        let period = LOG_HEARTBEAT.as_nanos();
        let heartbeat =
            format!("@master_heartbeat_period = {period}, @source_heartbeat_period = {period}");
        log_connection
            .query_drop(format!("SET {heartbeat}, @mariadb_slave_capability = 4"))
            .await?;
        // The server disconnects a reader when another connects with the same server id. People
        // give their servers small ids, so this one is random and large.
        let id =
            getrandom::u32().map_err(|error| FeedError::Transient(error.to_string()))? | 1 << 31;
        let request =
            BinlogStreamRequest::new(id).with_filename(file.as_bytes()).with_pos(start.offset);
        let log = log_connection.get_binlog_stream(request).await.map_err(|error| match error {
            Error::Server(error) if ACCESS_DENIED.contains(&error.code) => {
                missing_grant(&error.message)
            }
            other => other.into(),
        })?;
        Ok((log, start, marker))
    }

    /// MariaDB: the log position that a new snapshot corresponds to.
    pub async fn snapshot(&mut self) -> Result<Position, FeedError> {
        let status =
            named_values(&mut self.connection, "SHOW STATUS LIKE 'binlog_snapshot_%'").await?;
        position(status.get("binlog_snapshot_file"), status.get("binlog_snapshot_position"))
    }

    /// MariaDB: whether a commit is waiting for a semi-synchronous replica.
    pub async fn awaits_replica(&mut self) -> Result<bool, FeedError> {
        let query = "SHOW GLOBAL STATUS LIKE 'rpl_semi_sync_master_wait_sessions'";
        Ok(named_values(&mut self.connection, query).await?.0.values().any(|count| count != "0"))
    }

    /// MySQL: whether a transaction has committed in the storage engine.
    pub async fn has_executed(&mut self, gtid: &str) -> Result<bool, FeedError> {
        let query = "SELECT GTID_SUBSET(?, @@GLOBAL.gtid_executed)";
        Ok(self.connection.exec_first(query, (gtid,)).await? == Some(true))
    }

    /// MySQL: the transactions that have a GTID and have not ended, each as `number#thread`.
    pub async fn owned_gtids(&mut self) -> Result<Vec<String>, FeedError> {
        let list: Option<String> =
            self.connection.query_first("SELECT @@GLOBAL.gtid_owned").await?;
        let list = list.unwrap_or_default();
        Ok(list
            .split([':', ','])
            .filter(|entry| entry.contains('#'))
            .map(|entry| entry.trim().into())
            .collect())
    }
}

/// The rows of `SHOW VARIABLES` or `SHOW STATUS`, by name in lower case.
struct Variables(HashMap<String, String>);

impl Variables {
    /// Returns an empty string if the server has no such variable.
    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn is_mariadb(&self) -> bool {
        self.get("version").contains("MariaDB")
    }
}

/// Reads the server's settings. Fails if one of them could let a change go unnoticed.
async fn checked_settings(connection: &mut Conn) -> Result<Variables, FeedError> {
    const VARIABLES: &str = "SHOW GLOBAL VARIABLES WHERE variable_name IN ('version', 'log_bin',
        'binlog_format', 'binlog_order_commits', 'gtid_mode', 'gtid_slave_pos', 'wsrep_on',
        'log_slave_updates', 'log_replica_updates', 'lower_case_table_names',
        'read_only', 'innodb_read_only', 'transaction_read_only', 'tx_read_only')";
    let mut variables = named_values(connection, VARIABLES).await?;
    variables
        .0
        .extend(named_values(connection, "SHOW GLOBAL STATUS LIKE 'slave_running'").await?.0);
    let is_mariadb = variables.is_mariadb();
    let logs_replicated_changes =
        [variables.get("log_slave_updates"), variables.get("log_replica_updates")].contains(&"ON");
    let is_replica = [variables.get("slave_running"), variables.get("wsrep_on")].contains(&"ON")
        || !variables.get("gtid_slave_pos").is_empty();
    let reason = if variables.get("log_bin") != "ON" {
        "its binary log is off; start it with log_bin, a server_id and binlog_format=ROW"
    } else if !logs_replicated_changes && (is_replica || !is_mariadb) {
        "replicated changes would not be in its log; turn log_slave_updates on"
    } else if !is_mariadb && variables.get("gtid_mode") != "ON" {
        "it cannot show when a commit is visible; set gtid_mode=ON and enforce_gtid_consistency=ON"
    } else if variables.get("binlog_order_commits") == "OFF" {
        "its commits may show out of order; set binlog_order_commits=ON"
    } else {
        return Ok(variables);
    };
    Err(FeedError::Config(reason.into()))
}

async fn named_values(connection: &mut Conn, query: &str) -> Result<Variables, FeedError> {
    let rows: Vec<(String, Option<String>)> = connection.query(query).await?;
    let variable =
        |(name, value): (String, Option<_>)| (name.to_ascii_lowercase(), value.unwrap_or_default());
    Ok(Variables(rows.into_iter().map(variable).collect()))
}

fn position(file: &str, offset: &str) -> Result<Position, FeedError> {
    Position::new(
        file,
        offset
            .parse()
            .map_err(|_| FeedError::Transient(format!("{offset:?} is no place in a log")))?,
    )
}
