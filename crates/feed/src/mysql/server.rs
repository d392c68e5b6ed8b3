//! The questions that are put to the server, and the settings that it must have.

use std::{collections::HashMap, time::Duration};

use mysql_async::{BinlogStream, BinlogStreamRequest, Conn, Error, Row, prelude::Queryable};

use super::{
    counters::Tally,
    events::{Mark, Position},
    login::{ACCESS_DENIED, missing_grant},
};
use crate::{FeedError, names::Dialect};

/// The server notices a reader that has gone only when it sends something.
const LOG_HEARTBEAT: Duration = Duration::from_secs(5);
const SYNTAX_ERROR: u16 = 1064;
/// `super_read_only` turns the first on. The last two are the names of one setting.
const READ_ONLY: [&str; 4] =
    ["read_only", "innodb_read_only", "transaction_read_only", "tx_read_only"];

pub struct Server {
    pub connection: Conn,
    pub dialect: Dialect,
    pub database: String,
    pub is_mariadb: bool,
    head_query: &'static str,
}

impl Server {
    pub async fn new(mut connection: Conn, database: &str) -> Result<Self, FeedError> {
        let facts = checked_facts(&mut connection).await?;
        if facts.get("binlog_format") != "ROW" {
            tracing::warn!(
                "binlog_format is {}, so most writes drop every table's entries; ROW is precise",
                facts.get("binlog_format")
            );
        }
        Ok(Self {
            dialect: Dialect::MySql { ignores_case: facts.get("lower_case_table_names") != "0" },
            database: database.into(),
            head_query: "SHOW MASTER STATUS",
            is_mariadb: facts.is_mariadb(),
            connection,
        })
    }

    pub fn ignores_case(&self) -> bool {
        self.dialect == Dialect::MySql { ignores_case: true }
    }

    /// A primary can become a replica while we are connected. Returns whether it is read-only.
    pub async fn check_settings_again(&mut self) -> Result<bool, FeedError> {
        let facts = checked_facts(&mut self.connection).await?;
        Ok(READ_ONLY.iter().any(|name| !["", "OFF"].contains(&facts.get(name))))
    }

    /// By all sessions, whether they are logged or not.
    pub async fn statements_started(&mut self) -> Result<Tally, FeedError> {
        let names = Vec::from_iter(Tally::names()).join("', '");
        let query = format!("SHOW GLOBAL STATUS WHERE variable_name IN ('{names}')");
        let counters = named_values(&mut self.connection, &query).await?;
        Ok(Tally::from_counters(|name| counters.get(name).parse().unwrap_or(0)))
    }

    /// The end of the log, and the name of its file.
    pub async fn head(&mut self) -> Result<(Position, String), FeedError> {
        let mut row = self.connection.query_first::<Row, _>(self.head_query).await;
        if matches!(&row, Err(Error::Server(error)) if error.code == SYNTAX_ERROR) {
            // Its name from MySQL 8.4 on.
            self.head_query = "SHOW BINARY LOG STATUS";
            row = self.connection.query_first(self.head_query).await;
        }
        let row =
            row?.ok_or_else(|| FeedError::Transient("the server shows no binary log".into()))?;
        let column =
            |index: usize| row.get_opt::<String, _>(index).and_then(Result::ok).unwrap_or_default();
        // They filter SQL text by the writer's current database, not by the tables that it changes.
        if !column(2).is_empty() || !column(3).is_empty() {
            let reason =
                "binlog_do_db or binlog_ignore_db can keep a change out of its log; remove them";
            return Err(FeedError::Config(reason.into()));
        }
        Ok((position(&column(0), &column(1))?, column(0)))
    }

    /// Starts to read at the head, on a second connection. Returns that, and the mark of all that came before it.
    pub async fn open_log(
        &mut self,
        mut reader: Conn,
    ) -> Result<(BinlogStream, Position, Mark), FeedError> {
        let (start, file) = self.head().await?;
        let mark =
            if self.is_mariadb { Mark::Position(start) } else { Mark::Owned(self.owned().await?) };
        let period = LOG_HEARTBEAT.as_nanos();
        let heartbeat =
            format!("@master_heartbeat_period = {period}, @source_heartbeat_period = {period}");
        reader.query_drop(format!("SET {heartbeat}, @mariadb_slave_capability = 4")).await?;
        // Two readers with one id throw each other off, and people give their servers small ones.
        let id =
            getrandom::u32().map_err(|error| FeedError::Transient(error.to_string()))? | 1 << 31;
        let request =
            BinlogStreamRequest::new(id).with_filename(file.as_bytes()).with_pos(start.offset);
        let log = reader.get_binlog_stream(request).await.map_err(|error| match error {
            Error::Server(error) if ACCESS_DENIED.contains(&error.code) => {
                missing_grant(&error.message)
            }
            other => other.into(),
        })?;
        Ok((log, start, mark))
    }

    /// MariaDB: the place in the log that a new snapshot corresponds to.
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

    /// MySQL's transactions that have a GTID and have not ended, each as `number#thread`.
    pub async fn owned(&mut self) -> Result<Vec<String>, FeedError> {
        let list: Option<String> =
            self.connection.query_first("SELECT @@GLOBAL.gtid_owned").await?;
        let list = list.unwrap_or_default();
        Ok(list
            .split([':', ','])
            .filter(|it| it.contains('#'))
            .map(|it| it.trim().into())
            .collect())
    }
}

/// The rows of a `SHOW`, by their names in lower case.
struct Facts(HashMap<String, String>);

impl Facts {
    /// Empty if this server has no such row.
    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn is_mariadb(&self) -> bool {
        self.get("version").contains("MariaDB")
    }
}

/// The server's settings, unless one would let a change go unheard.
async fn checked_facts(connection: &mut Conn) -> Result<Facts, FeedError> {
    const VARIABLES: &str = "SHOW GLOBAL VARIABLES WHERE variable_name IN ('version', 'log_bin',
        'binlog_format', 'binlog_order_commits', 'gtid_mode', 'gtid_slave_pos', 'wsrep_on',
        'log_slave_updates', 'log_replica_updates', 'lower_case_table_names',
        'read_only', 'innodb_read_only', 'transaction_read_only', 'tx_read_only')";
    let mut facts = named_values(connection, VARIABLES).await?;
    facts.0.extend(named_values(connection, "SHOW GLOBAL STATUS LIKE 'slave_running'").await?.0);
    let is_mariadb = facts.is_mariadb();
    let relays = [facts.get("log_slave_updates"), facts.get("log_replica_updates")].contains(&"ON");
    let is_replica = [facts.get("slave_running"), facts.get("wsrep_on")].contains(&"ON")
        || !facts.get("gtid_slave_pos").is_empty();
    let reason = if facts.get("log_bin") != "ON" {
        "its binary log is off; start it with log_bin, a server_id and binlog_format=ROW"
    } else if !relays && (is_replica || !is_mariadb) {
        "replicated changes would not be in its log; turn log_slave_updates on"
    } else if !is_mariadb && facts.get("gtid_mode") != "ON" {
        "it cannot show when a commit is visible; set gtid_mode=ON and enforce_gtid_consistency=ON"
    } else if facts.get("binlog_order_commits") == "OFF" {
        "its commits may show out of order; set binlog_order_commits=ON"
    } else {
        return Ok(facts);
    };
    Err(FeedError::Config(reason.into()))
}

async fn named_values(connection: &mut Conn, query: &str) -> Result<Facts, FeedError> {
    let rows: Vec<(String, Option<String>)> = connection.query(query).await?;
    let fact =
        |(name, value): (String, Option<_>)| (name.to_ascii_lowercase(), value.unwrap_or_default());
    Ok(Facts(rows.into_iter().map(fact).collect()))
}

fn position(file: &str, offset: &str) -> Result<Position, FeedError> {
    Position::new(
        file,
        offset
            .parse()
            .map_err(|_| FeedError::Transient(format!("{offset:?} is no place in a log")))?,
    )
}
