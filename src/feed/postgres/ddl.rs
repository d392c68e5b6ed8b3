//! Tells cheaply whether any definition may have changed, so that the catalog need not be surveyed.
//!
//! The small catalogs are summed up. Those of columns and triggers are too large for that, so the
//! server is left to watch them: it analyses a prepared statement again after any change to a
//! relation that the statement names. Ours names them all as constants, which takes no lock. It
//! returns the literal `'now'`, which is fixed whenever the statement is analysed. `VACUUM` and
//! `ANALYZE` count as changes there too, so the large catalogs are then summed up to make sure.

use futures_util::future::try_join;
use tokio_postgres::{Client, Statement, types::Oid};

use crate::feed::Fault;

/// A row's `xmin` changes with the row. Objects from 16384 on are users' own.
const SUMS: &str = "
    SELECT concat_ws(' ', current_schemas(true),
        (SELECT (count(*), sum(oid::bigint), sum(xmin::text::bigint)) FROM pg_class
            WHERE relkind IN ('r', 'p', 'm', 'v', 'f', 'c') AND oid >= 16384 AND relpersistence <> 't'),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_proc WHERE oid >= 16384),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_description
            WHERE objoid >= 16384 AND classoid = 'pg_proc'::regclass),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_enum),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_namespace WHERE nspname !~ '^pg_'),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_auth_members))";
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
    pub async fn new(client: &Client) -> Result<Self, Fault> {
        let (sums, large_sums) = (client.prepare(SUMS).await?, client.prepare(LARGE_SUMS).await?);
        Ok(Self { sums, large_sums, last: None })
    }

    /// Whether a definition may have changed since this last returned true. Survey the catalog after
    /// each true, and no change is missed.
    pub async fn has_changed(&mut self, client: &Client) -> Result<bool, Fault> {
        let sums = match self.last.take() {
            None => text(client, &self.sums).await?,
            Some(last) => {
                let both = try_join(text(client, &self.sums), text(client, &last.dependent));
                let (sums, analysed) = both.await?;
                if sums == last.sums
                    && (analysed == last.analysed
                        || text(client, &self.large_sums).await? == last.large_sums)
                {
                    self.last = Some(Baseline { analysed, ..last });
                    return Ok(false);
                }
                sums
            }
        };
        // After the sums, which will therefore show a relation that comes too late for this list.
        let relations: Vec<Oid> = client.query_one(RELATIONS, &[]).await?.try_get(0)?;
        let names =
            Vec::from_iter(relations.iter().map(|oid| format!("'{oid}'::regclass"))).join(",");
        let query =
            format!("SELECT 'now'::timestamptz::text WHERE ARRAY[{names}]::regclass[] IS NOT NULL");
        let dependent = client.prepare(&query).await?;
        let analysed = text(client, &dependent).await?;
        let large_sums = text(client, &self.large_sums).await?;
        self.last = Some(Baseline { sums, large_sums, dependent, analysed });
        Ok(true)
    }
}

async fn text(client: &Client, statement: &Statement) -> Result<String, Fault> {
    Ok(client.query_one(statement, &[]).await?.try_get(0)?)
}
