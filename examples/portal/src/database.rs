//! The guide's two tables, in SQLite or PostgreSQL. The same SQL serves both.

use std::{
    path::{self, Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use deadpool_postgres::{Manager, Pool, Runtime};
use indicatif::{ProgressBar, ProgressIterator};
use rusqlite::{Connection, OpenFlags, TransactionBehavior, params_from_iter};
use tokio_postgres::{
    NoTls,
    binary_copy::BinaryCopyInWriter,
    types::{FromSqlOwned, ToSql, Type},
};

use crate::guide::Guide;

const PATIENCE: Duration = Duration::from_secs(10);
const CONNECTIONS: usize = 16;

/// The tables are emptied and not dropped, so readers go on meanwhile and triggers stay.
const PREPARE: &str = "
    CREATE TABLE IF NOT EXISTS channel (
        id TEXT PRIMARY KEY, name TEXT NOT NULL, position BIGINT NOT NULL,
        utc_offset BIGINT NOT NULL);
    CREATE TABLE IF NOT EXISTS programme (
        channel_id TEXT NOT NULL, start BIGINT NOT NULL, stop BIGINT NOT NULL,
        title TEXT NOT NULL, description TEXT NOT NULL);
    CREATE INDEX IF NOT EXISTS programme_by_channel ON programme (channel_id, start);";
const EMPTY: &str = "DELETE FROM programme; DELETE FROM channel;";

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
    /// Tells this database from others that use the same cache. It holds no password.
    pub identity: u32,
}

impl Database {
    pub fn new(url: &str) -> Result<Self> {
        let (backend, place) = match url.split_once(':') {
            Some(("sqlite", path)) => {
                let path = path::absolute(path.strip_prefix("//").unwrap_or(path))
                    .context("--database sqlite:PATH needs a path")?;
                (Backend::Sqlite(path.clone()), path.display().to_string())
            }
            Some(("postgres" | "postgresql", _)) => {
                let config: tokio_postgres::Config =
                    url.parse().context("--database is malformed")?;
                let server = (config.get_hosts(), config.get_ports(), config.get_dbname());
                let place = format!("{:?}", (server, config.get_user(), config.get_options()));
                let pool = Pool::builder(Manager::new(config, NoTls)).max_size(CONNECTIONS);
                let pool = pool.runtime(Runtime::Tokio1).create_timeout(Some(PATIENCE));
                (Backend::Postgres(pool.wait_timeout(Some(PATIENCE)).build()?), place)
            }
            _ => bail!("--database must be sqlite:PATH or postgres://..."),
        };
        Ok(Self { backend, identity: crc32fast::hash(place.as_bytes()) })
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
                let rows = client.query(&client.prepare_cached(sql).await?, &params).await?;
                rows.iter().map(Row::Postgres).map(read).collect()
            }
        }
    }

    pub async fn replace_guide(&self, guide: &Guide, progress: &ProgressBar) -> Result<()> {
        use Param::{Number, Text};
        let channels = guide.channels.iter().zip(1..).map(|(it, position)| {
            [
                Text(it.id.clone()),
                Text(it.name.clone()),
                Number(position),
                Number(it.utc_offset.unwrap_or(0)),
            ]
        });
        let programmes = guide.programmes.iter().progress_with(progress.clone()).map(|it| {
            let channel = Text(guide.channels[it.channel].id.clone());
            [
                channel,
                Number(it.start),
                Number(it.stop),
                Text(it.title.clone()),
                Text(it.description.clone()),
            ]
        });
        match &self.backend {
            Backend::Sqlite(path) => {
                let mut connection = Connection::open(path)?;
                connection.busy_timeout(PATIENCE)?;
                connection.pragma_update(None, "journal_mode", "wal")?;
                let transaction =
                    connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
                transaction.execute_batch(&[PREPARE, EMPTY].concat())?;
                insert(&transaction, "channel", channels)?;
                insert(&transaction, "programme", programmes)?;
                Ok(transaction.commit()?)
            }
            Backend::Postgres(pool) => {
                let mut client = pool.get().await?;
                let transaction = client.transaction().await?;
                // Without the lock, two imports at once would each keep the other's rows.
                let lock =
                    "SET LOCAL client_min_messages = warning; SET LOCAL lock_timeout = '60s';
                    SELECT pg_advisory_xact_lock(hashtext('epg-portal import'));";
                transaction.batch_execute(&[lock, PREPARE, EMPTY].concat()).await?;
                copy(&transaction, "channel", channels).await?;
                copy(&transaction, "programme", programmes).await?;
                transaction.batch_execute("ANALYZE channel, programme").await?;
                Ok(transaction.commit().await?)
            }
        }
    }
}

/// A connection for each query is cheap in SQLite, and sees a file that has been replaced.
fn query_sqlite<T>(
    path: &Path,
    sql: &str,
    params: &[Param],
    read: fn(Row<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(PATIENCE)?;
    let mut statement = connection.prepare(sql)?;
    let params = params_from_iter(params.iter().map(Param::for_sqlite));
    statement.query_and_then(params, |row| read(Row::Sqlite(row)))?.collect()
}

fn insert<const N: usize>(
    transaction: &Connection,
    table: &'static str,
    rows: impl Iterator<Item = [Param; N]>,
) -> Result<()> {
    let mut statement =
        transaction.prepare(&format!("INSERT INTO {table} VALUES ({})", ["?"; N].join(",")))?;
    for row in rows {
        statement.execute(params_from_iter(row.iter().map(Param::for_sqlite)))?;
    }
    Ok(())
}

async fn copy<const N: usize>(
    transaction: &tokio_postgres::Transaction<'_>,
    table: &'static str,
    rows: impl Iterator<Item = [Param; N]>,
) -> Result<()> {
    let columns = transaction.prepare(&format!("SELECT * FROM {table}")).await?;
    let types: Vec<Type> = columns.columns().iter().map(|it| it.type_().clone()).collect();
    anyhow::ensure!(types.len() == N, "the table {table} has other columns than the portal's");
    let sink = transaction.copy_in(&format!("COPY {table} FROM STDIN BINARY")).await?;
    let mut writer = std::pin::pin!(BinaryCopyInWriter::new(sink, &types));
    for row in rows {
        writer.as_mut().write(&row.each_ref().map(Param::for_postgres)).await?;
    }
    writer.finish().await?;
    Ok(())
}
