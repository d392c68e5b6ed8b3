//! Detects cheaply whether any definition may have changed, so that most heartbeats need not read
//! the whole catalog.
//!
//! The small system catalogs are reduced to checksums: their row counts, and the sums of their
//! rows' `xmin`. The catalogs of columns and triggers are too large to sum at every heartbeat, so
//! the server is made to watch them for us. PostgreSQL analyses a prepared statement again after
//! any change to a relation that the statement names. Our *sentinel* statement names every relation
//! as a constant, which takes no lock. It returns the literal `'now'`, which is evaluated when the
//! statement is analysed, so its result changes whenever one of those relations does.
//!
//! `VACUUM` and `ANALYZE` also cause a new analysis. So when the sentinel's result changes, the
//! checksums of the large catalogs decide whether a definition really changed.

use futures_util::future::try_join;
use tokio_postgres::{Client, Statement, types::Oid};

use super::connect;
use crate::FeedError;

/// A row's `xmin` changes whenever the row does. Objects with an OID of 16384 or more were created
/// by users.
const SMALL_CHECKSUMS: &str = "
    SELECT concat_ws(' ', current_schemas(true),
        (SELECT (count(*), sum(oid::bigint), sum(xmin::text::bigint)) FROM pg_class
            WHERE relkind IN ('r', 'p', 'm', 'v', 'f', 'c') AND oid >= 16384 AND relpersistence <> 't'),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_proc WHERE oid >= 16384),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_description
            WHERE objoid >= 16384 AND classoid = 'pg_proc'::regclass),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_enum),
        (SELECT (count(*), sum(xmin::text::bigint)) FROM pg_namespace WHERE nspname !~ '^pg_'), {members})";
/// Role memberships decide whether we may add a trigger. A hardened server does not let us read
/// them.
const ROLE_MEMBERS_CHECKSUM: &str =
    "(SELECT (count(*), sum(xmin::text::bigint)) FROM pg_auth_members)";
const MAY_READ_ROLE_MEMBERS: &str = "SELECT has_table_privilege('pg_auth_members', 'SELECT')";
const LARGE_CHECKSUMS: &str = "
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
    small_checksums: Statement,
    large_checksums: Statement,
    last: Option<Baseline>,
}

struct Baseline {
    small_checksums: String,
    large_checksums: String,
    sentinel: Statement,
    analysed_at: String,
}

impl DdlDetector {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        let members = if connect::query_text(client, MAY_READ_ROLE_MEMBERS).await? == "t" {
            ROLE_MEMBERS_CHECKSUM
        } else {
            "0"
        };
        let small_checksums =
            client.prepare(&SMALL_CHECKSUMS.replace("{members}", members)).await?;
        Ok(Self {
            small_checksums,
            large_checksums: client.prepare(LARGE_CHECKSUMS).await?,
            last: None,
        })
    }

    /// Whether a definition may have changed since the baseline was taken.
    pub async fn has_changed(&mut self, client: &Client) -> Result<bool, FeedError> {
        let Some(last) = self.last.take() else { return Ok(true) };
        let (small_checksums, analysed_at) = try_join(
            query_prepared(client, &self.small_checksums),
            query_prepared(client, &last.sentinel),
        )
        .await?;
        let is_same = small_checksums == last.small_checksums
            && (analysed_at == last.analysed_at
                || query_prepared(client, &self.large_checksums).await? == last.large_checksums);
        self.last = is_same.then_some(Baseline { analysed_at, ..last });
        Ok(!is_same)
    }

    /// Takes the baseline that later calls of [`Self::has_changed`] compare with, and runs `read`
    /// in the same database snapshot.
    pub async fn take_baseline_with<T>(
        &mut self,
        client: &Client,
        read: impl Future<Output = Result<T, FeedError>>,
    ) -> Result<T, FeedError> {
        let earlier_checksums = query_prepared(client, &self.small_checksums).await?;
        let relations: Vec<Oid> = client.query_one(RELATIONS, &[]).await?.try_get(0)?;
        let names =
            Vec::from_iter(relations.iter().map(|oid| format!("'{oid}'::regclass"))).join(",");
        let query =
            format!("SELECT 'now'::timestamptz::text WHERE ARRAY[{names}]::regclass[] IS NOT NULL");
        let sentinel = client.prepare(&query).await?;
        let analysed_at = query_prepared(client, &sentinel).await?;

        client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        let (small_checksums, large_checksums) = try_join(
            query_prepared(client, &self.small_checksums),
            query_prepared(client, &self.large_checksums),
        )
        .await?;
        let result = read.await?;
        client.batch_execute("COMMIT").await?;
        // If the checksums differ, a relation may have been created after the sentinel was
        // prepared. Keeping no baseline makes the next check report a change.
        self.last = (small_checksums == earlier_checksums).then_some(Baseline {
            small_checksums,
            large_checksums,
            sentinel,
            analysed_at,
        });
        Ok(result)
    }
}

async fn query_prepared(client: &Client, statement: &Statement) -> Result<String, FeedError> {
    Ok(client.query_one(statement, &[]).await?.try_get(0)?)
}
