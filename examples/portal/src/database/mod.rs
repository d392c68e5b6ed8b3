//! Access to the guide's two tables, in SQLite or PostgreSQL. The web page's queries use the same
//! SQL for both.
//!
//! This module runs queries, and `replace` writes a new guide.

mod replace;

use std::{
    path::{self, Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use deadpool_postgres::{Manager, Object, Pool, Runtime};
use rusqlite::{Connection, OpenFlags, params_from_iter};
use tokio_postgres::{
    NoTls,
    types::{FromSqlOwned, ToSql},
};

pub use self::replace::{Outcome, Replacing};

const TIMEOUT: Duration = Duration::from_secs(10);
const CONNECTIONS: usize = 16;

#[derive(Clone)]
pub enum Param {
    Number(i64),
    Text(String),
}

impl Param {
    fn for_sqlite(&self) -> &dyn rusqlite::ToSql {
        match self {
            Self::Number(number) => number,
            Self::Text(text) => text,
        }
    }

    fn for_postgres(&self) -> &(dyn ToSql + Sync) {
        match self {
            Self::Number(number) => number,
            Self::Text(text) => text,
        }
    }
}

/// One row of a query's result.
pub enum Row<'a> {
    Sqlite(&'a rusqlite::Row<'a>),
    Postgres(&'a tokio_postgres::Row),
}

impl Row<'_> {
    pub fn get<T: rusqlite::types::FromSql + FromSqlOwned>(&self, column: usize) -> Result<T> {
        Ok(match self {
            Self::Sqlite(row) => row.get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }
}

enum Backend {
    Sqlite(PathBuf),
    Postgres(Pool),
}

pub struct Database {
    backend: Backend,
    /// A checksum that goes into cache keys, so that several databases can share one cache. The
    /// password is not part of it.
    pub identity: u32,
}

impl Database {
    pub fn new(url: &str) -> Result<Self> {
        let (backend, location) = match url.split_once(':') {
            Some(("sqlite", path)) => {
                let path = path::absolute(path.strip_prefix("//").unwrap_or(path))
                    .context("--database sqlite:PATH needs a path")?;
                (Backend::Sqlite(path.clone()), path.display().to_string())
            }
            Some(("postgres" | "postgresql", _)) => {
                let config: tokio_postgres::Config =
                    url.parse().context("--database is malformed")?;
                let server = (config.get_hosts(), config.get_ports(), config.get_dbname());
                let location = format!("{:?}", (server, config.get_user(), config.get_options()));
                let pool = Pool::builder(Manager::new(config, NoTls)).max_size(CONNECTIONS);
                let pool = pool.runtime(Runtime::Tokio1).create_timeout(Some(TIMEOUT));
                (Backend::Postgres(pool.wait_timeout(Some(TIMEOUT)).build()?), location)
            }
            _ => bail!("--database must be sqlite:PATH or postgres://..."),
        };
        Ok(Self { backend, identity: crc32fast::hash(location.as_bytes()) })
    }

    pub async fn has_guide(&self) -> Result<bool> {
        let sql = match &self.backend {
            Backend::Sqlite(path) if !path.exists() => return Ok(false),
            Backend::Sqlite(_) => {
                "SELECT name FROM sqlite_schema WHERE name IN ('channel', 'programme')"
            }
            Backend::Postgres(_) => {
                "SELECT '' WHERE coalesce(to_regclass('channel'), to_regclass('programme')) IS NOT NULL"
            }
        };
        let rows = self.query(sql, Vec::new(), |_| Ok(())).await;
        Ok(!rows.context("cannot read the database")?.is_empty())
    }

    pub async fn query<T: Send + 'static>(
        &self,
        sql: &'static str,
        params: Vec<Param>,
        read: fn(Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        match &self.backend {
            Backend::Sqlite(path) => {
                let path = path.clone();
                tokio::task::spawn_blocking(move || query_sqlite(&path, sql, &params, read)).await?
            }
            Backend::Postgres(pool) => {
                let client = pool.get().await?;
                let params: Vec<_> = params.iter().map(Param::for_postgres).collect();
                let query =
                    async { client.query(&client.prepare_cached(sql).await?, &params).await };
                let Ok(rows) = tokio::time::timeout(TIMEOUT, query).await else {
                    // Take the connection out of the pool, or later queries would wait behind this
                    // one.
                    drop(Object::take(client));
                    bail!("the database did not answer within {TIMEOUT:?}");
                };
                rows?.iter().map(Row::Postgres).map(read).collect()
            }
        }
    }
}

/// Opens a new connection for each query. That is cheap in SQLite, and it picks up a database file
/// that has been replaced.
fn query_sqlite<T>(
    path: &Path,
    sql: &str,
    params: &[Param],
    read: fn(Row<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(TIMEOUT)?;
    let mut statement = connection.prepare(sql)?;
    let params = params_from_iter(params.iter().map(Param::for_sqlite));
    statement.query_and_then(params, |row| read(Row::Sqlite(row)))?.collect()
}
