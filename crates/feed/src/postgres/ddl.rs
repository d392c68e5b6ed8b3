//! Tells cheaply whether any definition may have changed, so that the catalog need not be surveyed.
//!
//! The small catalogs are summed up. Those of columns and triggers are too large for that, so the
//! server is left to watch them: it analyses a prepared statement again after any change to a
//! relation that the statement names. Ours names them all as constants, which takes no lock. It
//! returns the literal `'now'`, which is fixed whenever the statement is analysed. `VACUUM` and
//! `ANALYZE` count as changes there too, so the large catalogs are then summed up to make sure.

use futures_util::future::try_join;
use tokio_postgres::{Client, Statement, types::Oid};

use super::connect;
use crate::FeedError;

/// A row's `xmin` changes with the row. Objects from 16384 on are users' own.
const SUMS: &str = "
    SELECT concat_ws(' ', current_schemas(true),
        (SELECT (count(*), sum(oid::bigint), sum(xmin::text::bigint)) FROM pg_class
            WHERE relkind IN ('r', 'p', 'm', 'v', 'f', 'c') AND oid >= 16384 AND relpersistence <> 't'),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_proc WHERE oid >= 16384),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_description
            WHERE objoid >= 16384 AND classoid = 'pg_proc'::regclass),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_enum),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_namespace WHERE nspname !~ '^pg_'), {members})";
/// They decide whether we may add a trigger. A hardened server keeps them from us.
const MEMBERS: &str = "(SELECT (count(*), sum(xmin::text::bigint)) FROM pg_auth_members)";
const MAY_READ_MEMBERS: &str = "SELECT has_table_privilege('pg_auth_members', 'SELECT')";
const LARGE_SUMS: &str = "
    SELECT concat_ws(' ',
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_trigger),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_inherits),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_policy),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_rewrite))";
const RELATIONS: &str = "
    SELECT ARRAY(SELECT oid FROM pg_class
        WHERE relkind IN ('r', 'p', 'm', 'v', 'f', 'c') AND oid >= 16384 AND relpersistence <> 't')";

pub struct DdlDetector {
    sums: Statement,
    large_sums: Statement,
    last: Option<Baseline>,
}

struct Baseline {
    sums: String,
    large_sums: String,
    dependent: Statement,
    analysed: String,
}

impl DdlDetector {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        let members =
            if connect::text(client, MAY_READ_MEMBERS).await? == "t" { MEMBERS } else { "0" };
        let sums = client.prepare(&SUMS.replace("{members}", members)).await?;
        Ok(Self { sums, large_sums: client.prepare(LARGE_SUMS).await?, last: None })
    }

    /// Whether a definition may have changed since the baseline was taken.
    pub async fn has_changed(&mut self, client: &Client) -> Result<bool, FeedError> {
        let Some(last) = self.last.take() else { return Ok(true) };
        let (sums, analysed) =
            try_join(text(client, &self.sums), text(client, &last.dependent)).await?;
        let is_same = sums == last.sums
            && (analysed == last.analysed
                || text(client, &self.large_sums).await? == last.large_sums);
        self.last = is_same.then_some(Baseline { analysed, ..last });
        Ok(!is_same)
    }

    /// Runs `read` in the snapshot that later calls of [`Self::has_changed`] compare with.
    pub async fn take_baseline_with<T>(
        &mut self,
        client: &Client,
        read: impl Future<Output = Result<T, FeedError>>,
    ) -> Result<T, FeedError> {
        let earlier_sums = text(client, &self.sums).await?;
        let relations: Vec<Oid> = client.query_one(RELATIONS, &[]).await?.try_get(0)?;
        let names =
            Vec::from_iter(relations.iter().map(|oid| format!("'{oid}'::regclass"))).join(",");
        let query =
            format!("SELECT 'now'::timestamptz::text WHERE ARRAY[{names}]::regclass[] IS NOT NULL");
        let dependent = client.prepare(&query).await?;
        let analysed = text(client, &dependent).await?;

        client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        let (sums, large_sums) =
            try_join(text(client, &self.sums), text(client, &self.large_sums)).await?;
        let result = read.await?;
        client.batch_execute("COMMIT").await?;
        // Otherwise the statement may lack a relation that came in between.
        self.last =
            (sums == earlier_sums).then_some(Baseline { sums, large_sums, dependent, analysed });
        Ok(result)
    }
}

async fn text(client: &Client, statement: &Statement) -> Result<String, FeedError> {
    Ok(client.query_one(statement, &[]).await?.try_get(0)?)
}
