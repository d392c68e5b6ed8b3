//! Reads the columns of the tables that have a `[[table]]`, and checks that section against them.

use std::collections::BTreeMap;

use tokio_postgres::{Client, Row, types::Oid};

use super::introspection::SchemaSnapshot;
use crate::{
    FeedError,
    names::{Dialect, TableName},
    rows::{Column, Equality, RowRule, TableConfigs},
};

/// A domain is followed down to its base type.
const COLUMNS: &str = "
    WITH RECURSIVE typed AS (
        SELECT attrelid, attname, attcollation, atttypid, format_type(atttypid, atttypmod) AS description
        FROM pg_attribute WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped
        UNION ALL SELECT attrelid, attname, attcollation, typbasetype, description
        FROM typed JOIN pg_type t ON t.oid = atttypid WHERE typtype = 'd'
    )
    SELECT attrelid, attname::text, CASE typtype WHEN 'e' THEN 'enum' ELSE typname::text END AS base_type,
        coalesce(collisdeterministic, true) AS is_deterministic,
        concat(description, ' with the collation ' || nullif(collname, 'default')) AS description
    FROM typed JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation c ON c.oid = attcollation
    WHERE typtype <> 'd'";

/// Returns the rule of each watched table that has a `[[table]]`, or why that does not fit the
/// table.
pub async fn row_rules(
    client: &Client,
    snapshot: &SchemaSnapshot,
    configs: &TableConfigs,
) -> Result<BTreeMap<TableName, Result<RowRule, String>>, FeedError> {
    let watched = snapshot.involved.iter().filter(|(_, table)| table.is_watched);
    let configured =
        Vec::from_iter(watched.filter_map(|(&oid, table)| {
            Some((oid, &table.name, configs.with_rows_of(&table.name)?))
        }));
    if configured.is_empty() {
        return Ok(BTreeMap::new());
    }
    let mut columns: BTreeMap<Oid, Vec<Column>> = BTreeMap::new();
    let oids = Vec::from_iter(configured.iter().map(|&(oid, ..)| oid));
    for row in client.query(COLUMNS, &[&oids]).await? {
        columns.entry(row.try_get("attrelid")?).or_default().push(column(&row)?);
    }
    let rules = configured.into_iter().map(|(oid, table, config)| {
        (
            table.clone(),
            RowRule::new(config, Dialect::Postgres, &columns.remove(&oid).unwrap_or_default()),
        )
    });
    Ok(rules.collect())
}

fn column(row: &Row) -> Result<Column, tokio_postgres::Error> {
    let base_type: &str = row.try_get("base_type")?;
    let equality = match base_type {
        _ if !row.try_get("is_deterministic")? => None,
        "int2" | "int4" | "int8" | "numeric" => Some(Equality::PostgresNumber),
        "text" | "varchar" | "bpchar" | "enum" => Some(Equality::Exact),
        "citext" => Some(Equality::Caseless),
        "uuid" => Some(Equality::Uuid),
        _ => None,
    };
    Ok(Column {
        name: row.try_get("attname")?,
        description: row.try_get("description")?,
        equality,
        can_hold_time: ["int4", "int8", "numeric", "float8", "date", "timestamp", "timestamptz"]
            .contains(&base_type),
    })
}
