//! Generates the SQL of the hook: one function, and two triggers on each table.
//!
//! The function's comment lists the watched tables and schemas by name. Stored there, the list
//! survives when a table is swapped or recreated, any user can read it, and it is removed together
//! with the function.

use std::collections::{BTreeMap, BTreeSet};

use postgres_protocol::escape::{escape_identifier, escape_literal};
use serde::{Deserialize, Serialize};

use super::introspection::{Kind, Relation};
use crate::{names::TableName, rows::HookColumns};

pub const CHANNEL: &str = "epg_cache";
pub const FUNCTION: &str = "epg_cache_notify";
pub const STATEMENT_TRIGGER: &str = "epg_cache_change";
pub const REPLICA_TRIGGER: &str = "epg_cache_replicated_change";
/// The key of the advisory lock that the `hook` commands of every release take.
pub const HOOK_LOCK: &str = "hashtext('epg-cache hook')";

/// What a hook is meant to watch.
#[derive(Clone, Default)]
pub struct WatchList {
    pub tables: BTreeSet<TableName>,
    /// Every table in these schemas is watched, including tables that are created later.
    pub schemas: BTreeSet<String>,
    /// Tables that are not watched, even though `schemas` covers them.
    pub excluded: BTreeSet<TableName>,
    /// Patterns of further such tables, including tables that are created later.
    pub ignored: BTreeSet<String>,
    /// The tables whose changed rows are reported too, and with which columns.
    pub rows: BTreeMap<TableName, HookColumns>,
}

/// The JSON in the function's comment. It is stored in users' databases, so every later version
/// must be able to read it. The first release reads only `watched`, so that field also lists the
/// tables of schemas that are watched as a whole.
#[derive(Serialize, Deserialize)]
struct Comment {
    /// Pairs of a schema and a table name.
    watched: Vec<(String, String)>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    schemas: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    excluded: Vec<(String, String)>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    ignored: BTreeSet<String>,
    /// A schema, a table name, and that table's columns.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    rows: Vec<(String, String, HookColumns)>,
}

pub fn parse_comment(text: &str) -> Option<WatchList> {
    let Comment { watched, schemas, excluded, ignored, rows } = serde_json::from_str(text).ok()?;
    let names = |pairs: Vec<_>| {
        pairs.into_iter().map(|(schema, name)| TableName { schema, name }).collect()
    };
    let rows = rows
        .into_iter()
        .map(|(schema, name, columns)| (TableName { schema, name }, columns))
        .collect();
    Some(WatchList { tables: names(watched), schemas, excluded: names(excluded), ignored, rows })
}

fn function(schema: &str) -> String {
    format!("{}.{FUNCTION}()", escape_identifier(schema))
}

pub fn quoted(table: &TableName) -> String {
    format!("{}.{}", escape_identifier(&table.schema), escape_identifier(&table.name))
}

pub fn create_function(schema: &str) -> String {
    format!(
        "CREATE OR REPLACE FUNCTION {} RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_catalog.pg_notify('{CHANNEL}', pg_catalog.format('%I.%I', TG_TABLE_SCHEMA, TG_TABLE_NAME));
    RETURN NULL;
END $$;\n",
        function(schema)
    )
}

pub fn write_list(
    schema: &str,
    WatchList { tables, schemas, excluded, ignored, rows }: &WatchList,
) -> String {
    let pairs = |names: &BTreeSet<TableName>| {
        names.iter().map(|table| (table.schema.clone(), table.name.clone())).collect()
    };
    let comment = Comment {
        watched: pairs(tables),
        schemas: schemas.clone(),
        excluded: pairs(excluded),
        ignored: ignored.clone(),
        rows: rows
            .iter()
            .map(|(table, columns)| (table.schema.clone(), table.name.clone(), columns.clone()))
            .collect(),
    };
    let comment = serde_json::json!(comment).to_string();
    format!("COMMENT ON FUNCTION {} IS {};\n", function(schema), escape_literal(&comment))
}

/// Creates a table's two triggers. The statement trigger fires once for each statement, whatever
/// the writer's replication role. A logical subscriber fires only row triggers, so the second is a
/// row trigger, which is enabled only for the replica role and so does not run for ordinary
/// writers.
pub fn create_triggers(
    Relation { name: table, kind, .. }: &Relation,
    function_schema: &str,
) -> String {
    let trigger = |name: &str, events: &str, each: &str, when: &str| {
        let (table, function) = (quoted(table), function(function_schema));
        format!(
            "CREATE OR REPLACE TRIGGER {name} AFTER {events} ON {table}
    FOR EACH {each} EXECUTE FUNCTION {function};
ALTER TABLE ONLY {table} ENABLE {when} TRIGGER {name};\n"
        )
    };
    let mut sql =
        trigger(STATEMENT_TRIGGER, "INSERT OR UPDATE OR DELETE OR TRUNCATE", "STATEMENT", "ALWAYS");
    if *kind != Kind::PartitionedTable {
        sql += &trigger(REPLICA_TRIGGER, "INSERT OR UPDATE OR DELETE", "ROW", "REPLICA");
    }
    sql
}

pub fn drop_triggers(table: &TableName) -> String {
    [STATEMENT_TRIGGER, REPLICA_TRIGGER]
        .map(|trigger| format!("DROP TRIGGER IF EXISTS {trigger} ON {};\n", quoted(table)))
        .concat()
}

/// Drops the function and all of its triggers, even those on tables that have since been renamed.
pub fn drop_function(schema: &str) -> String {
    format!("DROP FUNCTION IF EXISTS {} CASCADE;\n", function(schema))
}
