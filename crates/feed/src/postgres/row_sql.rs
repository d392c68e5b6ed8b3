//! Generates the SQL that reports changed rows: a second function, and five more triggers on a
//! table.
//!
//! These come on top of the triggers in `sql`, which go on sending the table's name for daemons
//! that know nothing of rows. Each fires just before the one that sends the name, because
//! PostgreSQL fires triggers in the order of their names. A message is JSON:
//!
//! ```text
//! {"table": "public.programme", "scope": ["channel_id"], "time": ["start", "stop"], "rows": [["7", 100, 160]]}
//! ```
//!
//! A row has the text of each scope column, and then its first and its last time. A message with no
//! `rows` stands for the whole table. The function sends that whenever it fails, as it does once a
//! column has been renamed, so it fails none of the application's statements. The format is stored
//! in users' databases, so every later version must be able to read it.

use std::{collections::BTreeMap, fmt::Write};

use postgres_protocol::escape::{escape_identifier, escape_literal};

use super::{
    introspection::{Kind, Relation},
    sql::quoted,
};
use crate::{names::TableName, rows::HookColumns};

pub const CHANNEL: &str = "epg_cache_rows";
pub const FUNCTION: &str = "epg_cache_notify_rows";
/// The start of each trigger's name. It sorts before the names of the other triggers.
const TRIGGER_PREFIX: &str = "epg_cache_by_row_";
/// The end of each trigger's name, its events, and its transition tables. A trigger that has
/// transition tables serves one kind of event only.
const STATEMENT_TRIGGERS: [(&str, &str, &str); 4] = [
    ("insert", "INSERT", " REFERENCING NEW TABLE AS new_rows"),
    ("update", "UPDATE", " REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    ("delete", "DELETE", " REFERENCING OLD TABLE AS old_rows"),
    ("truncate", "TRUNCATE", ""),
];
const REPLICA_TRIGGER: &str = "replicated";
/// The second argument of a partitioned table's triggers.
const PARTITIONED: &str = "partitioned";

/// A statement with more old and new rows than this sends one span of time for each set of values.
const MAX_EXACT_ROWS: usize = 100;
/// With more sets than this, it sends the whole table.
const MAX_GROUPS: usize = 20_000;
/// So does each statement of a transaction after this many, which bounds the transaction's
/// messages.
const MAX_STATEMENTS: usize = 10_000;
/// A message takes no further row once it is this long. PostgreSQL's limit is 8,000 bytes.
const FULL_MESSAGE_BYTES: usize = 6000;

/// The argument of a table's triggers, by which the function knows the columns.
pub fn id(columns: &HookColumns) -> String {
    format!("{:08x}", crc32fast::hash(serde_json::json!(columns).to_string().as_bytes()))
}

fn function(schema: &str) -> String {
    format!("{}.{FUNCTION}", escape_identifier(schema))
}

/// The function has a branch for each set of columns, since PostgreSQL keeps only the plans of
/// static SQL.
pub fn create_function<'a>(
    schema: &str,
    all_columns: impl Iterator<Item = &'a HookColumns>,
) -> String {
    let by_id = BTreeMap::from_iter(all_columns.map(|columns| (id(columns), columns)));
    let branches: String = by_id.iter().map(|(id, columns)| branch(id, columns)).collect();
    let body = format!(
        "#variable_conflict use_column
DECLARE
    head text := '{{\"table\":' || pg_catalog.to_json(pg_catalog.format('%I.%I', TG_TABLE_SCHEMA, TG_TABLE_NAME))::text;
    statement_count int; context text; column_names text; summary text; items text[] := '{{}}'; item text; list text;
BEGIN
    IF TG_LEVEL = 'STATEMENT' AND TG_OP <> 'TRUNCATE' THEN BEGIN
        statement_count := 1 + coalesce(nullif(current_setting('epg_cache.statements', true), ''), '0')::int;
        item := set_config('epg_cache.statements', statement_count::text, true);
        -- The transition tables lack the rows that MERGE moves to another partition.
        IF TG_OP = 'UPDATE' AND TG_ARGV[1] = '{PARTITIONED}' THEN
            GET DIAGNOSTICS context = PG_CONTEXT;
            IF strpos(context, chr(10)) > 0 OR current_query() ~* 'merge|execute' IS NOT FALSE THEN
                statement_count := NULL;
            END IF;
        END IF;
        IF statement_count IS NULL OR statement_count > {MAX_STATEMENTS} THEN NULL;
{branches}        END IF;
        IF cardinality(items) > {MAX_EXACT_ROWS} THEN
            EXECUTE 'WITH changed AS NOT MATERIALIZED (' || CASE TG_OP
                WHEN 'INSERT' THEN 'TABLE new_rows' WHEN 'DELETE' THEN 'TABLE old_rows'
                ELSE 'TABLE old_rows UNION ALL TABLE new_rows' END
                || ') SELECT ARRAY(' || summary || ' LIMIT {MAX_GROUPS} + 1)' INTO items;
        END IF;
        IF column_names IS NOT NULL AND cardinality(items) <= {MAX_GROUPS} THEN
            FOREACH item IN ARRAY items LOOP
                IF octet_length(list) > {FULL_MESSAGE_BYTES} THEN
                    PERFORM pg_notify('{CHANNEL}', concat(head, column_names, ',\"rows\":[', list, ']}}'));
                    list := NULL;
                END IF;
                list := concat_ws(',', list, item);
            END LOOP;
            PERFORM pg_notify('{CHANNEL}', concat(head, column_names, ',\"rows\":[', list, ']}}'));
            RETURN NULL;
        END IF;
    EXCEPTION WHEN OTHERS THEN NULL;
    END; END IF;
    PERFORM pg_catalog.pg_notify('{CHANNEL}', head || '}}');
    RETURN NULL;
END"
    );
    // A column's name may contain anything, a dollar quote included.
    let mut quote = "$rows$".to_owned();
    while body.contains(&quote) {
        quote.insert(1, '_');
    }
    format!(
        "CREATE OR REPLACE FUNCTION {}() RETURNS trigger LANGUAGE plpgsql AS {quote}\n{body} {quote};\n",
        function(schema)
    )
}

fn branch(id: &str, columns: &HookColumns) -> String {
    let of_row = |names: &[String]| {
        Vec::from_iter(names.iter().map(|name| format!("r.{}", escape_identifier(name))))
    };
    let (scope, time) = (of_row(&columns.scope), of_row(&columns.time));
    let item = |times: String| {
        let values = scope.iter().map(|column| format!("{column}::text, ")).collect::<String>();
        format!("SELECT json_build_array({values}{times})::text")
    };
    let (exact_times, span) = match time.first().zip(time.last()) {
        None => ("NULL, NULL".into(), "NULL, NULL".into()),
        Some((start, stop)) => {
            let has_no_null = format!("count({start}) + count({stop}) = 2 * count(*)");
            let first =
                format!("CASE WHEN {has_no_null} THEN least(min({start}), min({stop})) END");
            (format!("{start}, {stop}"), format!("{first}, greatest(max({start}), max({stop}))"))
        }
    };
    let exact = item(exact_times);
    let groups = if scope.is_empty() { "()".into() } else { scope.join(", ") };
    let summary = escape_literal(&format!("{} FROM changed r GROUP BY {groups}", item(span)));
    let [scope_names, time_names] =
        [&columns.scope, &columns.time].map(|names| serde_json::json!(names));
    let names = escape_literal(&format!(",\"scope\":{scope_names},\"time\":{time_names}"));
    format!(
        "        ELSIF TG_ARGV[0] = '{id}' THEN
            column_names := {names};
            summary := {summary};
            IF TG_OP <> 'INSERT' THEN
                items := ARRAY({exact} FROM old_rows r LIMIT {MAX_EXACT_ROWS} + 1);
            END IF;
            IF TG_OP <> 'DELETE' THEN
                items := items || ARRAY({exact} FROM new_rows r LIMIT {MAX_EXACT_ROWS} + 1);
            END IF;
"
    )
}

/// The row trigger fires only in the replica role, as for a logical subscriber, and reports the
/// whole table.
pub fn create_triggers(
    relation: &Relation,
    function_schema: &str,
    columns: &HookColumns,
) -> String {
    let is_partitioned = relation.kind == Kind::PartitionedTable;
    let kind = if is_partitioned { format!(", '{PARTITIONED}'") } else { String::new() };
    let (table, call) =
        (quoted(&relation.name), format!("{}('{}'{kind})", function(function_schema), id(columns)));
    let by_statement = STATEMENT_TRIGGERS.map(|trigger| (trigger, "STATEMENT", "ALWAYS"));
    let by_row = ((REPLICA_TRIGGER, "INSERT OR UPDATE OR DELETE", ""), "ROW", "REPLICA");
    let by_row = (!is_partitioned).then_some(by_row);
    let mut sql = String::new();
    for ((name, events, transition_tables), each, when) in by_statement.into_iter().chain(by_row) {
        let _ = writeln!(
            sql,
            "CREATE OR REPLACE TRIGGER {TRIGGER_PREFIX}{name} AFTER {events} ON {table}{transition_tables}
    FOR EACH {each} EXECUTE FUNCTION {call};
ALTER TABLE ONLY {table} ENABLE {when} TRIGGER {TRIGGER_PREFIX}{name};"
        );
    }
    sql
}

pub fn drop_triggers(table: &TableName) -> String {
    let names = STATEMENT_TRIGGERS.iter().map(|(name, ..)| name).chain([&REPLICA_TRIGGER]);
    names
        .map(|name| {
            format!("DROP TRIGGER IF EXISTS {TRIGGER_PREFIX}{name} ON {};\n", quoted(table))
        })
        .collect()
}

pub fn drop_function(schema: &str) -> String {
    format!("DROP FUNCTION IF EXISTS {}() CASCADE;\n", function(schema))
}
