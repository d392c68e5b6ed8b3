//! Replaces the guide, in one transaction.

use std::path::Path;

use anyhow::{Result, ensure};
use deadpool_postgres::Pool;
use indicatif::{ProgressBar, ProgressIterator};
use rusqlite::{Connection, TransactionBehavior, params_from_iter};
use tokio_postgres::{binary_copy::BinaryCopyInWriter, types::Type};

use super::{
    Backend, Database,
    Param::{self, Number, Text},
    TIMEOUT,
};
use crate::{
    guide::{Guide, HAS_REAL_GUIDE},
    zone,
};

const CREATE: &str = "
    CREATE TABLE IF NOT EXISTS channel (
        id TEXT PRIMARY KEY, name TEXT NOT NULL, position BIGINT NOT NULL,
        utc_offset BIGINT NOT NULL, time_zone TEXT NOT NULL DEFAULT '');
    CREATE TABLE IF NOT EXISTS programme (
        channel_id TEXT NOT NULL, start BIGINT NOT NULL, stop BIGINT NOT NULL,
        title TEXT NOT NULL, description TEXT NOT NULL);
    CREATE INDEX IF NOT EXISTS programme_by_channel ON programme (channel_id, start);
    CREATE INDEX IF NOT EXISTS programme_by_start ON programme (start);";
/// What `epg-cache hook install --print --config epg-cache.toml` prints for those tables in SQLite,
/// without its `BEGIN` and `COMMIT`. A backend keeps this with its other migrations.
const SQLITE_HOOK: &str = include_str!("sqlite_hook.sql");
/// Tables that version 0.1 created lack this column. The zone is a column and not a new table,
/// because the cache's existing triggers and a reader's existing grants would not cover a new
/// table.
const ADD_TIME_ZONE: &str = "ALTER TABLE channel ADD COLUMN time_zone TEXT NOT NULL DEFAULT ''";
/// The tables are emptied and not dropped, so that readers can go on during the import and the
/// cache's triggers stay installed.
const DELETE_ALL: &str = "DELETE FROM programme; DELETE FROM channel;";

/// Which existing guides a new one may replace.
#[derive(Clone, Copy, PartialEq)]
pub enum Replacing {
    Anything,
    /// Store the new guide only if the database is empty or holds a made-up guide.
    OnlyMadeUp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Replaced,
    /// Nothing was written, because the database holds a real guide and the caller did not allow
    /// replacing it.
    Kept,
}

type Rows<'a> = Box<dyn Iterator<Item = [Param; 5]> + 'a>;

impl Database {
    pub async fn replace_guide(
        &self,
        guide: &Guide,
        replacing: Replacing,
        progress: &ProgressBar,
    ) -> Result<Outcome> {
        let zone = zone::name(&guide.zone);
        let channels = guide.channels.iter().zip(1..).map(|(channel, position)| {
            [
                Text(channel.id.clone()),
                Text(channel.name.clone()),
                Number(position),
                Number(channel.utc_offset.unwrap_or(0)),
                Text(zone.clone()),
            ]
        });
        let programmes = guide.programmes.iter().progress_with(progress.clone()).map(|programme| {
            [
                Text(guide.channels[programme.channel].id.clone()),
                Number(programme.start),
                Number(programme.stop),
                Text(programme.title.clone()),
                Text(programme.description.clone()),
            ]
        });
        let tables: [(_, Rows<'_>); 2] =
            [("channel", Box::new(channels)), ("programme", Box::new(programmes))];
        match &self.backend {
            Backend::Sqlite(path) => replace_in_sqlite(path, tables, replacing),
            Backend::Postgres(pool) => replace_in_postgres(pool, tables, replacing).await,
        }
    }
}

fn replace_in_sqlite(
    path: &Path,
    tables: [(&str, Rows<'_>); 2],
    replacing: Replacing,
) -> Result<Outcome> {
    let mut connection = Connection::open(path)?;
    connection.busy_timeout(TIMEOUT)?;
    connection.pragma_update(None, "journal_mode", "wal")?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let query_bool = |sql: &str| transaction.query_row(sql, [], |row| row.get::<_, bool>(0));
    let is_new = query_bool("SELECT count(*) = 0 FROM sqlite_schema")?;
    transaction.execute_batch(CREATE)?;
    if replacing == Replacing::OnlyMadeUp && query_bool(&format!("SELECT {HAS_REAL_GUIDE}"))? {
        return Ok(Outcome::Kept);
    }
    if query_bool("SELECT count(*) = 0 FROM pragma_table_info('channel') WHERE name = 'time_zone'")?
    {
        transaction.execute_batch(ADD_TIME_ZONE)?;
    }
    transaction.execute_batch(DELETE_ALL)?;
    for (table, rows) in tables {
        let mut insert = transaction.prepare(&format!("INSERT INTO {table} VALUES (?,?,?,?,?)"))?;
        for row in rows {
            insert.execute(params_from_iter(row.iter().map(Param::for_sqlite)))?;
        }
    }
    if is_new {
        transaction.execute_batch(SQLITE_HOOK)?;
    }
    transaction.commit()?;
    Ok(Outcome::Replaced)
}

async fn replace_in_postgres(
    pool: &Pool,
    [channels, programmes]: [(&str, Rows<'_>); 2],
    replacing: Replacing,
) -> Result<Outcome> {
    // Without the lock, two imports at once would each keep the other's rows.
    const LOCK: &str = "SET LOCAL client_min_messages = warning; SET LOCAL lock_timeout = '60s';
        SELECT pg_advisory_xact_lock(hashtext('epg-portal import'));";
    const LACKS_TIME_ZONE: &str = "SELECT NOT EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = 'channel'::regclass AND attname = 'time_zone')";
    let mut client = pool.get().await?;
    let transaction = client.transaction().await?;
    transaction.batch_execute(&[LOCK, CREATE].concat()).await?;
    let query_bool = async |sql: &str| transaction.query_one(sql, &[]).await?.try_get::<_, bool>(0);
    if replacing == Replacing::OnlyMadeUp && query_bool(&format!("SELECT {HAS_REAL_GUIDE}")).await?
    {
        return Ok(Outcome::Kept);
    }
    transaction.batch_execute(DELETE_ALL).await?;
    copy(&transaction, programmes).await?;
    transaction.batch_execute("ANALYZE programme").await?;
    // Adding the column blocks readers until the commit, so it comes after the slow copy.
    if query_bool(LACKS_TIME_ZONE).await? {
        transaction.batch_execute(ADD_TIME_ZONE).await?;
    }
    copy(&transaction, channels).await?;
    transaction.batch_execute("ANALYZE channel").await?;
    transaction.commit().await?;
    Ok(Outcome::Replaced)
}

async fn copy(
    transaction: &tokio_postgres::Transaction<'_>,
    (table, rows): (&str, Rows<'_>),
) -> Result<()> {
    let columns = transaction.prepare(&format!("SELECT * FROM {table}")).await?;
    let types: Vec<Type> = columns.columns().iter().map(|column| column.type_().clone()).collect();
    ensure!(types.len() == 5, "the table {table} has other columns than the portal's");
    let sink = transaction.copy_in(&format!("COPY {table} FROM STDIN BINARY")).await?;
    let mut writer = std::pin::pin!(BinaryCopyInWriter::new(sink, &types));
    for row in rows {
        writer.as_mut().write(&row.each_ref().map(Param::for_postgres)).await?;
    }
    writer.finish().await?;
    Ok(())
}
