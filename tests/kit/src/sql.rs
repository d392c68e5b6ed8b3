//! A blocking connection to any of the databases.

use std::error::Error;

use mysql_async::prelude::Queryable;
use rusqlite::{OpenFlags, types::Value};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::TIMEOUT;

type SqlResult<T> = Result<T, Box<dyn Error + Send + Sync>>;

enum Connection {
    Postgres(tokio_postgres::Client),
    MySql(mysql_async::Conn),
    Sqlite(rusqlite::Connection),
}

pub struct Sql {
    connection: Connection,
    runtime: Runtime,
}

impl Sql {
    pub fn connect(url: &str) -> SqlResult<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let connection = if let Some(path) = url.strip_prefix("sqlite:") {
            let connection =
                rusqlite::Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.busy_timeout(TIMEOUT)?;
            connection.execute_batch("PRAGMA synchronous = off; PRAGMA foreign_keys = on")?;
            Connection::Sqlite(connection)
        } else if url.starts_with("mysql:") {
            Connection::MySql(runtime.block_on(mysql_async::Conn::from_url(url))?)
        } else {
            let (client, driver) = runtime.block_on(tokio_postgres::connect(url, NoTls))?;
            runtime.spawn(driver);
            Connection::Postgres(client)
        };
        Ok(Self { connection, runtime })
    }

    /// Runs one statement or several.
    pub fn try_run(&mut self, sql: &str) -> SqlResult<()> {
        match &mut self.connection {
            Connection::Postgres(client) => self.runtime.block_on(client.batch_execute(sql))?,
            Connection::MySql(connection) => self.runtime.block_on(connection.query_drop(sql))?,
            Connection::Sqlite(connection) => connection.execute_batch(sql)?,
        }
        Ok(())
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        if let Err(error) = self.try_run(sql) {
            panic!("{sql}: {error:?}");
        }
    }

    /// The first column of a query's rows, joined by commas.
    pub fn try_read(&mut self, sql: &str) -> SqlResult<String> {
        let values: Vec<String> = match &mut self.connection {
            Connection::Postgres(client) => {
                let first_column = |message| match message {
                    SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
                    _ => None,
                };
                self.runtime
                    .block_on(client.simple_query(sql))?
                    .into_iter()
                    .filter_map(first_column)
                    .collect()
            }
            Connection::MySql(connection) => self.runtime.block_on(connection.query(sql))?,
            Connection::Sqlite(connection) => {
                let first_column = |row: &rusqlite::Row<'_>| match row.get(0)? {
                    Value::Integer(number) => Ok(number.to_string()),
                    _ => row.get(0),
                };
                connection.prepare(sql)?.query_map([], first_column)?.collect::<Result<_, _>>()?
            }
        };
        Ok(values.join(","))
    }

    /// The first two columns of the first row, which suits a `SHOW` statement. Works only on MySQL
    /// and MariaDB.
    #[track_caller]
    pub fn read_pair(&mut self, sql: &str) -> (String, String) {
        let Connection::MySql(connection) = &mut self.connection else {
            panic!("{sql} needs MySQL")
        };
        let row = self.runtime.block_on(connection.query_first::<mysql_async::Row, _>(sql));
        let row = row.expect("a query that works").expect("a row");
        row.get(0).zip(row.get(1)).expect("two columns")
    }

    #[track_caller]
    pub fn read(&mut self, sql: &str) -> String {
        match self.try_read(sql) {
            Ok(text) => text,
            Err(error) => panic!("{sql}: {error:?}"),
        }
    }
}
